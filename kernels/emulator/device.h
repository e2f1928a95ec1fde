// CUDA's built-ins implemented in host C++, so that the kernels' source can run without a GPU.
//
// Each CUDA thread is a fiber, which runs until it reaches a barrier or a warp collective (a shuffle or a matrix
// multiply). Warps and lanes are scheduled in random order, and each warp runs as far ahead as it can, so that a
// missing barrier gives wrong results.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads)
// Thread blocks run one at a time, so shared memory is static. Its section is filled with garbage before each block.
#define __shared__ static __attribute__((section("block_shared")))
#define __syncthreads() emulator::wait(emulator::Barrier, __LINE__)

struct alignas(16) float4 {
    float x, y, z, w;
};

struct Dim {
    unsigned x, y;
};

namespace emulator {
enum Reason { Running, Barrier, Collective, Ended };

// Suspends this thread until its whole block (for a barrier) or warp (for a collective) reaches source line `line`.
void wait(Reason reason, int line);
// Publishes `count` words to the warp, and returns the words of all lanes. Those of lane i start at index 8 * i.
const unsigned* exchange(const unsigned* words, int count, int line);
extern unsigned* dynamic_words;
}

extern Dim threadIdx, blockIdx, blockDim;

using std::min;

inline unsigned* dynamic_shared() { return emulator::dynamic_words; }

inline unsigned __float_as_uint(float value) {
    unsigned bits;
    memcpy(&bits, &value, 4);
    return bits;
}

inline float __uint_as_float(unsigned bits) {
    float value;
    memcpy(&value, &bits, 4);
    return value;
}

inline unsigned atomicAdd(unsigned* word, unsigned more) { return (*word += more) - more; }

inline void atomicMax(unsigned* word, unsigned other) { *word = std::max(*word, other); }

inline unsigned __shfl_up_sync(unsigned, unsigned value, unsigned step) {
    const unsigned* all = emulator::exchange(&value, 1, __LINE__);
    unsigned lane = threadIdx.x % 32;
    return lane >= step ? all[(lane - step) * 8] : value;
}

// Rounds to TF32's 10-bit mantissa: to nearest, with ties away from zero.
inline unsigned to_tf32(float value) { return (__float_as_uint(value) + 0x1000) & ~0x1fffu; }

// Emulates mma.sync.aligned.m16n8k8 for TF32, with the fragment layouts given in the PTX manual.
inline void multiply(float (&c)[4], const unsigned (&a)[4], const unsigned (&b)[2]) {
    unsigned own[6] = {a[0], a[1], a[2], a[3], b[0], b[1]};
    const unsigned* all = emulator::exchange(own, 6, __LINE__);
    unsigned lane = threadIdx.x % 32;
    for (unsigned at = 0; at < 4; at++) {
        unsigned row = lane / 4 + (at >= 2 ? 8 : 0), column = lane % 4 * 2 + at % 2;
        for (unsigned k = 0; k < 8; k++) {
            float left = __uint_as_float(all[(row % 8 * 4 + k % 4) * 8 + (row >= 8) + 2 * (k >= 4)]);
            c[at] += left * __uint_as_float(all[(column * 4 + k % 4) * 8 + 4 + (k >= 4)]);
        }
    }
}
