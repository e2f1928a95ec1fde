//! Compares posting stores with brute force over their documents, however those are split into files and later writes.

use std::collections::BTreeMap;
use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;

use super::{score_rows, top_k};
use crate::monitor::Monitor;
use crate::record::{FieldSpec, SparseVector};
use crate::store::{
    Directory, Document, FileRef, PostingFile, PostingStore, RowAddress, TermQuery, TermStatistics, write_postings,
};
use crate::text::Language;

const TEXT: FieldSpec = FieldSpec::Text { language: Language::None };
const SPARSE: FieldSpec = FieldSpec::Sparse { idf: true };

/// A document or query, as each term's value.
type Terms = BTreeMap<u32, f32>;
type Model = BTreeMap<RowAddress, Terms>;

/// Term frequencies follow Zipf's law. Texts have at most 40 words, so that their lengths are not rounded.
fn random_terms(spec: FieldSpec, random: &mut Random) -> Terms {
    // A few terms are common enough for their lists to have columns.
    let common: Vec<u32> = (1..4).filter(|_| random.random_bool(0.6)).collect();
    let rare = (0..random.random_range(0..10)).map(|_| 2f32.powf(random.random_range(0.0..12.0)) as u32);
    let mut terms = Terms::new();
    for term in common.into_iter().chain(rare).collect::<Vec<_>>() {
        let value = match term % 3 {
            _ if spec == TEXT => random.random_range(1..4) as f32,
            0 => random.random_range(0..3) as f32,
            1 => random.random_range(-2.0..2.0),
            _ => random.random_range(0.0..3.0),
        };
        terms.insert(term * 1_000_003, value);
    }
    terms
}

fn document(spec: FieldSpec, terms: &Terms) -> Document {
    if spec == TEXT {
        Document::Text(terms.iter().map(|(term, &count)| format!("prefix{term} ").repeat(count as usize)).collect())
    } else {
        Document::Sparse(SparseVector::new(terms.keys().copied().collect(), terms.values().copied().collect()).unwrap())
    }
}

fn query_of(spec: FieldSpec, terms: &Terms) -> TermQuery {
    match document(spec, terms) {
        Document::Text(text) => TermQuery::text(&text, Language::None),
        Document::Sparse(vector) => TermQuery::sparse(&vector, true),
    }
}

fn id_of(address: RowAddress) -> u64 {
    (u64::from(address.segment) << 32 | u64::from(address.row)).reverse_bits()
}

fn write(
    directory: &Directory,
    spec: FieldSpec,
    model: &Model,
    segment: u32,
    rows: u32,
    memory: usize,
) -> Option<FileRef> {
    let load = |row| Ok(model.get(&RowAddress { segment, row }).map(|terms| document(spec, terms)));
    let name = format!("postings-{segment}-{memory}");
    write_postings(directory, &name, &spec, rows, load, memory, &Monitor::default()).unwrap()
}

/// A store of files alone, whose segments have so many `rows`.
fn compacted(spec: FieldSpec, model: &Model, rows: &[u32]) -> PostingStore {
    let folder = tempfile::tempdir().unwrap();
    let directory = Directory::open(folder.path()).unwrap();
    let open = |(segment, &rows)| {
        let file = write(&directory, spec, model, segment, rows, 1 << 20)?;
        Some(Arc::new(PostingFile::open(&directory, &file, rows).unwrap()))
    };
    PostingStore::new(&spec, (0..).zip(rows).map(open).collect())
}

fn random_model(spec: FieldSpec, rows: &[u32], documents: usize, random: &mut Random) -> Model {
    (0..documents).map(|_| (random_address(rows, random), random_terms(spec, random))).collect()
}

fn random_address(rows: &[u32], random: &mut Random) -> RowAddress {
    let segment = random.random_range(0..rows.len());
    RowAddress { segment: segment as u32, row: random.random_range(0..rows[segment]) }
}

fn reference_scores(spec: FieldSpec, model: &Model, query: &Terms) -> Vec<Option<f64>> {
    let (count, length) = (model.len() as f64, |terms: &Terms| f64::from(terms.values().sum::<f32>()));
    let mean_length = model.values().map(length).sum::<f64>() / count;
    let weigh = |(term, &value): (&u32, &f32)| {
        let frequency = model.values().filter(|terms| terms.contains_key(term)).count() as f64;
        (*term, f64::from(value) * (1.0 + (count - frequency + 0.5) / (frequency + 0.5)).ln())
    };
    let weights: Vec<_> = query.iter().map(weigh).collect();
    let score = |terms: &Terms| {
        let bm25 = |count: f64| 2.2 * count / (count + 1.2 * (0.25 + 0.75 * length(terms) / mean_length));
        let shared = weights.iter().filter_map(|(term, weight)| Some((weight, f64::from(*terms.get(term)?))));
        shared.map(|(weight, value)| weight * if spec == TEXT { bm25(value) } else { value }).reduce(|a, b| a + b)
    };
    model.values().map(score).collect()
}

/// Checks one query against the model, and returns the scores of all its rows.
fn check_query(spec: FieldSpec, store: &PostingStore, model: &Model, terms: &Terms) -> Vec<Option<f32>> {
    let (query, addresses) = (query_of(spec, terms), Vec::from_iter(model.keys().copied()));
    let has_all = |address: &&RowAddress| terms.keys().all(|term| model[address].contains_key(term));
    assert!(store.addresses_with_all(&query).iter().eq(addresses.iter().filter(has_all)));

    let weighted = query.weigh(&store.statistics(&query)).unwrap();
    let scores = score_rows(store, &weighted, &addresses);
    for (found, wanted) in scores.iter().zip(reference_scores(spec, model, terms)) {
        assert_eq!(found.is_some(), wanted.is_some());
        assert!((f64::from(found.unwrap_or(0.0)) - wanted.unwrap_or(0.0)).abs() < 1e-4, "{found:?} is not {wanted:?}");
    }
    let mut ranked: Vec<_> = scores.iter().zip(addresses).filter_map(|(score, at)| Some(((*score)?, at))).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0).then(id_of(a.1).cmp(&id_of(b.1))));
    for (k, stride) in [(0, 1), (1, 1), (10, 1), (10, 7), (200, 1), (usize::MAX, 2)] {
        let is_live = |address: RowAddress| address.row.is_multiple_of(stride);
        let found = top_k(store, &weighted, k, &is_live, &id_of);
        let wanted = ranked.iter().filter(|row| is_live(row.1)).take(k).map(|row| (row.0.to_bits(), row.1));
        assert!(found.iter().map(|row| (row.score.to_bits(), row.address)).eq(wanted), "k = {k} for {terms:?}");
    }
    scores
}

#[test]
fn every_version_ranks_as_brute_force_does_and_as_it_would_after_compaction() {
    let rows = [5000, 140_000, 3, 9000];
    for spec in [TEXT, SPARSE] {
        let random = &mut Random::seed_from_u64(1);
        let model = random_model(spec, &rows[..3], 12_000, random);
        let mut versions = vec![(compacted(spec, &model, &rows[..3]), model)];
        // Each version starts from the one at `parent`. Some share a parent, as they do after a failed commit.
        for (parent, writes) in [(0, 5), (1, 40), (1, 41), (3, 6000), (4, 3), (5, 300)] {
            let (mut store, mut model) = versions[parent].clone();
            for _ in 0..writes {
                let address = random_address(&rows, random);
                let terms = random.random_bool(0.8).then(|| random_terms(spec, random));
                store.set(address, terms.as_ref().map(|terms| document(spec, terms)));
                model.remove(&address);
                model.extend(terms.map(|terms| (address, terms)));
                assert_eq!(store.locate(address).is_some(), model.contains_key(&address));
            }
            versions.push((store, model));
        }
        let shared = [random_terms(spec, random), (1..9).map(|term| (term * 1_000_003, 1.0)).collect()];
        for (store, model) in &versions {
            assert!(store.addresses().iter().eq(model.keys()));
            let rewritten = compacted(spec, model, &rows);
            for terms in shared.iter().cloned().chain((0..4).map(|_| random_terms(spec, random))) {
                assert_eq!(check_query(spec, store, model, &terms), check_query(spec, &rewritten, model, &terms));
            }
            for (&address, terms) in model.iter().filter(|_| spec == SPARSE) {
                assert_eq!(store.sparse_vector(address).unwrap().map(Document::Sparse), Some(document(spec, terms)));
            }
        }
    }
}

#[test]
fn the_statistics_of_shards_add_up_to_those_of_the_whole() {
    let (rows, random) = ([300, 300], &mut Random::seed_from_u64(2));
    let model = random_model(TEXT, &rows, 500, random);
    let (query, mut sum) = (query_of(TEXT, &random_terms(TEXT, random)), TermStatistics::default());
    for segment in 0..2 {
        let mut shard = model.clone();
        shard.retain(|address, _| address.segment == segment);
        sum.add(&compacted(TEXT, &shard, &rows).statistics(&query));
    }
    assert_eq!(sum, compacted(TEXT, &model, &rows).statistics(&query));
    assert!(query_of(TEXT, &Terms::new()).weigh(&sum).is_err());
}

#[test]
fn a_file_has_the_same_bytes_at_any_memory_limit() {
    let folder = tempfile::tempdir().unwrap();
    let directory = Directory::open(folder.path()).unwrap();
    for spec in [TEXT, SPARSE] {
        let model = random_model(spec, &[20_000], 2000, &mut Random::seed_from_u64(3));
        let checksums = [0, 50_000, 1 << 30].map(|memory| {
            let file = write(&directory, spec, &model, 0, 20_000, memory).unwrap();
            directory.remove(&file.name).unwrap();
            file.crc
        });
        assert_eq!(checksums, [checksums[0]; 3]);
        assert_eq!(write(&directory, spec, &model, 1, 10, 0), None);
    }
}

#[test]
fn a_damaged_file_fails_verification_and_causes_no_panic() {
    let folder = tempfile::tempdir().unwrap();
    let (directory, random) = (Directory::open(folder.path()).unwrap(), &mut Random::seed_from_u64(4));
    for (memory, spec) in [(1 << 20, TEXT), (2 << 20, SPARSE)] {
        let model = random_model(spec, &[60], 50, random);
        let addresses = Vec::from_iter(model.keys().copied());
        let query = query_of(spec, &model.values().flatten().map(|(&term, &value)| (term, value)).collect());
        let written = write(&directory, spec, &model, 0, 60, memory).unwrap();
        let path = folder.path().join(&written.name);
        let intact = std::fs::read(&path).unwrap();
        for _ in 0..500 {
            let mut bytes = intact.clone();
            bytes[random.random_range(12..intact.len())] ^= random.random_range(1..=255);
            std::fs::write(&path, bytes).unwrap();
            let Ok(file) = PostingFile::open(&directory, &written, 60) else { continue };
            assert!(file.verify().is_err());
            let mut store = PostingStore::new(&spec, Arc::new([Some(Arc::new(file))]));
            store.delete(addresses[0]);
            let weighted = query.weigh(&store.statistics(&query)).unwrap();
            assert!(top_k(&store, &weighted, 5, &|_| true, &id_of).iter().all(|row| row.address.row < 60));
            score_rows(&store, &weighted, &addresses);
            addresses.iter().for_each(|&address| _ = store.sparse_vector(address));
        }
    }
}
