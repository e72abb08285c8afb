#include "common.cuh"

// moments[signal, row] = the means over time of |S| and |S|^2. One block takes one row.
extern "C" __global__ void row_moments(const Pair* __restrict__ transform,
                                       Pair* __restrict__ moments, int length) {
    const Pair* row = transform + (long long)blockIdx.x * length;
    Pair sums = {0, 0};
    for (int j = threadIdx.x; j < length; j += blockDim.x) {
        const real squared = power(row[j]);
        sums.x += root(squared);
        sums.y += squared;
    }
    sums = block_sum(sums);
    if (threadIdx.x == 0) moments[blockIdx.x] = Pair{sums.x / length, sums.y / length};
}

// limits[signal] = (mean|S| + deviations * std|S|)^2. One block takes one signal.
extern "C" __global__ void power_limits(const Pair* __restrict__ moments,
                                        real* __restrict__ limits, int rows, real deviations) {
    const Pair* own = moments + (long long)blockIdx.x * rows;
    Pair sums = {0, 0};
    for (int row = threadIdx.x; row < rows; row += blockDim.x) {
        sums.x += own[row].x;
        sums.y += own[row].y;
    }
    sums = block_sum(sums);
    if (threadIdx.x == 0) {
        const real mean = sums.x / rows;
        const real variance = sums.y / rows - mean * mean;
        const real limit = mean + deviations * root(variance > 0 ? variance : real(0));
        limits[blockIdx.x] = limit * limit;
    }
}
