//! A self-test that compares the kernels of one tier (instruction set) with plain `f64` arithmetic, for `insitu doctor`
//! and the tests. Most sizes are deliberately not multiples of a register or block, to exercise the remainders.

use half::{bf16, f16};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;

use super::block::{BLOCK, ROW_PADDING_BYTES, padded};
use super::code_error::{CodeError, MAX_ERROR_LEVEL};
use super::codes::{CodeRun, CodeShape, Table};
use super::dense::Matrix;
use super::exact::Query;
use super::lanes::STREAMS;
use super::panel::{Panel, PanelSearch, pack_centroid, panel_block_bytes, shifted_norms, unpack_centroid};
use super::shortlist::{Scored, Shortlist};
use super::tier::Kernels;
use super::tile::{Rows, TILE};
use crate::vectors::{Dtype, Metric};

type Outcome = Result<(), String>;

/// Runs every kernel at dimension `dim` on seeded random data that includes extreme values. The error describes the
/// first wrong result.
pub(crate) fn check(kernels: &Kernels, dim: usize) -> Outcome {
    let random = &mut Random::seed_from_u64(dim as u64);
    let mut all = || {
        for dtype in [Dtype::U8, Dtype::I8, Dtype::F16, Dtype::F32] {
            check_rows(kernels, random, dim, dtype, dtype)?;
            check_rows(kernels, random, dim, dtype, Dtype::F32)?;
        }
        check_dense(kernels, random, dim)?;
        check_column(kernels, random, dim)?;
        check_shortlist(kernels, random, dim)?;
        check_panel(kernels, random, dim)?;
        // Both caps exceed the 256 code bytes that a scan sums in one step.
        check_codes(kernels, random, CodeShape { nibbles: true, bytes: dim.min(600) })?;
        check_codes(kernels, random, CodeShape { nibbles: false, bytes: dim.min(260) })
    };
    all().map_err(|fault| format!("{} at dimension {dim}: {fault}", kernels.name))
}

fn close(kernel: &str, found: f32, expected: f64, tolerance: f64) -> Outcome {
    if (f64::from(found) - expected).abs() <= tolerance {
        Ok(())
    } else {
        Err(format!("{kernel} gave {found}, not {expected}"))
    }
}

fn random_floats(random: &mut Random, count: usize) -> Vec<f32> {
    (0..count).map(|_| random.random_range(-1.0..1.0)).collect()
}

fn product(a: &[f32], b: &[f32]) -> f64 {
    a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum()
}

fn distance(a: &[f32], b: &[f32]) -> f64 {
    a.iter().zip(b).map(|(&a, &b)| (f64::from(a) - f64::from(b)).powi(2)).sum()
}

fn check_column(kernels: &Kernels, random: &mut Random, dim: usize) -> Outcome {
    let before = random_floats(random, padded(dim));
    let (mut sums, column): (_, Vec<u8>) = (before.clone(), before.iter().map(|_| random.random()).collect());
    kernels.add_column(&mut sums, &column, 0.5);
    let expected = before.iter().zip(column).map(|(&sum, byte)| f64::from(sum) + f64::from(byte) / 2.0);
    sums.iter().zip(expected).try_for_each(|(&sum, expected)| close("add_column", sum, expected, 1e-4))
}

/// Random rows, as stored bytes (followed by [`ROW_PADDING_BYTES`] nonzero bytes) and as floats. For byte types the
/// first three rows are all 0xff, 0x80 and 0x7f, to provoke overflow.
fn random_rows(random: &mut Random, count: usize, dim: usize, dtype: Dtype) -> (Vec<u8>, Vec<f32>) {
    let byte = |(at, value): (usize, f32)| *[0xff, 0x80, 0x7f].get(at / dim).unwrap_or(&(value.to_bits() as u8 | 1));
    let drawn = random_floats(random, count * dim).into_iter();
    let mut bytes: Vec<u8> = match dtype {
        Dtype::U8 | Dtype::I8 => drawn.map(|v| v * 1.7).enumerate().map(byte).collect(),
        Dtype::F16 => drawn.flat_map(|v| f16::from_f32(v * 100.0).to_le_bytes()).collect(),
        Dtype::F32 => drawn.flat_map(|v| (v * 100.0).to_le_bytes()).collect(),
    };
    let mut values = vec![0.0; count * dim];
    dtype.decode(&bytes, &mut values);
    bytes.extend([0x3c; ROW_PADDING_BYTES]);
    (bytes, values)
}

fn check_rows(kernels: &Kernels, random: &mut Random, dim: usize, dtype: Dtype, query_type: Dtype) -> Outcome {
    // At both 8 and 16 lanes, 39 rows fill whole pairs of registers and leave a partial one.
    let (stored, values) = random_rows(random, 39, dim, dtype);
    let (raw, expected) = random_rows(random, 7, dim, query_type);
    let rows = Rows::new(&stored, dtype, dim, 39);
    let (mut dots, mut norms) = ([0.0; 7 * TILE], [0.0; TILE]);
    kernels.norms(rows, &mut norms);
    for (metric, count) in [(Metric::L2, 7), (Metric::Cosine, 3), (Metric::Ip, 2)] {
        let mut queries: Vec<_> = (0..count).map(|_| Query::new(metric, dtype, dim)).collect();
        queries.iter_mut().zip(raw.chunks(dim * query_type.size())).for_each(|(q, row)| q.set(row, query_type));
        kernels.dots(rows, &queries.iter().collect::<Vec<_>>(), &mut dots);
        for (q, (query, a)) in queries.iter().zip(expected.chunks(dim)).enumerate() {
            for (r, b) in values.chunks(dim).enumerate() {
                let (lengths, rounding) = ((product(a, a) * product(b, b)).sqrt(), (dim + 2) as f64 * 1.2e-7);
                let truth = match metric {
                    Metric::L2 => distance(a, b),
                    Metric::Cosine => 1.0 - product(a, b) / lengths,
                    Metric::Ip => -product(a, b),
                };
                close("exact", kernels.exact(query, rows.row(r), &[]), truth, truth.abs() * 1e-7 + 1e-9)?;
                close("dots", dots[q * TILE + r], product(a, b), lengths * rounding)?;
                close("norms", norms[r], product(b, b), product(b, b) * rounding)?;
            }
        }
    }
    Ok(())
}

fn check_dense(kernels: &Kernels, random: &mut Random, dim: usize) -> Outcome {
    let width = padded(dim);
    // 5 points against 83 vectors. Output rows are padded to 96, and the first 80 values are whole blocks.
    let (points, table) = (random_floats(random, 5 * width), random_floats(random, 83 * width));
    let (matrix, tolerance) = (Matrix::new(&table, width, dim), width as f64 * 1e-5);
    let (mut products, mut distances) = (vec![0.0; 5 * 96], vec![0.0; 5 * 96]);
    kernels.products(&points, width, &matrix, &mut products, 96);
    kernels.distances(&points, width, &matrix, &mut distances);
    let mut halves = vec![0.0; 5 * 96];
    kernels.products(&points, width, &matrix.to_half(), &mut halves, 96);
    for (half, full) in halves.chunks(96).zip(products.chunks(96)).flat_map(|(a, b)| a.iter().zip(b).take(83)) {
        close("products in f16", *half, f64::from(*full), 2e-3 * (width as f64).sqrt())?;
    }
    for ((point, products), distances) in points.chunks(width).zip(products.chunks(96)).zip(distances.chunks(96)) {
        let mut picked = vec![];
        kernels.distances_to(point, &table, &(0..83).rev().collect::<Vec<_>>(), &mut picked);
        let kept = kernels.not_above(&products[..80], distances, &distances[1..], 0.5);
        for (at, row) in table.chunks(width).enumerate() {
            close("products", products[at], product(&point[..dim], row), tolerance)?;
            close("distances", distances[at], distance(&point[..dim], row), tolerance)?;
            close("distances_to", picked[82 - at], distance(point, row), tolerance)?;
            close("dot", kernels.dot(point, row), product(point, row), tolerance)?;
            let bound = f64::from(products[at]) * f64::from(distances[at]) + f64::from(distances[at + 1]);
            if at < 80 && (bound - 0.5).abs() > tolerance {
                close("not_above", (kept >> at & 1) as f32, f64::from(bound <= 0.5), 0.0)?;
            }
        }
        let lowest = distances.iter().copied().fold(f32::INFINITY, f32::min);
        close("least", distances[kernels.least(distances)], lowest.into(), 0.0)?;
    }
    Ok(())
}

/// Checks that `best` holds as many scores as `expected`, each within `tolerance` of `expected[tag]`.
fn check_offered(kernel: &str, best: &mut Shortlist, expected: &[f64], tolerance: f64) -> Outcome {
    close(kernel, best.sorted().len() as f32, expected.len() as f64, 0.0)?;
    best.sorted().iter().try_for_each(|found| {
        close(kernel, found.score(), expected.get(found.tag() as usize).copied().unwrap_or(f64::NAN), tolerance)
    })
}

fn check_shortlist(kernels: &Kernels, random: &mut Random, keep: usize) -> Outcome {
    let (mut scores, mut best) = (random_floats(random, padded(keep * 9)), Shortlist::default());
    best.reset(keep);
    kernels.offer_all(&scores, 0, &mut best);
    best.sorted()
        .iter()
        .try_for_each(|kept| close("offer_all", kept.score(), scores[kept.tag() as usize].into(), 0.0))?;
    scores.sort_by(f32::total_cmp);
    close("trim", best.sorted().get(keep - 1).map_or(f32::NAN, |last| last.score()), scores[keep - 1].into(), 0.0)
}

fn check_panel(kernels: &Kernels, random: &mut Random, dim: usize) -> Outcome {
    let width = padded(dim);
    let mut blocks = vec![0; 2 * panel_block_bytes(width)];
    let (anchor, points) = (random_floats(random, width), random_floats(random, 12 * width));
    let mut centroids = vec![anchor.clone(); 19];
    for (at, block) in blocks.chunks_mut(panel_block_bytes(width)).enumerate() {
        for lane in 0..BLOCK {
            let (centroid, offset) = (centroids.get_mut(at * BLOCK + lane), random_floats(random, width));
            pack_centroid(block, width, lane, centroid.is_some().then_some(&offset));
            centroid.into_iter().for_each(|centroid| unpack_centroid(block, lane, centroid));
        }
    }
    // From the far origin, points are quantized relative to the anchor. Eleven points are one tile and three single ones.
    for (inner_product, origin) in [(false, 0.1), (false, 50.0), (true, 0.1)] {
        let (origin, tolerance) = (vec![origin; width], 0.03 * (width as f64).sqrt());
        let shifted_norms = shifted_norms(&blocks, &anchor, &origin);
        let panel = Panel {
            anchor: &anchor,
            blocks: &blocks,
            first: 0,
            bias: 0.0,
            origin: &origin,
            shifted_norms: &shifted_norms,
        };
        let score = |point: &[f32], to: &[f32]| if inner_product { -product(point, to) } else { distance(point, to) };
        let (mut searches, mut picks, mut lowest) = (Vec::new(), Vec::new(), Vec::new());
        for (point, number) in points.chunks(width).zip(0..) {
            searches.push(PanelSearch::default());
            searches[number as usize].start(point, inner_product, 100);
            picks.push(Scored::new(score(point, &anchor) as f32, number));
        }
        kernels.scan_panel_batch(&mut searches, &panel, &picks[..11], &mut lowest);
        lowest.push(kernels.scan_panel(&mut searches[11], &panel, picks[11].score(), &[]));
        for ((point, search), lowest) in points.chunks(width).zip(&mut searches).zip(lowest) {
            let expected: Vec<_> = centroids.iter().map(|centroid| score(point, centroid)).collect();
            close("scan_panel", lowest, search.lists.sorted()[0].score().into(), 0.0)?;
            check_offered("scan_panel", &mut search.lists, &expected, tolerance)?;
        }
    }
    Ok(())
}

fn check_codes(kernels: &Kernels, random: &mut Random, shape: CodeShape) -> Outcome {
    let (slots, count, depth) = (shape.slots(), shape.codewords(), 1 + shape.bytes % 3);
    let mut by_slot = vec![0.0; slots * depth * count];
    for slot in shape.used_slots() {
        by_slot[slot * depth * count..][..depth * count].copy_from_slice(&random_floats(random, depth * count));
    }
    let value = |word: usize, at: usize| by_slot[(at % slots * depth + at / slots) * count + word];
    let by_word: Vec<_> = (0..by_slot.len()).map(|at| value(at / (depth * slots), at % (depth * slots))).collect();
    let subspace = |point: &[f32], slot: usize| (0..depth).map(|level| point[level * slots + slot]).collect::<Vec<_>>();
    let codeword = |word: usize, slot: usize| subspace(&by_word[word * depth * slots..], slot);

    let (point, mut codes) = (random_floats(random, depth * slots), vec![0; slots]);
    kernels.encode(&point, &by_word, &mut codes);
    let mut decoded = vec![0.0; point.len()];
    kernels.decode(&codes, &by_word, &mut decoded);
    for slot in shape.used_slots().take(40) {
        close("decode", 0.0, distance(&subspace(&decoded, slot), &codeword(codes[slot].into(), slot)), 0.0)?;
        let error = |word: usize| distance(&subspace(&point, slot), &codeword(word, slot));
        close("encode", error(codes[slot].into()) as f32, (0..count).map(error).fold(f64::MAX, f64::min), 1e-3)?;
    }

    // With so many blocks, each stream of the scan but the last has two.
    const BLOCKS: usize = 2 * STREAMS - 1;
    let (mut blocks, mut expected) = (vec![0; BLOCKS * shape.block_bytes()], vec![]);
    blocks.chunks_mut(shape.block_bytes()).for_each(|block| shape.clear(block));
    for entry in 0..BLOCKS * BLOCK - 13 {
        codes.fill_with(|| random.random_range(0..count) as u8);
        let (bias, scale) = (bf16::from_f32(entry as f32), bf16::from_f32(random.random_range(0.5..1.0)));
        let mut packed = vec![0; shape.entry_bytes()];
        shape.pack(&codes, bias, scale, &mut packed);
        shape.put(&mut blocks[entry / BLOCK * shape.block_bytes()..], entry % BLOCK, &packed);
        let sum: f64 = shape.used_slots().map(|s| product(&subspace(&point, s), &codeword(codes[s].into(), s))).sum();
        // The error's unit is 4,000, which dwarfs the table's rounding, and 0.5 of that is subtracted.
        let margin = 0.5 * f64::from(1 << (scale.to_bits() & MAX_ERROR_LEVEL));
        expected.push(3.0 + bias.to_f64() + scale.to_f64() * (sum - margin));
    }
    let (mut table, mut best) = (Table::default(), Shortlist::default());
    kernels.fill_table(&point, shape, &by_slot, &mut table);
    table.error =
        CodeError { per_score: 4e6 / 3.0, constant: 12e6, deviations: 1.25e-4, level_mask: MAX_ERROR_LEVEL.into() };
    best.reset(BLOCKS * BLOCK);
    let mut runs: Vec<_> =
        blocks.chunks(shape.block_bytes()).map(|blocks| CodeRun { blocks, base: 3.0, open: &[] }).collect();
    let (mut bounds, mut masked) = ([0.0; BLOCKS * BLOCK], [0.0; BLOCKS * BLOCK]);
    let masks: [[u16; 1]; BLOCKS] = std::array::from_fn(|block| [[0xa5c3, 0, 0x0ff1][block % 3]]);
    kernels.scan_codes(&runs, 0, &table, &mut bounds);
    kernels.offer_all(&bounds, 0, &mut best);
    runs.iter_mut().zip(&masks).for_each(|(run, mask)| run.open = mask);
    kernels.scan_codes(&runs, 0, &table, &mut masked);
    let is_right = |at: usize| {
        masked[at] == if masks[at / BLOCK][0] >> (at % BLOCK) & 1 == 1 { bounds[at] } else { f32::INFINITY }
    };
    close("scan_codes with masks", (0..masked.len()).filter(|&at| !is_right(at)).count() as f32, 0.0, 0.0)?;
    check_offered("scan_codes", &mut best, &expected, 0.025 * depth as f64 * (shape.used_slots().count() as f64).sqrt())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::simd::tier::available;

    /// `INSITU_TEST_TIERS` names tiers that must be among those tested, for runs under an emulator.
    #[test]
    fn every_tier_of_this_cpu_agrees_with_f64() {
        let tiers = available();
        let names: Vec<_> = tiers.iter().map(|kernels| kernels.name).collect();
        println!("tiers: {names:?}");
        let flags = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let cpu_flags: &[_] = if cfg!(target_arch = "aarch64") {
            &[(" asimd", "neon"), (" asimddp", "neon+dotprod")]
        } else {
            &[(" avx2", "avx2"), (" avx512bw", "avx512"), (" avx512_vnni", "avx512+vnni")]
        };
        let required = std::env::var("INSITU_TEST_TIERS").unwrap_or_default();
        for name in
            cpu_flags.iter().filter(|(flag, _)| flags.contains(flag)).map(|p| p.1).chain(required.split_terminator(','))
        {
            assert!(names.contains(&name), "{name} was not tested");
        }
        for kernels in tiers {
            for dim in (1..=18).chain((24..=60).step_by(4)).chain([31, 33, 63, 64, 65, 96, 100, 128, 257, 1009]) {
                check(kernels, dim).unwrap();
            }
        }
    }

    #[test]
    fn the_largest_dimension_does_not_overflow() {
        for kernels in available() {
            for dtype in [Dtype::U8, Dtype::I8] {
                check_rows(kernels, &mut Random::seed_from_u64(0), 16_384, dtype, dtype).unwrap();
            }
        }
    }

    #[test]
    fn exact_distances_have_the_same_bits_on_every_tier() {
        let random = &mut Random::seed_from_u64(1);
        for (dtype, metric) in [(Dtype::F32, Metric::Cosine), (Dtype::F16, Metric::L2), (Dtype::U8, Metric::Ip)] {
            let (mut query, row) = (Query::new(metric, dtype, 301), random_rows(random, 1, 301, dtype).0);
            query.set(&random_rows(random, 1, 301, Dtype::F32).0[..301 * 4], Dtype::F32);
            let found: Vec<_> =
                available().iter().map(|k| k.exact(&query, &row[..301 * dtype.size()], &[]).to_bits()).collect();
            assert!(found.iter().all(|&bits| bits == found[0]), "{found:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::with_cases(32) })]

        #[test]
        fn a_shortlist_keeps_the_lowest(mut scores in prop::collection::vec(-50i8..50, 0..900), keep in 1usize..200) {
            scores.truncate(scores.len() / BLOCK * BLOCK);
            let mut scores: Vec<f32> = scores.into_iter().map(f32::from).collect();
            let found: Vec<Vec<f32>> = available().iter().map(|kernels| {
                let mut best = Shortlist::default();
                best.reset(keep);
                kernels.offer_all(&scores, 0, &mut best);
                let mut unordered = best.unordered().to_vec();
                unordered.sort_unstable();
                best.reset(keep);
                kernels.offer_all(&scores, 0, &mut best);
                assert_eq!(unordered, best.sorted());
                best.sorted().iter().map(|s| { assert_eq!(s.score(), scores[s.tag() as usize]); s.score() }).collect()
            }).collect();
            scores.sort_by(f32::total_cmp);
            scores.truncate(keep);
            prop_assert!(found.iter().all(|found| *found == scores));
        }
    }
}
