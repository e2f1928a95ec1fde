/* What the machine can do at best, to hold the scan against: bytes read from memory, and integer
 * multiply-adds, a second on all of THREADS. For x86-64.
 *
 *     cc -O2 -march=native -pthread bench/limits.c -o /tmp/limits && /tmp/limits
 */
#include <immintrin.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

enum { THREADS = 2, BYTES = 512 << 20, PASSES = 8, ROUNDS = 100000000 };

#ifdef __AVX512VNNI__
#define INSTRUCTION "vpdpbusd"
#define PRODUCTS 64
#define STEP(n) "vpdpbusd %%zmm0, %%zmm1, %%zmm" #n "\n"
#else
/* Without VNNI, every multiply needs an add of its own. */
#define INSTRUCTION "vpmaddwd + vpaddd"
#define PRODUCTS 16
#define STEP(n) "vpmaddwd %%ymm0, %%ymm1, %%ymm15\n vpaddd %%ymm15, %%ymm" #n ", %%ymm" #n "\n"
#endif

static void *read_memory(void *bytes) {
    __m256i sum = _mm256_setzero_si256();
    for (int pass = 0; pass < PASSES; pass++)
        for (size_t at = 0; at < BYTES; at += 64) {
            sum = _mm256_add_epi8(sum, *(__m256i *)((char *)bytes + at));
            __asm__ volatile("" : "+x"(sum));
        }
    return NULL;
}

static void *multiply(void *unused) {
    for (int round = 0; round < ROUNDS; round++)
        __asm__ volatile(STEP(2) STEP(3) STEP(4) STEP(5) STEP(6) STEP(7) STEP(8) STEP(9) STEP(10) STEP(11) :::
                         "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", "xmm11", "xmm15");
    return unused;
}

static double seconds(void *(*work)(void *), char *memory) {
    struct timespec start, end;
    pthread_t threads[THREADS];
    clock_gettime(CLOCK_MONOTONIC, &start);
    for (int at = 0; at < THREADS; at++) pthread_create(&threads[at], NULL, work, memory + (size_t)at * BYTES);
    for (int at = 0; at < THREADS; at++) pthread_join(threads[at], NULL);
    clock_gettime(CLOCK_MONOTONIC, &end);
    return (end.tv_sec - start.tv_sec) + (end.tv_nsec - start.tv_nsec) / 1e9;
}

int main(void) {
    size_t size = (size_t)THREADS * BYTES;
    char *memory = aligned_alloc(2 << 20, size);
    if (!memory) return 1;
    madvise(memory, size, MADV_HUGEPAGE);
    memset(memory, 1, size);
    printf("memory: %.1f GB/s\n", (double)size * PASSES / 1e9 / seconds(read_memory, memory));
    printf(INSTRUCTION ": %.0f G products/s\n", 10.0 * PRODUCTS * ROUNDS * THREADS / 1e9 / seconds(multiply, memory));
    return 0;
}
