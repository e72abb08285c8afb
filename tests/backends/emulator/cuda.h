// Just enough of CUDA to run a kernel's own source on the CPU. Each thread is a fiber.
#include <ucontext.h>

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <vector>

#define __global__
#define __device__
#define __shared__ static __attribute__((section("cuda_shared")))

extern char __start_cuda_shared[] __attribute__((weak)), __stop_cuda_shared[] __attribute__((weak));

struct Index {
    unsigned x;
};
static Index threadIdx, blockIdx, blockDim;

namespace emulator {

enum State { READY, AT_BARRIER, DONE };
constexpr unsigned LANES = 32, MOST_THREADS = 1024, STACK = 32 * 1024;
static ucontext_t scheduler, fibers[MOST_THREADS];
static State states[MOST_THREADS];
static double offered[MOST_THREADS];
static std::function<void()> kernel;

static void pause(State state) {
    states[threadIdx.x] = state;
    swapcontext(&fibers[threadIdx.x], &scheduler);
}

static void start() {
    kernel();
    pause(DONE);
}

// A warp runs as far as it can before the next one starts, which is what shows a lost barrier.
static bool run_warp(unsigned warp) {
    bool waiting = false;
    for (bool ready = true; ready;) {
        ready = false;
        for (unsigned thread = warp * LANES; thread < (warp + 1) * LANES; ++thread) {
            if (states[thread] != READY) continue;
            threadIdx.x = thread;
            swapcontext(&scheduler, &fibers[thread]);
            ready |= states[thread] == READY;
            waiting |= states[thread] == AT_BARRIER;
        }
    }
    return waiting;
}

static void run_grid(unsigned blocks, unsigned threads, bool reversed) {
    if (blocks == 0 || threads == 0 || threads % LANES || threads > MOST_THREADS) abort();
    std::vector<char> stacks(threads * STACK);
    blockDim.x = threads;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
        // All ones is NaN, so a read before a write spoils the result.
        for (char* byte = __start_cuda_shared; byte != __stop_cuda_shared; ++byte) *byte = -1;
        for (unsigned thread = 0; thread < threads; ++thread) {
            getcontext(&fibers[thread]);
            fibers[thread].uc_stack = {&stacks[thread * STACK], 0, STACK};
            makecontext(&fibers[thread], start, 0);
            states[thread] = READY;
        }
        for (bool waiting = true; waiting;) {
            waiting = false;
            const unsigned warps = threads / LANES;
            for (unsigned n = 0; n < warps; ++n) waiting |= run_warp(reversed ? warps - 1 - n : n);
            for (unsigned thread = 0; thread < threads; ++thread)
                if (states[thread] == AT_BARRIER) states[thread] = READY;
        }
    }
}

}  // namespace emulator

static void __syncthreads() { emulator::pause(emulator::AT_BARRIER); }

template <class T>
static T __shfl_down_sync(unsigned, T value, int distance) {
    using namespace emulator;
    offered[threadIdx.x] = value;
    pause(READY);
    if (threadIdx.x % LANES + distance < LANES) value = offered[threadIdx.x + distance];
    pause(READY);
    return value;
}
