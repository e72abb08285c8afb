// What lies around cuFFT in the S-transform, and in the published threshold.
#include "common.cuh"

// The input of a forward FFT that divides by the length. One thread takes one sample.
KERNEL to_complex(const real* signals, Pair* out, int length, Index count) {
    const Index at = thread_number();
    if (at < count) out[at] = Pair{signals[at] / length, 0};
}

// out[signal, row, m] = spectra[signal, (m + first_row + row) % length] * windows[row, m].
// One inverse FFT along m then gives the S-transform. One block takes one row of one signal.
// Windows too large to keep are null, and are then exp(-(decay * m / n)^2) out to reach * n.
KERNEL shift_window(const Pair* __restrict__ spectra, const real* __restrict__ windows,
                    Pair* __restrict__ out, int rows, int length, int first_row, real decay,
                    real reach) {
    const int row = blockIdx.x % rows, n = first_row + row;
    const Pair* spectrum = spectra + Index(blockIdx.x / rows) * length;
    Pair* target = out + Index(blockIdx.x) * length;
    for (int m = threadIdx.x; m < length; m += THREADS) {
        const real distance = min(m, length - m);
        real weight = 0;
        if (windows) weight = windows[Index(row) * length + m];
        else if (distance <= reach * n) weight = exp(-square(decay * distance / max(n, 1)));
        Pair value = {0, 0};  // Most of a low row's window is zero.
        if (weight != 0) value = spectrum[m < length - n ? m + n : m - (length - n)];
        target[m] = Pair{value.x * weight, value.y * weight};
    }
}

// Sets to NaN each column whose sample is not finite, given the transform's first row.
// One thread takes one sample, and touches the transform only at a gap.
KERNEL blank_columns(StridedPair* top, Index signal_stride, const bool* finite, int rows,
                     int length, Index count) {
    const Index at = thread_number();
    if (at >= count || finite[at]) return;
    Pair* column = top + at / length * signal_stride + at % length;
    for (Index row = 0; row < rows; ++row) column[row * length] = Pair{not_a_number(), 0};
}

// moments[signal, row] = the means over time of |S| and |S|^2. One block takes one row.
KERNEL row_moments(const Pair* __restrict__ transform, Pair* moments, int length) {
    const Pair* row = transform + Index(blockIdx.x) * length;
    Pair sums = {0, 0};
    for (int j = threadIdx.x; j < length; j += THREADS) {
        const real squared = power(row[j]);
        sums.x += sqrt(squared), sums.y += squared;
    }
    sums = {block_join(sums.x) / length, block_join(sums.y) / length};
    if (threadIdx.x == 0) moments[blockIdx.x] = sums;
}

// means[signal, row] = the mean over time of S, counting only what lies above the signal's
// mean|S| + deviations * std|S|. One block takes one row.
KERNEL masked_means(const Pair* __restrict__ transform, const Pair* __restrict__ moments,
                    Pair* means, int rows, int length, real deviations) {
    moments += Index(blockIdx.x / rows) * rows;
    const real mean = warp_total(rows, [&](int row) { return moments[row].x; }) / rows;
    const real energy = warp_total(rows, [&](int row) { return moments[row].y; }) / rows;
    const real limit = square(mean + deviations * sqrt(at_least(energy - mean * mean, 0)));
    const Pair* row = transform + Index(blockIdx.x) * length;
    Pair sums = {0, 0};
    for (int j = threadIdx.x; j < length; j += THREADS) {
        const Pair value = row[j];
        if (power(value) > limit) sums.x += value.x, sums.y += value.y;
    }
    sums = {block_join(sums.x) / length, block_join(sums.y) / length};
    if (threadIdx.x == 0) means[blockIdx.x] = sums;
}

// The input of a real inverse FFT: the band's coefficients times `gain`, and zeros around them.
// One thread takes one bin. Signals past the last one pad the batch.
KERNEL place_band(const Pair* coefficients, Pair* halves, real gain, int first_row, int rows,
                  int length, Index signals, Index count) {
    const Index at = thread_number(), bins = length / 2 + 1, signal = at / bins;
    if (at >= count) return;
    const int bin = at % bins, row = bin - first_row;
    Pair value = {0, 0};
    if (signal < signals && row >= 0 && row < rows) value = coefficients[signal * rows + row];
    if (bin == 0 || 2 * bin == length) value.y = 0;  // cuFFT requires these to be real.
    halves[at] = Pair{value.x * gain, value.y * gain};
}
