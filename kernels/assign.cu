// Assignment during a build: finds each point's nearest centroids by greedy search in the k-nearest-neighbor graph over
// the centroids. The CPU version is in src/quantize/assign.rs.
#include "common.cuh"

// Threads per block. Each computes the distance to one centroid at a time.
const u32 WALKERS = 64;

// One thread block per point. `leads` holds `lead_count` keys for each point. Their tags are groups (ranges of
// centroids, bounded by `group_starts`), or single centroids if `group_starts` is null. The search scores those
// centroids, then expands the nearest one's neighbors until none is nearer. Writes the `keep` best keys to `nearest`.
// `degree` and `keep` are at most 64.
KERNEL(WALKERS) walk_graph(const float* points, const float* centroids, u64 width, const u64* leads, u64 lead_count,
                           const u32* group_starts, const u32* neighbors, u64 degree, u64 keep, u64* nearest) {
    __shared__ Pile<256> pile;
    const float* point = points + blockIdx.x * width;
    pile.start(NO_KEY);
    for (u32 at = 0; at < lead_count; at++) {
        u32 lead = (u32)leads[blockIdx.x * lead_count + at];
        u32 first = group_starts ? group_starts[lead] : lead, end = group_starts ? group_starts[lead + 1] : lead + 1;
        for (; first < end; first += WALKERS) {
            pile.make_room(keep, WALKERS);
            u32 list = first + threadIdx.x;
            if (list < end) pile.offer(key_of(score_of(point, centroids + list * width, width, false), list));
        }
    }
    pile.trim(keep);
    // The best key only ever decreases, so it has been expanded already only if it is the last key that was expanded.
    for (u64 visited = NO_KEY; pile.count > 0 && pile.keys[0] != visited;) {
        visited = pile.keys[0];
        u32 list = threadIdx.x < degree ? neighbors[(u32)visited * degree + threadIdx.x] : (u32)visited;
        bool known = false;
        for (u32 at = 0; at < pile.count; at++) known |= (u32)pile.keys[at] == list;
        __syncthreads();
        if (!known) pile.offer(key_of(score_of(point, centroids + list * width, width, false), list));
        pile.trim(keep);
    }
    pile.write(nearest + blockIdx.x * keep, keep);
}
