// Runs a CUDA kernel's grid on the CPU: one thread block at a time, with a fiber (a cooperative thread) for each CUDA
// thread.
#pragma once

#include <setjmp.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <cstdio>
#include <cstdlib>
#include <functional>
#include <numeric>
#include <random>
#include <vector>

#include "device.h"

Dim threadIdx, blockIdx, blockDim;
extern "C" char __start_block_shared[], __stop_block_shared[];

// Aborts the process on a use of CUDA that would be invalid or undefined on real hardware.
[[noreturn]] inline void misuse(const char* what) {
    fprintf(stderr, "emulated GPU: %s\n", what);
    abort();
}

namespace emulator {
const unsigned MOST_THREADS = 256;
const size_t STACK_BYTES = 64 << 10;

struct Fiber {
    jmp_buf resume;
    Reason reason;
    int line;
    // Warp collectives completed so far. They alternate between two buffers, since a lane may be one collective ahead
    // of the others.
    unsigned exchanges;
};

unsigned* dynamic_words;
static Fiber fibers[MOST_THREADS];
static unsigned exchanged[2][MOST_THREADS * 8];
static jmp_buf scheduler;
static const std::function<void()>* kernel;
static std::minstd_rand luck;

void wait(Reason reason, int line) {
    Fiber& own = fibers[threadIdx.x];
    own.reason = reason;
    own.line = line;
    if (!_setjmp(own.resume)) _longjmp(scheduler, 1);
}

const unsigned* exchange(const unsigned* words, int count, int line) {
    unsigned* all = exchanged[fibers[threadIdx.x].exchanges++ % 2];
    memcpy(all + threadIdx.x * 8, words, count * 4);
    wait(Collective, line);
    return all + threadIdx.x / 32 * 32 * 8;
}

static void live() {
    for (;;) {
        wait(Ended, 0);
        (*kernel)();
    }
}

// Creates a fiber. setcontext makes a system call, so it is used only here, and later switches use _longjmp.
static __attribute__((noinline)) void start(unsigned thread) {
    ucontext_t context;
    getcontext(&context);
    char* stack = (char*)mmap(nullptr, STACK_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mprotect(stack, 4096, PROT_NONE);
    context.uc_stack = {stack, 0, STACK_BYTES};
    makecontext(&context, live, 0);
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) setcontext(&context);
}

static __attribute__((noinline)) void resume(unsigned thread) {
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) _longjmp(fibers[thread].resume, 1);
}

// Returns why the `count` threads from `first` are suspended. Aborts if they differ in the reason or the source line.
static Reason agreed(unsigned first, unsigned count) {
    for (unsigned thread = first; thread < first + count; thread++) {
        if (fibers[thread].reason != fibers[first].reason || fibers[thread].line != fibers[first].line) {
            misuse("threads diverged at a barrier or a collective");
        }
    }
    return fibers[first].reason;
}

static void run_block() {
    memset(__start_block_shared, 0xa5, __stop_block_shared - __start_block_shared);
    for (Fiber& fiber : fibers) fiber.exchanges = 0;
    unsigned warps = blockDim.x / 32;
    do {
        // A random order: modulo a power of two, an odd stride from any start visits every index once.
        for (unsigned turn = 0, warp = luck(), by = luck() | 1; turn < warps; turn++, warp += by) {
            do {
                for (unsigned step = 0, lane = luck(), stride = luck() | 1; step < 32; step++, lane += stride) {
                    resume(warp % warps * 32 + lane % 32);
                }
            } while (agreed(warp % warps * 32, 32) == Collective);
        }
    } while (agreed(0, blockDim.x) == Barrier);
}

inline void run_grid(const std::function<void()>& body, Dim grid, unsigned threads, size_t dynamic_bytes) {
    static bool started = false;
    for (unsigned thread = 0; !started && thread < MOST_THREADS; thread++) start(thread);
    started = true;
    std::vector<unsigned> order(grid.x * grid.y), dynamic(dynamic_bytes / 4);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), luck);
    kernel = &body;
    blockDim = {threads, 1};
    dynamic_words = dynamic.data();
    for (unsigned block : order) {
        std::fill(dynamic.begin(), dynamic.end(), 0xa5a5a5a5);
        blockIdx = {block % grid.x, block / grid.x};
        run_block();
    }
}
}
