// Shared by every kernel. Compile with -DREAL=float or -DREAL=double.
// NVRTC has no standard library, so nothing is included.
#ifndef GPUCLEAN_COMMON_CUH
#define GPUCLEAN_COMMON_CUH

#ifndef REAL
#define REAL float
#endif

typedef REAL real;

// Laid out as NumPy's complex types, and aligned so that it moves in one instruction.
struct alignas(2 * sizeof(real)) Pair {
    real x, y;
};

constexpr int WARP = 32;

static __device__ float root(float value) { return sqrtf(value); }
static __device__ double root(double value) { return sqrt(value); }

static __device__ real power(Pair value) { return value.x * value.x + value.y * value.y; }

static __device__ Pair warp_sum(Pair value) {
    for (int distance = WARP / 2; distance > 0; distance /= 2) {
        value.x += __shfl_down_sync(0xffffffffu, value.x, distance);
        value.y += __shfl_down_sync(0xffffffffu, value.y, distance);
    }
    return value;
}

// Thread 0 gets the block's sum. Every thread calls this once, and the block is whole warps.
// The order of additions is fixed, so results repeat exactly, as they would not with atomics.
static __device__ Pair block_sum(Pair value) {
    __shared__ Pair warp_sums[WARP];
    value = warp_sum(value);
    if (threadIdx.x % WARP == 0) warp_sums[threadIdx.x / WARP] = value;
    __syncthreads();
    if (threadIdx.x >= WARP) return value;
    return warp_sum(threadIdx.x < blockDim.x / WARP ? warp_sums[threadIdx.x] : Pair{0, 0});
}

#endif
