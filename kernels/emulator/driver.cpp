// A mock libcuda.so for tests. The unmodified host code calls it, and it runs the kernels' source on the CPU.
//
// A stream runs its work only when it is synchronized, which exposes a missing sync. Each allocation starts with
// garbage contents and is followed by a guard page. The emulator cannot measure speed, or find bugs that depend on a
// GPU's memory ordering. It reads these environment variables:
//
//   EMULATED_CAPABILITY  the compute capability, such as 75; the default is 90
//   EMULATED_MEMORY      bytes of device memory
//   EMULATED_TRACE       a file that gets a line for each context, allocation, transfer and launch
//
// faults.h documents further variables that inject failures, hangs and wrong results.
#include <fcntl.h>
#include <unistd.h>

#include <atomic>
#include <map>
#include <mutex>
#include <string>

#include "faults.h"
#include "threads.h"

#include "../assign.cu"
#include "../prune.cu"
#include "../route.cu"
#include "../tensor.cu"

enum Result { Success = 0, OutOfMemory = 2, InvalidDevice = 101, InvalidContext = 201, NoBinary = 209, NotFound = 500, LaunchFailed = 719 };

struct Kernel {
    std::function<void(const u64*)> call;
    size_t parameters;
    // Threads per block, read from the loaded PTX.
    unsigned threads = 0;
};

template <typename... Types, size_t... At> void call_with(void (*kernel)(Types...), const u64* words, std::index_sequence<At...>) {
    kernel((Types)words[At]...);
}

template <typename... Types> Kernel wrap(void (*kernel)(Types...)) {
    static_assert(((sizeof(Types) == 8) && ...), "every parameter is 64 bits wide");
    return {[kernel](const u64* words) { call_with(kernel, words, std::index_sequence_for<Types...>()); }, sizeof...(Types)};
}

#define ENTRY(name) {#name, wrap(name)}
// The kernel and allocation maps are leaked on purpose: a thread may still use them while the process exits.
static auto& kernels = *new std::map<std::string, Kernel>{
    ENTRY(score_plain),  ENTRY(score_tensor),  ENTRY(select_lists),    ENTRY(rescore_lists),
    ENTRY(walk_graph),   ENTRY(count_chunks),  ENTRY(place_queries),   ENTRY(describe_chunks),
    ENTRY(fill_tables),  ENTRY(scan_groups),   ENTRY(merge_groups),    ENTRY(apply_patches),
};
using Regions = std::map<u64, size_t>;
static Regions &on_device = *new Regions, &pinned = *new Regions;
using Stream = std::vector<std::function<void()>>;
using Module = std::vector<std::string>;

// Serializes driver calls. Its address also serves as the handle of the primary context.
static std::mutex turn;
static size_t used;
// The primary context's reference count, and each thread's stack of current contexts.
static std::atomic<int> retained;
static thread_local void* contexts[16];
static thread_local int depth;

static long setting(const char* name, long usual) { return getenv(name) ? atol(getenv(name)) : usual; }

static void trace(const std::string& what, size_t amount) {
    static int file = getenv("EMULATED_TRACE") ? open(getenv("EMULATED_TRACE"), O_WRONLY | O_APPEND | O_CREAT, 0644) : -1;
    if (file >= 0) dprintf(file, "%s %zu\n", what.c_str(), amount);
}

static std::unique_lock<std::mutex> enter() {
    if (depth == 0 || contexts[depth - 1] != &turn || retained == 0) misuse("a call was made outside the primary context");
    return std::unique_lock(turn);
}

static void check_inside(const Regions& regions, u64 address, size_t bytes) {
    auto after = regions.upper_bound(address);
    if (after == regions.begin() || address + bytes > std::prev(after)->first + std::prev(after)->second) {
        misuse("a copy leaves its allocation, or its host memory is not pinned");
    }
}

static size_t pages(size_t bytes) { return (bytes + 4095) / 4096 * 4096; }

static u64 allocate(Regions& regions, size_t bytes) {
    if (bytes == 0) misuse("an allocation is empty");
    size_t aligned = (bytes + 15) / 16 * 16, size = pages(aligned);
    char* start = (char*)mmap(nullptr, size + 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mprotect(start + size, 4096, PROT_NONE);
    memset(start + size - aligned, 0xa5, std::min(aligned, (size_t)256 << 10));
    trace("allocate", bytes);
    return regions.emplace((u64)start + size - aligned, bytes).first->first;
}

// Frees an allocation but keeps its pages mapped as inaccessible, so that a use after free crashes.
static size_t release(Regions& regions, u64 address) {
    if (!regions.count(address)) misuse("something is freed that was not allocated");
    size_t bytes = regions.extract(address).mapped();
    mmap((void*)(address / 4096 * 4096), pages(bytes), PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
    trace("free", bytes);
    return bytes;
}

#define FAIL_IF_ASKED(otherwise) (faults::fails(__func__) ? LaunchFailed : (otherwise))
#define API extern "C" __attribute__((visibility("default"))) int

API cuInit(unsigned) { return FAIL_IF_ASKED(Success); }
API cuDeviceGet(int* device, int number) { return (*device = number) == 0 ? Success : InvalidDevice; }
API cuDeviceGetName(char* name, int room, int) { return snprintf(name, room, "an emulated GPU") < 0; }

API cuDevicePrimaryCtxRetain(void** context, int) {
    faults::wait_while_held();
    if (faults::fails(__func__)) return InvalidDevice;
    trace("context", ++retained);
    return *context = &turn, Success;
}

API cuDevicePrimaryCtxRelease_v2(int) { return retained--, Success; }
API cuDevicePrimaryCtxGetState(int, unsigned* flags, int* active) { return *flags = 0, *active = retained > 0, Success; }
API cuCtxGetCurrent(void** context) { return *context = depth ? contexts[depth - 1] : nullptr, Success; }
API cuCtxPopCurrent_v2(void** context) { return depth ? (*context = contexts[--depth], Success) : InvalidContext; }

API cuCtxPushCurrent_v2(void* context) {
    if (depth == std::size(contexts)) misuse("contexts are pushed and never popped");
    return contexts[depth++] = context, Success;
}

// cuCtxCreate and cuCtxSetCurrent let tests act as another CUDA library in the same process.
API cuCtxCreate_v2(void** context, unsigned, int) { return cuCtxPushCurrent_v2(*context = new char); }
API cuCtxSetCurrent(void* context) { return depth -= depth > 0, context ? cuCtxPushCurrent_v2(context) : Success; }

API cuDeviceGetAttribute(int* value, int attribute, int) {
    long capability = setting("EMULATED_CAPABILITY", 90);
    if (attribute != 75 && attribute != 76) misuse("an attribute other than the compute capability is asked for");
    return *value = attribute == 75 ? capability / 10 : capability % 10, Success;
}

API cuGetErrorString(int result, const char** text) {
    return *text = result == OutOfMemory ? "out of memory" : result == LaunchFailed ? "unspecified launch failure" : "refused", Success;
}

// The PTX is not executed: the kernels are compiled in from source. It is parsed for each kernel's name and threads per
// block, and its parameters are checked against the source.
API cuModuleLoadData(Module** module, const char* image) {
    auto held = enter();
    std::string ptx = image;
    if (atol(ptx.c_str() + ptx.find(".target sm_") + 11) > setting("EMULATED_CAPABILITY", 90)) return NoBinary;
    if (faults::fails(__func__)) return NoBinary;
    *module = new Module;
    for (size_t at = 0; (at = ptx.find(".entry ", at)) != std::string::npos;) {
        size_t open = ptx.find('(', at += 7), close = ptx.find(')', at), parameters = 0, wide = 0;
        for (size_t word = open; (word = ptx.find(".param ", word + 1)) < close; parameters++) wide += ptx.compare(word, 11, ".param .u64") == 0;
        Kernel& kernel = kernels.at((*module)->emplace_back(ptx.substr(at, open - at)));
        if (parameters != kernel.parameters || wide != parameters) misuse("the PTX has other parameters than the source");
        kernel.threads = atoi(ptx.c_str() + ptx.find(".maxntid", close) + 8);
    }
    return Success;
}

API cuModuleUnload(Module* module) { return enter(), delete module, Success; }

API cuModuleGetFunction(const void** function, Module* module, const char* name) {
    if (std::find(module->begin(), module->end(), name) == module->end()) return NotFound;
    return *function = &*kernels.find(name), Success;
}

API cuFuncGetAttribute(int* value, int attribute, std::pair<const std::string, Kernel>* function) {
    if (attribute != 0) misuse("an attribute other than the most threads is asked for");
    return *value = function->second.threads, Success;
}

API cuMemAlloc_v2(u64* address, size_t bytes) {
    auto held = enter();
    if (used + bytes > (size_t)setting("EMULATED_MEMORY", 1L << 34)) return OutOfMemory;
    return used += bytes, *address = allocate(on_device, bytes), Success;
}

API cuMemFree_v2(u64 address) {
    auto held = enter();
    return used -= release(on_device, address), Success;
}

API cuMemHostAlloc(u64* address, size_t bytes, unsigned) {
    auto held = enter();
    return *address = allocate(pinned, bytes), Success;
}

API cuMemFreeHost(u64 address) {
    auto held = enter();
    return release(pinned, address), Success;
}

API cuStreamCreate(Stream** stream, unsigned) { return enter(), *stream = new Stream, Success; }
API cuStreamDestroy_v2(Stream* stream) { return enter(), delete stream, Success; }

API cuStreamSynchronize(Stream* stream) {
    auto held = enter();
    for (auto& work : *stream) work();
    return stream->clear(), FAIL_IF_ASKED(Success);
}

static int copy(const char* way, u64 to, const Regions& into, u64 from, const Regions& out_of, size_t bytes, Stream* stream) {
    auto held = enter();
    check_inside(into, to, bytes);
    check_inside(out_of, from, bytes);
    trace(way, bytes);
    return stream->push_back([=] { memcpy((void*)to, (void*)from, bytes); }), Success;
}

API cuMemcpyHtoDAsync_v2(u64 to, u64 from, size_t bytes, Stream* stream) { return copy("up", to, on_device, from, pinned, bytes, stream); }
API cuMemcpyDtoHAsync_v2(u64 to, u64 from, size_t bytes, Stream* stream) { return copy("down", to, pinned, from, on_device, bytes, stream); }

API cuMemsetD8Async(u64 to, u8 byte, size_t bytes, Stream* stream) {
    auto held = enter();
    check_inside(on_device, to, bytes);
    return stream->push_back([=] { memset((void*)to, byte, bytes); }), Success;
}

API cuLaunchKernel(std::pair<const std::string, Kernel>* function, u32 x, u32 y, u32 z, u32 threads, u32 threads_y, u32 threads_z,
                   u32 dynamic_bytes, Stream* stream, void** by_pointer, void** extra) {
    auto held = enter();
    auto& [name, kernel] = *function;
    if (by_pointer || extra[0] != (void*)1 || extra[2] != (void*)2 || extra[4] || *(size_t*)extra[3] != 8 * kernel.parameters) {
        misuse("a launch has other arguments than its kernel");
    }
    // By default a block has 48 KiB of shared memory. The largest `Pile` takes just over 16 KiB, which leaves 31 KiB.
    if (!x || !y || y > 65535 || z * threads_y * threads_z != 1 || threads != kernel.threads || dynamic_bytes > 31 << 10) {
        misuse("a launch has a shape that its kernel cannot take");
    }
    if (faults::fails(name)) return LaunchFailed;
    trace(name, (size_t)x * y);
    std::vector<u64> words((u64*)extra[1], (u64*)extra[1] + kernel.parameters);
    auto run = [=, call = kernel.call, name = name, wrong = faults::is_wrong(name)] {
        emulator::run_grid([&] { call(words.data()); }, {x, y}, threads, dynamic_bytes);
        if (wrong) faults::corrupt(name, words.data(), x);
    };
    return stream->push_back(run), Success;
}
