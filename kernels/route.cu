// Routing: finds each query's nearest IVF lists. A batch is scored against one tile (a range) of centroids at a time,
// and each query's best lists so far stay on the device, as sorted keys (see `key_of`).
#include "common.cuh"

// Scores queries against centroids in FP32, for GPUs without TF32 and for centroids too close together for its
// precision. Each thread block takes 64 queries and 64 centroids. Distances are summed from differences, which avoids
// cancellation. With `by_product`, scores are negated dot products.
KERNEL(THREADS) score_plain(const float* queries, u64 query_count, const float* centroids, u64 centroid_count,
                            u64 width, u64 by_product, float* scores) {
    __shared__ float query_tile[64][17];
    __shared__ float centroid_tile[64][17];
    u32 first_query = blockIdx.y * 64, first_centroid = blockIdx.x * 64;
    u32 row = threadIdx.x / 16, column = threadIdx.x % 16;
    float sums[4][4] = {};
    for (u32 dimension = 0; dimension < width; dimension += 16) {
        stage(query_tile, queries, first_query, query_count, width, dimension);
        stage(centroid_tile, centroids, first_centroid, centroid_count, width, dimension);
        __syncthreads();
#pragma unroll 2
        for (u32 at = 0; at < 16; at++) {
#pragma unroll
            for (u32 cell = 0; cell < 16; cell++) {
                float q = query_tile[row + cell / 4 * 16][at], c = centroid_tile[column + cell % 4 * 16][at];
                sums[cell / 4][cell % 4] += by_product ? -q * c : (q - c) * (q - c);
            }
        }
        __syncthreads();
    }
#pragma unroll
    for (u32 cell = 0; cell < 16; cell++) {
        u32 query = first_query + row + cell / 4 * 16, centroid = first_centroid + column + cell % 4 * 16;
        if (query < query_count && centroid < centroid_count) {
            scores[query * centroid_count + centroid] = sums[cell / 4][cell % 4];
        }
    }
}

// One thread block per query. Merges the scores of a tile of `count` centroids, numbered from `first_list`, into
// `best`, which holds the `keep` best keys of the earlier tiles. `keep` is at most 512.
KERNEL(THREADS) select_lists(const float* scores, u64 count, u64 first_list, u64 keep, u64* best) {
    __shared__ Pile<2048> pile;
    scores += blockIdx.x * count;
    best += blockIdx.x * keep;
    pile.start(first_list == 0 ? NO_KEY : best[keep - 1]);
    for (u32 first = 0; first < count; first += 1024) {
        pile.make_room(keep, 1024);
        for (u32 at = first + threadIdx.x; at < count && at < first + 1024; at += THREADS) {
            pile.offer(key_of(scores[at], first_list + at));
        }
    }
    pile.make_room(keep, keep);
    if (first_list > 0) {
        u32 found = pile.count;
        if (found == 0) return;
        __syncthreads();
        for (u32 at = threadIdx.x; at < keep; at += THREADS) pile.keys[atomicAdd(&pile.count, 1u)] = best[at];
    }
    pile.trim(keep);
    pile.write(best, keep);
}

// One thread block per query. Recomputes the scores of its `keep` best lists in FP32 and sorts them again, because the
// PQ estimates are added to these scores.
KERNEL(THREADS) rescore_lists(const float* queries, const float* centroids, u64 width, u64 by_product, u64 keep,
                              u64* best) {
    __shared__ Pile<512> pile;
    best += blockIdx.x * keep;
    pile.start(NO_KEY);
    for (u32 at = threadIdx.x; at < keep; at += THREADS) {
        u32 list = (u32)best[at];
        pile.offer(key_of(score_of(queries + blockIdx.x * width, centroids + list * width, width, by_product), list));
    }
    pile.trim(keep);
    pile.write(best, keep);
}
