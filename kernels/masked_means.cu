#include "common.cuh"

// means[signal, row] = the mean over time of S, counting as zero each coefficient whose power is
// not above the signal's limit. One block takes one row.
extern "C" __global__ void masked_means(const Pair* __restrict__ transform,
                                        const real* __restrict__ limits,
                                        Pair* __restrict__ means, int rows, int length) {
    const Pair* row = transform + (long long)blockIdx.x * length;
    const real limit = limits[blockIdx.x / rows];
    Pair sum = {0, 0};
    for (int j = threadIdx.x; j < length; j += blockDim.x) {
        const Pair value = row[j];
        if (power(value) > limit) {
            sum.x += value.x;
            sum.y += value.y;
        }
    }
    sum = block_sum(sum);
    if (threadIdx.x == 0) means[blockIdx.x] = Pair{sum.x / length, sum.y / length};
}
