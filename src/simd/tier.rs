//! Run-time dispatch: compiles the kernels for each tier (instruction set), and selects the best table of function
//! pointers that the CPU supports. AVX-512 has three tables, for its optional extensions VNNI and VBMI, and
//! NEON has two, for its optional dot products.

use std::sync::LazyLock;

use super::code_scan;
use super::codes::{self, CodeRun, CodeShape, Table};
use super::column;
use super::dense::{self, Matrix};
use super::exact::{self, Query};
use super::panel::{self, Panel, PanelSearch};
use super::shortlist::{self, Dispatch, Scored, Shortlist};
use super::tile::{self, Rows};
use crate::error::{Result, refuse};

/// From one list of signatures, defines the [`Kernels`] table, its safe methods, and a `tier!` macro that compiles
/// every kernel with one tier's CPU features.
macro_rules! kernels {
    ($(fn $module:ident::$name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)+) => {
        /// The kernels of one tier that this CPU supports. Each is documented in the module that defines it.
        pub(crate) struct Kernels {
            /// The tier, as `INSITU_SIMD` names it.
            pub(crate) tier: &'static str,
            /// The tier with its optional extensions, such as `avx512+vnni`.
            pub(crate) name: &'static str,
            $($name: unsafe fn($($type),*) $(-> $result)?,)+
        }

        impl Kernels {$(
            #[inline]
            pub(crate) fn $name(&self, $($argument: $type),*) $(-> $result)? {
                // SAFETY: `available` hands out a table only if the CPU has its features, and
                // every kernel asserts the lengths that its pointers rely on.
                unsafe { (self.$name)($($argument),*) }
            }
        )+}

        macro_rules! tier {
            ($tier:literal, $full_name:literal, $lanes:ty, $features:meta) => {{
                $(
                    #[$features]
                    unsafe fn $name($($argument: $type),*) $(-> $result)? { $module::$name::<$lanes>($($argument),*) }
                )+
                &Kernels { tier: $tier, name: $full_name, $($name),+ }
            }};
        }
    };
}

kernels! {
    // Dot products with each vector of `matrix`. Input rows are `stride` floats apart, and output rows `pitch`.
    fn dense::products(rows: &[f32], stride: usize, matrix: &Matrix, out: &mut [f32], pitch: usize);
    // Squared distances to each vector of `matrix`, from input rows that are `stride` floats apart.
    fn dense::distances(rows: &[f32], stride: usize, matrix: &Matrix, out: &mut [f32]);
    // Argmin: the position of the lowest score.
    fn dense::least(scores: &[f32]) -> usize;
    // Appends the squared distances from `point` to the rows `picks` of `table`.
    fn dense::distances_to(point: &[f32], table: &[f32], picks: &[u32], out: &mut Vec<f32>);
    // The dot product of two `f32` vectors.
    fn dense::dot(a: &[f32], b: &[f32]) -> f32;
    // Adds `scores` to the top-k buffer `best`, tagged by position from `first`.
    fn shortlist::offer_all(scores: &[f32], first: u32, best: &mut Shortlist);
    // Shrinks the top-k buffer to about its k lowest scores.
    fn shortlist::trim(best: &mut Shortlist);
    // Sorts the top-k buffer.
    fn shortlist::sort(best: &mut Shortlist);
    // The distance that users see, with the same bits on every CPU.
    fn exact::exact(query: &Query, row: &[u8], next: &[u8]) -> f32;
    // Dot products of each query with a tile: up to 128 stored rows, in their stored element type.
    fn tile::dots(rows: Rows, queries: &[&Query], out: &mut [f32]);
    // The squared norm of each row of a tile.
    fn tile::norms(rows: Rows, out: &mut [f32]);
    // A bit for each row of a tile, set unless `dot * slope + offset > limit`.
    fn tile::not_above(dots: &[f32], slopes: &[f32], offsets: &[f32], limit: f32) -> u128;
    // PQ encoding: the nearest codeword in each subspace.
    fn codes::encode(point: &[f32], codewords: &[f32], codes: &mut [u8]);
    // PQ decoding: the point that `codes` stand for.
    fn codes::decode(codes: &[u8], codewords: &[f32], point: &mut [f32]);
    // A query's PQ lookup table.
    fn codes::fill_table(point: &[f32], shape: CodeShape, codewords: &[f32], table: &mut Table);
    // A lower bound on the distance of each PQ code in `runs`, after `skip` blocks.
    fn code_scan::scan_codes(runs: &[CodeRun], skip: usize, table: &Table, bounds: &mut [f32]);
    // Adds a multiple of each byte of `column` to its sum.
    fn column::add_column(sums: &mut [f32], column: &[u8], scale: f32);
    // Scores a panel (a group of centroids, as 4-bit offsets from their mean, whose score is `base`).
    fn panel::scan_panel(search: &mut PanelSearch, panel: &Panel, base: f32, next: &[u8]) -> f32;
    // The same for those of `searches` that `picks` name.
    fn panel::scan_panel_batch(searches: &mut [PanelSearch], panel: &Panel, picks: &[Scored], lowest: &mut Vec<f32>);
}

// Lets a shortlist call its kernels without importing this file, which imports it.
impl Dispatch for Shortlist {
    #[inline(always)]
    fn dispatch_trim(&mut self) {
        kernels().trim(self);
    }

    #[inline(always)]
    fn dispatch_sort(&mut self) {
        kernels().sort(self);
    }
}

/// Every tier this CPU can run, the fastest last.
pub(crate) fn available() -> Vec<&'static Kernels> {
    let mut tiers = vec![tier!("scalar", "scalar", super::scalar::Scalar, inline(never))];
    #[cfg(target_arch = "aarch64")]
    {
        use super::neon::Neon;

        tiers.push(tier!("neon", "neon", Neon<false>, target_feature(enable = "neon")));
        if std::arch::is_aarch64_feature_detected!("dotprod") {
            tiers.push(tier!("neon", "neon+dotprod", Neon<true>, target_feature(enable = "neon,dotprod")));
        }
    }
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::is_x86_feature_detected as has;

        use super::avx2::Avx2;
        use super::avx512::Avx512;

        let avx2 = has!("avx2") && has!("fma") && has!("f16c") && has!("bmi1") && has!("popcnt");
        let avx512 = avx2 && has!("avx512f") && has!("avx512bw") && has!("avx512dq") && has!("avx512vl");
        let vnni = avx512 && has!("avx512vnni");
        if avx2 {
            tiers.push(tier!("avx2", "avx2", Avx2, target_feature(enable = "avx2,fma,f16c,bmi1,popcnt")));
        }
        // The parameters are `Avx512<VNNI, VBMI>`.
        if avx512 {
            tiers.push(tier!(
                "avx512",
                "avx512",
                Avx512<false, false>,
                target_feature(enable = "bmi1,popcnt,avx512bw,avx512dq,avx512vl")
            ));
        }
        if vnni {
            tiers.push(tier!(
                "avx512",
                "avx512+vnni",
                Avx512<true, false>,
                target_feature(enable = "bmi1,popcnt,avx512bw,avx512dq,avx512vl,avx512vnni")
            ));
        }
        if vnni && has!("avx512vbmi") {
            tiers.push(tier!(
                "avx512",
                "avx512+vnni+vbmi",
                Avx512<true, true>,
                target_feature(enable = "bmi1,popcnt,avx512bw,avx512dq,avx512vl,avx512vnni,avx512vbmi")
            ));
        }
    }
    tiers
}

/// The environment variable that caps the tier.
pub(crate) const TIER_VARIABLE: &str = "INSITU_SIMD";
/// The tiers that `INSITU_SIMD` can name, narrowest first.
const TIERS: [&str; 4] = ["scalar", "neon", "avx2", "avx512"];

fn rank(tier: &str) -> Option<usize> {
    TIERS.iter().position(|&name| name == tier)
}

/// The value of `INSITU_SIMD` in lower case; empty if it is not set.
static MAX_TIER: LazyLock<String> =
    LazyLock::new(|| std::env::var_os(TIER_VARIABLE).unwrap_or_default().to_string_lossy().trim().to_lowercase());

/// The fastest kernels that the CPU and `INSITU_SIMD` allow.
pub(crate) fn kernels() -> &'static Kernels {
    static CHOSEN: LazyLock<&Kernels> = LazyLock::new(|| {
        // An unset or unknown name ranks above every tier, and so sets no cap.
        let max_rank = rank(&MAX_TIER).or(Some(TIERS.len()));
        available()
            .into_iter()
            .rfind(|kernels| rank(kernels.tier) <= max_rank)
            .expect("the scalar tier is always there")
    });
    &CHOSEN
}

/// Returns [`kernels`], or an error if `INSITU_SIMD` names no tier. Entry points call this, since [`kernels`] ignores a
/// misspelled value.
pub(crate) fn select() -> Result<&'static Kernels> {
    if !MAX_TIER.is_empty() && rank(&MAX_TIER).is_none() {
        refuse!("INSITU_SIMD is {:?}; use one of {}", *MAX_TIER, TIERS.join(", "));
    }
    Ok(kernels())
}
