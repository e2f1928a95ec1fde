// Scores queries against centroids for routing, in TF32 on tensor cores. Needs compute capability 8.0 or later.
#include "common.cuh"

#ifdef __CUDACC_RTC__
INLINE u32 to_tf32(float value) {
    u32 bits;
    asm("cvt.rna.tf32.f32 %0, %1;" : "=r"(bits) : "f"(value));
    return bits;
}

// A warp's matrix multiply-add: c (16 x 8) += a (16 x 8) * b (8 x 8). With g = lane / 4 and t = lane % 4, a lane holds
// `a[g][t]`, `a[g + 8][t]`, `a[g][t + 4]`, `a[g + 8][t + 4]`; `b[t][g]`, `b[t + 4][g]`; and `c[g][2t]`, `c[g][2t + 1]`,
// `c[g + 8][2t]`, `c[g + 8][2t + 1]`.
INLINE void multiply(float (&c)[4], const u32 (&a)[4], const u32 (&b)[2]) {
    asm volatile("mma.sync.aligned.m16n8k8.row.col.f32.tf32.tf32.f32 {%0,%1,%2,%3}, {%4,%5,%6,%7}, {%8,%9}, {%0,%1,%2,%3};"
                 : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
                 : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b[0]), "r"(b[1]));
}
#endif

// Each thread block scores 64 queries against 128 centroids, and each warp 32 against 32. The score of centroid c is
// `offsets[c] - query . c`. The host sets the offset to `|c|^2 / 2` (0 for inner products), so scores rank centroids as
// distances do.
KERNEL(THREADS) score_tensor(const float* queries, u64 query_count, const float* centroids, u64 centroid_count,
                             u64 width, const float* offsets, float* scores) {
    // Rows are padded to 20 floats, so that a warp's reads have no bank conflicts.
    __shared__ float query_tile[64][20];
    __shared__ float centroid_tile[128][20];
    u32 first_query = blockIdx.y * 64, first_centroid = blockIdx.x * 128;
    u32 g = threadIdx.x % WARP / 4, t = threadIdx.x % 4, warp = threadIdx.x / WARP;
    u32 top = warp / 4 * 32, left = warp % 4 * 32;
    float sums[2][4][4] = {};
    for (u32 dimension = 0; dimension < width; dimension += 16) {
        stage(query_tile, queries, first_query, query_count, width, dimension);
        stage(centroid_tile, centroids, first_centroid, centroid_count, width, dimension);
        __syncthreads();
#pragma unroll
        for (u32 half = 0; half < 16; half += 8) {
            u32 a[2][4], b[4][2];
#pragma unroll
            for (u32 at = 0; at < 8; at++) {
                a[at / 4][at % 4] = to_tf32(query_tile[top + at / 4 * 16 + at % 2 * 8 + g][half + at % 4 / 2 * 4 + t]);
                b[at / 2][at % 2] = to_tf32(centroid_tile[left + at / 2 * 8 + g][half + at % 2 * 4 + t]);
            }
#pragma unroll
            for (u32 at = 0; at < 8; at++) multiply(sums[at / 4][at % 4], a[at / 4], b[at % 4]);
        }
        __syncthreads();
    }
#pragma unroll
    for (u32 at = 0; at < 32; at++) {
        u32 query = first_query + top + at / 16 * 16 + at % 4 / 2 * 8 + g;
        u32 centroid = first_centroid + left + at / 4 % 4 * 8 + 2 * t + at % 2;
        if (query < query_count && centroid < centroid_count) {
            scores[query * centroid_count + centroid] = offsets[centroid] - sums[at / 16][at / 4 % 4][at % 4];
        }
    }
}
