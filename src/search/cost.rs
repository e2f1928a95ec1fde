//! The cost model: the expected time of one query on one core, in nanoseconds.
//!
//! The planner uses it to choose between Flat, PQ and an exact scan of a predicate's matches, and calibration uses it
//! to pick the cheapest setting for each recall. Only the ratios between costs matter. Flat scans the
//! vectors of the probed lists; PQ scans their entries (codes, of which a vector may have several) and then computes
//! exact distances for the best candidates (verify). Both first choose lists (routing), by scoring the centroids in the
//! nearest groups, which are clusters of centroids.
//!
//! Source: every constant here is an estimate of the operation that its comment names. No benchmark on record isolates
//! any of them. `insitu bench` reports the times of whole stages (route, PQ filter, verify) to compare with.
//! Manifests store a cost from this model, so a change of scale also moves the point at which an index is retrained.

use crate::quantize::Space;
use crate::store::{AdaptiveProbing, MatchSet, SearchSetting, Version};

/// Estimated ns per dimension to score one centroid's 4-bit offsets against the query.
const CENTROID_NS_PER_DIM: f64 = 0.03;
/// Estimated ns to handle one scored centroid, whatever its dimension.
const CENTROID_NS: f64 = 0.6;
/// Estimated overhead of entering one group of centroids, in centroids scored.
const GROUP_OVERHEAD_CENTROIDS: f64 = 16.0;
/// Estimated ns to select and sort one list among the query's nearest.
const RANKED_LIST_NS: f64 = 40.0;
/// Estimated ns to start scanning one probed list.
const PROBED_LIST_NS: f64 = 60.0;

/// Estimated ns per dimension and codeword to fill the query's lookup table.
const TABLE_NS_PER_VALUE: f64 = 0.4;
/// Estimated ns per byte to scan a 4-bit code.
const PQ4_NS_PER_BYTE: f64 = 0.09;
/// Estimated ns per byte to scan an 8-bit code.
const PQ8_NS_PER_BYTE: f64 = 0.3;
/// Estimated ns per scanned entry, whatever the size of its code.
const ENTRY_NS: f64 = 1.2;
/// Estimated ns to keep one entry as a candidate and find its row.
const CANDIDATE_NS: f64 = 60.0;
/// A vector may be a candidate through several entries. The share of the candidates that are distinct is estimated as
/// (rows / entries) to this power.
const DISTINCT_EXPONENT: f64 = 0.7;
/// Estimated ns per byte to fetch a candidate's vector from a random address and compute its exact distance.
const VERIFY_NS_PER_BYTE: f64 = 0.2;
/// Estimated ns per exact distance, whatever the dimension.
const VERIFY_NS: f64 = 60.0;

/// Estimated ns per byte for Flat's dot product with a row in cache. An element counts as at most 2 bytes.
const FLAT_NS_PER_BYTE: f64 = 0.025;
/// Estimated ns per row that Flat scans, whatever the dimension.
const FLAT_ROW_NS: f64 = 1.5;
/// Estimated ns per byte to read rows from memory. The queries that read the same rows share it.
const MEMORY_NS_PER_BYTE: f64 = 0.15;
/// Estimated number of rows, as a multiple of k, that pass Flat's lower bound and get an exact distance.
const FLAT_VERIFIED_PER_K: f64 = 8.0;
/// Estimated ns per dimension for the exact distance of a row in cache.
const FLAT_VERIFY_NS_PER_DIM: f64 = 0.2;

/// Estimated ns per byte to read a predicate's matching rows from the contiguous copy that is kept if they are few.
const GATHERED_NS_PER_BYTE: f64 = 0.03;
/// Estimated ns to locate one match. The queries of a batch share it.
const MATCH_NS: f64 = 2.0;
/// Estimated ns per list, on top of scoring its centroid, for a query far from all matches, which ranks every list.
const FAR_QUERY_LIST_NS: f64 = 10.0;
/// Estimated ns per match for the extra scanning that a query far from all matches does.
const FAR_QUERY_MATCH_NS: f64 = 0.5;

/// The mean size of a list: in entries if `coded`, and otherwise in rows.
pub(super) fn mean_list_size(version: &Version, coded: bool) -> f64 {
    (if coded { version.entries() } else { version.rows }) as f64 / version.lists() as f64
}

/// The cost of one query at `setting`: with Flat in a batch of `flat_batch` queries, or with PQ if that is `None`.
pub(crate) fn query_cost(
    version: &Version,
    setting: SearchSetting,
    adaptive_probing: AdaptiveProbing,
    k: usize,
    flat_batch: Option<usize>,
) -> f64 {
    let space = version.space();
    let (dim, row_bytes) = (space.dim as f64, space.row_bytes() as f64);
    let (lists, groups) = (version.lists() as f64, version.model().centroids.groups() as f64);
    let ranked = f64::from(setting.probe_budget).min(lists);
    let probed = ranked * f64::from(adaptive_probing.mean);
    let centroids = f64::from(setting.groups).min(groups) * (lists / groups + GROUP_OVERHEAD_CENTROIDS);
    let routing =
        centroids * (dim * CENTROID_NS_PER_DIM + CENTROID_NS) + ranked * RANKED_LIST_NS + probed * PROBED_LIST_NS;
    let scanned = probed * mean_list_size(version, flat_batch.is_none());
    let Some(queries) = flat_batch else {
        let shape = version.model().code_shape().unwrap_or_default();
        let table = dim * shape.codewords() as f64 * TABLE_NS_PER_VALUE;
        let per_byte = if shape.nibbles { PQ4_NS_PER_BYTE } else { PQ8_NS_PER_BYTE };
        let scan = scanned * (shape.bytes as f64 * per_byte + ENTRY_NS);
        let kept = (f64::from(setting.keep) * k as f64).min(scanned);
        let distinct = kept * (version.rows.max(1) as f64 / version.entries().max(1) as f64).powf(DISTINCT_EXPONENT);
        return routing + table + scan + kept * CANDIDATE_NS + distinct * (row_bytes * VERIFY_NS_PER_BYTE + VERIFY_NS);
    };
    // The expected number of queries in the batch that probe a given probed list, and so share one read of it.
    let sharing = 1.0 + queries.saturating_sub(1) as f64 * probed / lists;
    let scan = scanned * (flat_row_cost(space) + row_bytes * MEMORY_NS_PER_BYTE / sharing);
    let verify = scanned.min(FLAT_VERIFIED_PER_K * k as f64) * (dim * FLAT_VERIFY_NS_PER_DIM + VERIFY_NS);
    // A scan of every list needs no routing.
    (if probed < lists { routing } else { 0.0 }) + scan + verify
}

/// The cost of one query, in a batch of `queries`, that is compared with every row that matches a predicate.
pub(super) fn exact_filtered_cost(version: &Version, match_set: &MatchSet, k: usize, queries: usize) -> f64 {
    let (space, matches) = (version.space(), match_set.count as f64);
    let per_byte = if match_set.is_small(&version.vectors) { GATHERED_NS_PER_BYTE } else { MEMORY_NS_PER_BYTE };
    let gathering = (space.row_bytes() as f64 * per_byte + MATCH_NS) / queries.max(1) as f64;
    matches * (flat_row_cost(space) + gathering) + matches.min(FLAT_VERIFIED_PER_K * k as f64) * VERIFY_NS
}

/// The extra cost of a query that lies far from all matches of a predicate.
pub(super) fn far_query_cost(version: &Version, match_set: &MatchSet) -> f64 {
    let per_list = version.space().dim as f64 * CENTROID_NS_PER_DIM + FAR_QUERY_LIST_NS;
    version.lists() as f64 * per_list + match_set.count as f64 * FAR_QUERY_MATCH_NS
}

/// The cost for Flat to compare a query with one row that is in cache.
fn flat_row_cost(space: Space) -> f64 {
    (space.dim * space.dtype.size().min(2)) as f64 * FLAT_NS_PER_BYTE + FLAT_ROW_NS
}
