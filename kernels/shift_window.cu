#include "common.cuh"

// out[signal, row, m] = spectra[signal, (m + first_row + row) % length] * windows[row, m].
// One inverse FFT along m then gives the S-transform. One block takes one row of one signal.
extern "C" __global__ void shift_window(const Pair* __restrict__ spectra,
                                        const real* __restrict__ windows,
                                        Pair* __restrict__ out,
                                        int rows, int length, int first_row) {
    const int row = blockIdx.x % rows;
    const Pair* spectrum = spectra + (long long)(blockIdx.x / rows) * length;
    const real* window = windows + (long long)row * length;
    Pair* target = out + (long long)blockIdx.x * length;

    for (int m = threadIdx.x; m < length; m += blockDim.x) {
        long long bin = (long long)m + first_row + row;
        if (bin >= length) bin -= length;
        const real weight = window[m];
        Pair value = {0, 0};
        if (weight != 0) value = spectrum[bin];  // Most of a low row's window is zero.
        target[m] = Pair{value.x * weight, value.y * weight};
    }
}
