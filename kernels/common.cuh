// Definitions shared by all CUDA kernels. No system header is included, so that NVRTC can compile them on its own.
//
// Every kernel parameter is 64 bits wide, so the host cannot pass one at the wrong width. A point is a vector of
// `width` floats, padded with zeros to a multiple of 16.
#pragma once

typedef unsigned char u8;
typedef unsigned int u32;
typedef unsigned long long u64;

// Declares a kernel and its threads per block. The host reads that number back from the loaded PTX.
#define KERNEL(threads) extern "C" __global__ void __launch_bounds__(threads)
#define INLINE __device__ __forceinline__

const u32 THREADS = 256;
const u32 WARP = 32;
const u32 ALL_LANES = 0xffffffffu;
const u64 NO_KEY = ~0ull;

#ifdef __CUDACC_RTC__
// The block's dynamic shared memory, whose size is given at launch.
INLINE u32* dynamic_shared() {
    extern __shared__ u32 words[];
    return words;
}
#endif

INLINE float infinity() { return __uint_as_float(0x7f800000u); }

// A key: a score and a tag (a list or row number) packed into a word that sorts by score and then by tag. Since ties
// are broken by tag, the top k do not depend on the order in which threads run.
INLINE u64 key_of(float score, u32 tag) {
    u32 bits = __float_as_uint(score);
    return (u64)(bits ^ ((bits >> 31 ? 0xffffffffu : 0u) | 0x80000000u)) << 32 | tag;
}

// A thread block's top-k buffer of the lowest keys, in shared memory. Keys below `limit` are appended unsorted. When
// the buffer might overflow, it is sorted and truncated, which lowers `limit`. `ROOM` is its capacity, a power of two.
// Every method except `offer` must be called by all threads of the block.
template <u32 ROOM> struct Pile {
    u64 keys[ROOM];
    u64 limit;
    u32 count;

    INLINE void start(u64 first_limit) {
        if (threadIdx.x == 0) {
            count = 0;
            limit = first_limit;
        }
        __syncthreads();
    }

    INLINE void offer(u64 key) {
        if (key < limit) keys[atomicAdd(&count, 1u)] = key;
    }

    // Sorts the keys by bitonic sort, and keeps the lowest `keep`.
    INLINE void trim(u32 keep) {
        __syncthreads();
        u32 held = count, size = 2;
        while (size < held) size *= 2;
        for (u32 at = held + threadIdx.x; at < size; at += blockDim.x) keys[at] = NO_KEY;
        __syncthreads();
        for (u32 span = 2; span <= size; span *= 2) {
            for (u32 gap = span / 2; gap > 0; gap /= 2) {
                for (u32 pair = threadIdx.x; pair < size / 2; pair += blockDim.x) {
                    u32 low = 2 * pair - (pair & (gap - 1));
                    u64 first = keys[low], second = keys[low + gap];
                    if ((first > second) == ((low & span) == 0)) {
                        keys[low] = second;
                        keys[low + gap] = first;
                    }
                }
                __syncthreads();
            }
        }
        if (threadIdx.x == 0 && held >= keep) {
            count = keep;
            limit = keys[keep - 1];
        }
        __syncthreads();
    }

    // Trims the buffer if `incoming` more keys might not fit. `keep + incoming` must be at most `ROOM`.
    INLINE void make_room(u32 keep, u32 incoming) {
        __syncthreads();
        bool full = count + incoming > ROOM;
        __syncthreads();
        if (full) trim(keep);
    }

    // Writes exactly `keep` keys, padded with `NO_KEY`. Call `trim` first.
    INLINE void write(u64* out, u32 keep) const {
        for (u32 at = threadIdx.x; at < keep; at += blockDim.x) out[at] = at < count ? keys[at] : NO_KEY;
    }
};

// Exclusive prefix sum of `value` over the block's threads. Sets `total` to the sum over all of them. `partial` is
// shared memory with a word for each warp.
INLINE u32 sum_before(u32 value, u32* partial, u32& total) {
    u32 lane = threadIdx.x % WARP, warp = threadIdx.x / WARP, through = value;
    for (u32 step = 1; step < WARP; step *= 2) {
        u32 earlier = __shfl_up_sync(ALL_LANES, through, step);
        if (lane >= step) through += earlier;
    }
    __syncthreads();
    if (lane == WARP - 1) partial[warp] = through;
    __syncthreads();
    u32 before = through - value;
    total = 0;
    for (u32 other = 0; other < THREADS / WARP; other++) {
        if (other < warp) before += partial[other];
        total += partial[other];
    }
    return before;
}

// The squared distance between two points, or their negated dot product if `by_product`. `width` is a multiple of 16.
INLINE float score_of(const float* a, const float* b, u32 width, bool by_product) {
    float4 sum = {0, 0, 0, 0};
    for (u32 at = 0; at < width / 4; at++) {
        float4 x = ((const float4*)a)[at], y = ((const float4*)b)[at];
        if (!by_product) x = y = float4{x.x - y.x, x.y - y.y, x.z - y.z, x.w - y.w};
        sum = float4{sum.x + x.x * y.x, sum.y + x.y * y.y, sum.z + x.z * y.z, sum.w + x.w * y.w};
    }
    float total = (sum.x + sum.y) + (sum.z + sum.w);
    return by_product ? -total : total;
}

// Copies 16 dimensions, from `dimension`, of the `ROWS` points from `first` to a tile in shared memory. Points at or
// past `count` become zeros.
template <u32 ROWS, u32 PITCH>
INLINE void stage(float (&tile)[ROWS][PITCH], const float* points, u32 first, u32 count, u32 width, u32 dimension) {
    for (u32 at = threadIdx.x; at < ROWS * 4; at += THREADS) {
        u32 row = at / 4, column = at % 4 * 4;
        float4 four = {0, 0, 0, 0};
        if (first + row < count) four = *(const float4*)(points + (u64)(first + row) * width + dimension + column);
        tile[row][column] = four.x;
        tile[row][column + 1] = four.y;
        tile[row][column + 2] = four.z;
        tile[row][column + 3] = four.w;
    }
}
