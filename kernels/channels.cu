// The operations of backends/channels.py, on (frames, channels, samples).
// Where an array has `sets` on its first axis, they are one for each frame, or one for all.
#include "common.cuh"

// One thread takes one decimated sample. `taps` are those of `spline_taps`.
KERNEL decimate_finite(const strided* __restrict__ signals, Index frame_stride,
                       Index channel_stride, const real* __restrict__ taps, real* out,
                       real least_weight, int channels, int samples, int factor, int length,
                       Index count) {
    const Index at = thread_number(), number = at / length;
    if (at >= count) return;
    const real* row = signals + number / channels * frame_stride + number % channels * channel_stride;
    const int place = at % length;
    const real origin = isfinite(row[0]) ? row[0] : 0;  // It keeps a large offset out of the sums.
    real total = 0, present = 0, all = 0;
    for (int part = 0; part < 4; ++part)
        for (int phase = 0, i = (place - 2 + part) * factor; phase < factor; ++phase, ++i) {
            if (i < 0 || i >= samples) continue;
            const real weight = taps[(3 - part) * factor + phase], value = row[i];
            all += weight;
            if (isfinite(value)) present += weight, total += weight * (value - origin);
        }
    out[at] = present < least_weight * all ? not_a_number() : origin + total / present;
}

// One thread takes one sample of one frame, for GROUP rows of the result.
KERNEL mix(const real* __restrict__ matrices, const real* __restrict__ signals, real* out, int sets,
           int rows, int channels, int samples, Index count) {
    const Index at = thread_number(), groups = pieces(rows, GROUP), frame = at / samples / groups;
    if (at >= count) return;
    const int first = at / samples % groups * GROUP, sample = at % samples;
    matrices += (frame % sets * rows + first) * channels;
    real sums[GROUP] = {};
    for (int c = 0; c < channels; ++c) {
        const real value = signals[(frame * channels + c) * samples + sample];
#pragma unroll
        for (int r = 0; r < GROUP; ++r)
            if (first + r < rows) sums[r] += matrices[r * channels + c] * value;
    }
#pragma unroll
    for (int r = 0; r < GROUP; ++r)
        if (first + r < rows) out[(frame * rows + first + r) * samples + sample] = sums[r];
}

// One warp takes a square of SIDE by SIDE sums, and its lanes share out the samples.
KERNEL weighted_products(const real* left, const real* right, const real* weights, real* out,
                         int rows, int columns, int samples, Index count) {
    const int across = pieces(columns, SIDE), tiles = pieces(rows, SIDE) * across;
    const Index tile = min(thread_number() / WARP, count - 1), frame = tile / tiles;
    const int top = tile % tiles / across * SIDE, side = tile % across * SIDE;
    real sums[SIDE * SIDE] = {};
#pragma unroll 4
    for (int n = threadIdx.x % WARP; n < samples; n += WARP)
#pragma unroll
        for (int k = 0; k < SIDE * SIDE; ++k) {
            const int i = min(top + k / SIDE, rows - 1), j = min(side + k % SIDE, columns - 1);
            sums[k] += left[(frame * rows + i) * samples + n] * weights[frame * samples + n] *
                       right[(frame * columns + j) * samples + n];
        }
    const bool writes = threadIdx.x % WARP == 0 && thread_number() / WARP < count;
#pragma unroll
    for (int k = 0; k < SIDE * SIDE; ++k) {
        const int i = top + k / SIDE, j = side + k % SIDE;
        const real total = across_lanes(sums[k], Add());
        if (writes && i < rows && j < columns) out[(frame * rows + i) * columns + j] = total;
    }
}

// One warp takes one block of samples. Its lanes share out the channels, and then the pairs of
// samples, whose Gram matrix has the same norm as that of the channels.
KERNEL block_gram_norms(const real* signals, real* out, real limit, int channels, int samples,
                        int size, Index count) {
    const Index block = min(thread_number() / WARP, count - 1), blocks = pieces(samples, size);
    const int first = block % blocks * size, used = min(size, samples - first);
    signals += block / blocks * channels * samples + first;
    const auto value = [&](int c, int n) { return clip(signals[Index(c) * samples + n], -limit, limit); };
    real trace = 0, norm = 0, diagonal = 0;
    for (int c = threadIdx.x % WARP; c < channels; c += WARP) {
        const real own = sum(used, [&](int n) { return square(value(c, n)); });
        trace += own, diagonal += square(own);
    }
    for (int pair = threadIdx.x % WARP; pair < used * used; pair += WARP)
        norm += square(sum(channels, [&](int c) { return value(c, pair / used) * value(c, pair % used); }));
    trace = across_lanes(trace, Add()), norm = across_lanes(norm, Add());
    diagonal = across_lanes(diagonal, Add());
    if (threadIdx.x % WARP || thread_number() / WARP >= count) return;
    out[block] = trace, out[count + block] = norm, out[2 * count + block] = diagonal;
}

// One sample of the B-spline with these coefficients.
HELPER real spline(const real* coefficients, int length, const real* taps, int factor, int sample) {
    if (factor == 1) return coefficients[sample];
    return sum(4, [&](int tap) {
        const int at = abs(sample / factor + tap - 1);
        return taps[tap * factor + sample % factor] * coefficients[at < length ? at : length - 2];
    });
}

// One thread takes one sample of one frame through SHARE channels, for which it interpolates each
// of at most GROUP sources once. `envelope` may be null.
KERNEL back_project(const strided* __restrict__ signals, Index frame_stride, Index channel_stride,
                    const real* __restrict__ maps, const real* __restrict__ coefficients,
                    const real* __restrict__ envelope, const real* __restrict__ taps,
                    strided* __restrict__ out, Index out_stride, bool subtract, int sets,
                    int channels, int sources, int length, int factor, int first, int samples,
                    Index count) {
    const Index at = thread_number(), shares = pieces(channels, SHARE), frame = at / samples / shares;
    if (at >= count) return;
    const int sample = first + at % samples, top = at / samples % shares * SHARE;
    real heights[GROUP];
#pragma unroll
    for (int s = 0; s < GROUP; ++s) {
        const real* own = coefficients + (frame * sources + s) * length;
        heights[s] = s < sources ? spline(own, length, taps, factor, sample) : 0;
    }
    maps += frame % sets * channels * sources;
    for (int c = top; c < min(top + SHARE, channels); ++c) {
        const Index row = frame * channels + c;
        real mixed = 0;
#pragma unroll
        for (int s = 0; s < GROUP; ++s)
            if (s < sources) mixed += maps[c * sources + s] * heights[s];
        if (envelope) mixed *= spline(envelope + row * length, length, taps, factor, sample);
        const real value = signals[frame * frame_stride + c * channel_stride + sample];
        if (!isfinite(value)) mixed = 0;
        out[row * out_stride + sample - first] = subtract ? value - mixed : mixed;
    }
}
