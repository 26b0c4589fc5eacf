// Runs CUDA kernels on the CPU. Each thread of a block is a fiber, which yields at barriers, shuffles and votes.
// A fiber runs as far as it can before the next one starts, so a missing barrier shows as a wrong result.
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <utility>
#if !defined(__x86_64__)
#include <ucontext.h>
#endif
#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#endif

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#if defined(__SANITIZE_ADDRESS__) || !defined(__ELF__)
#define __shared__ static  // ASan does not watch variables in a named section
#else
#define __shared__ static __attribute__((section("emulated_shared")))
extern char __start_emulated_shared[] __attribute__((weak, visibility("hidden")));
extern char __stop_emulated_shared[] __attribute__((weak, visibility("hidden")));
#define POISONS_SHARED
#endif

using std::abs, std::rint, std::fabs, std::floor, std::fma, std::fmax, std::fmin, std::isfinite, std::isnan, std::sqrt;

struct Index { unsigned x; };
struct alignas(8) float2 { float x, y; };
struct alignas(16) float4 { float x, y, z, w; };
struct alignas(16) uint4 { unsigned x, y, z, w; };
struct alignas(8) int2 { int x, y; };
static Index threadIdx, blockIdx;

namespace emulator {

constexpr int MOST_THREADS = 256, STACK_BYTES = 128 * 1024 + 64;
enum State { READY, AT_WARP, AT_BLOCK, DONE };

#if defined(__x86_64__)
typedef void* Context;
extern "C" void switch_stack(Context* from, Context* to);
asm(".text\n.hidden switch_stack\nswitch_stack:\n"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
    "mov %rsp, (%rdi); mov (%rsi), %rsp\n"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; pop %rax; jmp *%rax\n");
static void prepare(Context& context, char* stack, void (*entry)()) {
    void** top = (void**)(stack + STACK_BYTES) - 2;
    top[0] = (void*)entry, top[1] = nullptr;
    context = top - 6;
}
#else
typedef ucontext_t Context;
static void switch_stack(Context* from, Context* to) { swapcontext(from, to); }
static void prepare(Context& context, char* stack, void (*entry)()) {
    getcontext(&context);
    context.uc_stack = {stack, 0, STACK_BYTES};
    makecontext(&context, entry, 0);
}
#endif

struct Fiber {
    Context context;
    State state;
    int line;
    unsigned exchanges;
};

static Fiber fibers[MOST_THREADS];
static Context scheduler;
static uint64_t slots[2][MOST_THREADS];
static char* stacks = (char*)aligned_alloc(64, MOST_THREADS * STACK_BYTES);
static void (*body)(void**);
static void** arguments;
static char failure[200];

static void yield(State state, int line) {
    Fiber& fiber = fibers[threadIdx.x];
    fiber.state = state, fiber.line = line;
    switch_stack(&fiber.context, &scheduler);
}

static void entry() {
    body(arguments);
    yield(DONE, 0);
}

static bool alike(const Fiber& one, const Fiber& other, const char* kind) {
    if (one.state == other.state && one.line == other.line) return true;
    snprintf(failure, sizeof failure, "divergent %s: threads wait at lines %d and %d (0 has exited)", kind, one.line, other.line);
    return false;
}

// With -fsanitize=thread the compiler reports every load and store, and races.h listens.
#ifdef __SANITIZE_THREAD__
static void note_block(), note_barrier(bool whole_block);
#else
inline void note_block() {}
inline void note_barrier(bool) {}
#endif

static bool run_block(int threads, bool reversed) {
    note_block();
#ifdef POISONS_SHARED
    if (+__start_emulated_shared) memset(__start_emulated_shared, 0xff, __stop_emulated_shared - __start_emulated_shared);
#endif
    for (int thread = 0; thread < threads; ++thread) {
#if defined(__SANITIZE_ADDRESS__)
        ASAN_UNPOISON_MEMORY_REGION(stacks + (thread + 1) * STACK_BYTES - 4096, 4096);  // frames that never returned
#endif
        prepare(fibers[thread].context, stacks + thread * STACK_BYTES, entry);
        fibers[thread].exchanges = 0;
    }
    do {
        for (int warp = 0; warp < threads; warp += 32) {
            const int first = reversed ? threads - 32 - warp : warp;
            do {
                for (int lane = 0; lane < 32; ++lane) {
                    threadIdx.x = first + (reversed ? 31 - lane : lane);
                    switch_stack(&scheduler, &fibers[threadIdx.x].context);
                }
                for (int lane = 1; lane < 32; ++lane) {
                    if (!alike(fibers[first], fibers[first + lane], "warp")) return false;
                }
            } while (fibers[first].state == AT_WARP);
        }
        for (int warp = 32; warp < threads; warp += 32) {
            if (!alike(fibers[0], fibers[warp], "barrier")) return false;
        }
    } while (fibers[0].state == AT_BLOCK);
    return !failure[0];
}

// Every lane offers a value and sees all of its warp's. Two sets of slots let one yield suffice.
template <class T>
const uint64_t* exchange(unsigned mask, T value, int line) {
    if (mask != 0xffffffffu) abort();  // partial masks are not modelled
    const unsigned thread = threadIdx.x;
    uint64_t* own = slots[fibers[thread].exchanges++ % 2];
    own[thread] = 0;
    memcpy(own + thread, &value, sizeof value);
    yield(AT_WARP, line);
    return own + thread / 32 * 32;
}

template <class To, class From>
To bits(From from) {
    To to;
    memcpy(&to, &from, sizeof to);
    return to;
}

template <class... Parameters, size_t... Indices>
void call(void (*kernel)(Parameters...), void** values, std::index_sequence<Indices...>) {
    kernel(*(Parameters*)values[Indices]...);
}

template <auto Kernel, class... Parameters>
const char* launch(void (*)(Parameters...), int blocks, int threads, int reversed, int count, void** values, const int* sizes) {
    const int wanted[] = {sizeof(Parameters)...};
    if (count != sizeof...(Parameters) || memcmp(wanted, sizes, sizeof wanted)) return "arguments of the wrong number or width";
    if (threads % 32 || threads > MOST_THREADS) return "a block size that is not modelled";
    body = [](void** own) { call(Kernel, own, std::index_sequence_for<Parameters...>()); };
    arguments = values, failure[0] = 0;
    for (int block = 0; block < blocks; ++block) {
        blockIdx.x = reversed ? blocks - 1 - block : block;
        if (!run_block(threads, reversed)) return failure;
    }
    return nullptr;
}

}  // namespace emulator

#define EXPORT(kernel)                                                                                              \
    extern "C" const char* launch_##kernel(int blocks, int threads, int reversed, int count, void** values, const int* sizes) { \
        return emulator::launch<kernel>(kernel, blocks, threads, reversed, count, values, sizes);                   \
    }

#define HERE int line = __builtin_LINE()
inline void __syncthreads(HERE) { emulator::yield(emulator::AT_BLOCK, line), emulator::note_barrier(true); }
inline void __syncwarp(HERE) { emulator::yield(emulator::AT_WARP, line), emulator::note_barrier(false); }

template <class T>
T __shfl_sync(unsigned mask, T value, int lane, HERE) {
    return emulator::bits<T>(emulator::exchange(mask, value, line)[lane & 31]);
}
template <class T>
T __shfl_xor_sync(unsigned mask, T value, int flip, HERE) {
    return __shfl_sync(mask, value, threadIdx.x ^ flip, line);
}
template <class T>
T __shfl_up_sync(unsigned mask, T value, unsigned step, HERE) {
    return __shfl_sync(mask, value, threadIdx.x % 32 >= step ? threadIdx.x - step : threadIdx.x, line);
}
template <class T>
T __shfl_down_sync(unsigned mask, T value, unsigned step, HERE) {
    return __shfl_sync(mask, value, threadIdx.x % 32 + step < 32 ? threadIdx.x + step : threadIdx.x, line);
}
inline unsigned __ballot_sync(unsigned mask, int vote, HERE) {
    const uint64_t* votes = emulator::exchange(mask, vote != 0, line);
    unsigned lanes = 0;
    for (int lane = 0; lane < 32; ++lane) lanes |= (unsigned)votes[lane] << lane;
    return lanes;
}
inline int __any_sync(unsigned mask, int vote, HERE) { return __ballot_sync(mask, vote, line) != 0; }

// Both arguments must have one type, which makes a silently narrowed index a compile error.
template <class T> T min(T x, T y) { return y < x ? y : x; }
template <class T> T max(T x, T y) { return y > x ? y : x; }
inline unsigned long long atomicAdd(unsigned long long* at, unsigned long long value) { return std::exchange(*at, *at + value); }
inline double __longlong_as_double(long long value) { return emulator::bits<double>(value); }
inline unsigned long long atomicMax(unsigned long long* at, unsigned long long value) { return std::exchange(*at, max(*at, value)); }
inline int __ffs(unsigned value) { return __builtin_ffs(value); }
inline int __popc(unsigned value) { return __builtin_popcount(value); }
inline float __int_as_float(int value) { return emulator::bits<float>(value); }
inline int __float_as_int(float value) { return emulator::bits<int>(value); }
inline long long __double_as_longlong(double value) { return emulator::bits<long long>(value); }
inline int __float2int_rd(float value) { return isnan(value) ? 0 : (int)fmax(fmin(floor((double)value), 2147483647.0), -2147483648.0); }
inline double __dmul_rn(double x, double y) { return x * y; }  // built without contraction
inline float rsqrtf(float value) { return 1 / sqrtf(value); }
// The library's own are calls, and the sweep makes one for every cell.
#define fmaxf(x, y) ([](float p, float q) { return q > p || p != p ? q : p; }(x, y))
#define fminf(x, y) ([](float p, float q) { return q < p || p != p ? q : p; }(x, y))
inline float2 make_float2(float x, float y) { return {x, y}; }
inline float4 make_float4(float x, float y, float z, float w) { return {x, y, z, w}; }
inline int2 make_int2(int x, int y) { return {x, y}; }

// CuPy builds with -ftz=true, which flushes float32 alone. That is not modelled: x86 would flush float64 too.
