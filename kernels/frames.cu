// Brings frames of any unit and offset to order one, and artifacts back.
#include "common.cuh"
#include "gaps.cuh"

static __device__ void block_copy_filled(const real* from, real* row, bool* finite, int length) {
    block_each(length, [&](int i) { finite[i] = isfinite(row[i] = from[i]); });
    block_fill_gaps(row, length);
}

// Backend.fill_gaps. One block takes one row.
KERNEL fill_gaps(const real* signals, real* filled, bool* finite, int length) {
    const Index at = Index(blockIdx.x) * length;
    block_copy_filled(signals + at, filled + at, finite + at, length);
}

// Backend.frames. One block takes one frame.
KERNEL standardise(const strided* signals, Index item_stride, Index channel_stride, real* values,
                   real* offsets, real* scales, bool* finite, int frames, int hop, int channels,
                   int length) {
    const Index frame = blockIdx.x;
    signals += frame / frames * item_stride + frame % frames * hop;
    values += frame * channels * length, finite += frame * channels * length;
    real scale = 0;
    for (Index c = 0; c < channels; ++c) {
        real* row = values + c * length;
        block_copy_filled(signals + c * channel_stride, row, finite + c * length, length);
        const auto distance = [&](int i) { return fabs(row[i] - row[0]); };
        scale = at_least(scale, block_total(length, distance, Larger()));
    }
    const real divisor = scale > 0 ? scale : 1;
    for (Index c = 0; c < channels; ++c) {
        real* row = values + c * length;
        const real first = row[0];
        const real mean = block_total(length, [&](int i) { return row[i] - first; }) / length;
        block_each(length, [&](int i) { row[i] = (row[i] - first - mean) / divisor; });
        if (threadIdx.x == 0) offsets[frame * channels + c] = (first + mean) / divisor;
    }
    if (threadIdx.x == 0) scales[frame] = scale;
}

// Backend.restore. One thread takes one sample, of which a frame has `size`.
KERNEL restore(const real* artifact, const real* scales, const bool* finite, real* out, Index size,
               Index count) {
    const Index at = thread_number();
    if (at < count) out[at] = finite[at] ? artifact[at] * scales[at / size] : 0;
}
