// Building: finds each point's nearest centroids through the graph over them, as the CPU does.
#include "common.cuh"

const u32 WALKERS = 64;

// A block for each point. It starts from all the centroids of its `lead_count` nearest groups, or with no
// `group_starts` from the one centroid that its lead names. Then it measures the nearest one's neighbors until none
// is nearer. `degree` and `keep` are at most 64.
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
    // The nearest only ever gets nearer, so it has been visited exactly if it is the last one that was.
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
