// Fault injection for the CUDA emulator, controlled by environment variables.
//
//   EMULATED_FAILURE  "NAME N": the kernel or driver function NAME fails from its Nth call on
//   EMULATED_WRONG    "NAME N": from its Nth launch on, the kernel NAME gives well-formed but wrong results
//   EMULATED_ARMED    a path: if set, the two faults above apply, and count calls, only while that file exists
//   EMULATED_HOLD     a path: creating a context blocks while that file exists
#pragma once

#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <string>

#include "threads.h"

namespace faults {
inline bool exists(const char* file) { return access(file, F_OK) == 0; }

// If the environment variable `variable` names `name`, counts this call and returns whether the fault has started.
inline bool applies(const char* variable, const std::string& name, std::atomic<long>& calls) {
    const char *fault = getenv(variable), *armed = getenv("EMULATED_ARMED");
    if (!fault || strncmp(fault, (name + " ").c_str(), name.size() + 1) != 0 || (armed && !exists(armed))) return false;
    return ++calls >= atol(fault + name.size());
}

inline bool fails(const std::string& name) {
    static std::atomic<long> calls;
    return applies("EMULATED_FAILURE", name, calls);
}

inline bool is_wrong(const std::string& kernel) {
    static std::atomic<long> launches;
    return applies("EMULATED_WRONG", kernel, launches);
}

inline void wait_while_held() {
    for (const char* file = getenv("EMULATED_HOLD"); file && exists(file);) usleep(5000);
}

// Corrupts the output of a launch of `blocks` thread blocks with `arguments`. All list and row numbers stay valid, so
// only a comparison with the CPU can detect it.
inline void corrupt(const std::string& kernel, const unsigned long long* arguments, size_t blocks) {
    if (kernel == "score_plain" || kernel == "score_tensor") {
        // Negate the scores, so that the farthest centroids are selected. Rescoring then gives them their true scores.
        float* scores = (float*)arguments[6];
        std::for_each(scores, scores + arguments[1] * arguments[3], [](float& score) { score = -score; });
    } else if (kernel == "rescore_lists" || kernel == "walk_graph") {
        // Keep each score, but change its list number by one.
        const unsigned long long* last = arguments + (kernel == "walk_graph" ? 9 : 5);
        uint64_t* keys = (uint64_t*)last[0];
        std::for_each(keys, keys + blocks * last[-1], [](uint64_t& key) { key += (uint32_t)key == 0 ? 1 : -1; });
    } else if (kernel == "fill_tables") {
        // Reverse each query's lookup table.
        for (size_t query = 0; query < blocks; query++) {
            uint8_t* table = (uint8_t*)arguments[6] + query * arguments[5];
            std::reverse(table, table + arguments[5]);
        }
    } else if (kernel == "merge_groups") {
        // Replace each query's best candidate with a copy of its second best.
        for (size_t query = 0; query < blocks; query++) {
            uint32_t *rows = (uint32_t*)arguments[3] + query * arguments[2], *end = rows + arguments[2], best = *rows;
            uint32_t* second = std::find_if(rows, end, [&](uint32_t row) { return row != best; });
            if (second != end) std::replace(rows, end, best, uint32_t{*second});
        }
    } else {
        misuse("EMULATED_WRONG names a kernel that has no wrong results");
    }
}
}
