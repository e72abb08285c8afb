// The sums over time of evidence.py, and `project` and `pool` of spatial.py.
// Where an array has `sets` on its first axis, they are one for each frame, or one for all.
#include "common.cuh"
#include "bridge.cuh"

// One thread takes one moment of one row.
KERNEL split_bands(const real* values, const bool* alive, const real* slow_taps,
                   const real* fast_taps, real* slow, real* fast, real* live, int slow_count,
                   int fast_count, int ticks, int every, Index count) {
    const int moments = pieces(ticks, every);
    const Index at = thread_number(), start = at / moments * ticks;
    if (at >= count) return;
    const int tick = at % moments * every;
    live[at] = alive[start + tick];
    slow[at] = live[at] * stencil(values + start, ticks, tick, slow_taps, slow_count);
    fast[at] = live[at] * stencil(values + start, ticks, tick, fast_taps, fast_count);
}

// One block takes one row.
KERNEL sum_levels(const real* slow, const real* live, const real* scales, real* blocks, real* logs,
                  int moments) {
    slow += Index(blockIdx.x) * moments, live += Index(blockIdx.x) * moments;
    const int count = pieces(moments, BLOCK);
    const auto mean_square = [&](const real* row, int block) {
        const int first = block * BLOCK;
        return sum(min(BLOCK, moments - first), [&](int m) { return square(row[first + m]); }) / BLOCK;
    };
    const auto weight = [&](int block) { return mean_square(live, block); };
    const auto energy = [&](int block) { return mean_square(slow, block) / (weight(block) + real(1e-3)); };
    const real scale = scales[blockIdx.x], weights = block_total(count, weight);
    const real floor = real(1e-4) * block_total(count, energy) / count + real(1e-14);
    const real total = block_total(count, [&](int block) {
        return weight(block) * (log(energy(block) + floor) / 2 + log(scale > 0 ? scale : 1));
    });
    if (threadIdx.x) return;
    blocks[blockIdx.x] = scale > 0 ? weights : 0, logs[blockIdx.x] = scale > 0 ? total : 0;
}

// `gains_of`, or with no levels each scale over the frame's largest. One block takes one frame.
KERNEL channel_gains(const real* scales, const real* blocks, const real* logs, real* gains,
                     int sets, int channels) {
    scales += Index(blockIdx.x) * channels, gains += Index(blockIdx.x) * channels;
    const Index set = Index(blockIdx.x % sets) * channels;
    const real top = warp_total(channels, [&](int c) { return scales[c]; }, Larger());
    block_each(channels, [&](int c) {
        if (!blocks) gains[c] = scales[c] / (top > 0 ? top : 1);
        else if (!(scales[c] > 0 && blocks[set + c] > 0)) gains[c] = 0;
        else gains[c] = exp(clip(log(scales[c]) - logs[set + c] / (blocks[set + c] + TINY), -20, 20));
    });
}

// One thread takes one block of moments of one frame, and keeps half of its Gram matrix.
KERNEL weigh_moments(const real* slow, const real* live, const real* gains, real* weights,
                     int channels, int moments, Index count) {
    const Index at = thread_number(), frame = at / pieces(moments, BLOCK);
    if (at >= count) return;
    const int first = at % pieces(moments, BLOCK) * BLOCK, size = BLOCK * channels;
    real gram[BLOCK][BLOCK] = {}, present[BLOCK] = {}, lone = 0, energy = 0, aligned = 0;
    for (Index row = frame * channels; row < (frame + 1) * channels; ++row) {
        real values[BLOCK] = {}, own = 0;
#pragma unroll
        for (int i = 0; i < BLOCK; ++i) {
            if (first + i >= moments) continue;
            values[i] = clip(slow[row * moments + first + i] * gains[row], -10000, 10000);
            present[i] = at_least(present[i], live[row * moments + first + i]);
            own += square(values[i]);
#pragma unroll
            for (int j = 0; j <= i; ++j) gram[i][j] += values[i] * values[j];
        }
        energy += own / size, lone += square(own / size);
    }
#pragma unroll
    for (int i = 0; i < BLOCK; ++i)
#pragma unroll
        for (int j = 0; j <= i; ++j) aligned += (i == j ? 1 : 2) * square(gram[i][j] / size);
    const real scatter = energy - sqrt(aligned + TINY);
    lone = channels >= 8 ? at_least(sqrt(lone + TINY) - real(0.8) * energy, 0) : 0;
    const real doubt = energy / LOUD + square(scatter / SCATTERED) + square(lone / LONE);
    const real weight = scatter < SHAKEN ? 1 / (1 + doubt) : 0;
#pragma unroll
    for (int i = 0; i < BLOCK; ++i)
        if (first + i < moments) weights[frame * moments + first + i] = weight * present[i];
}

// out[frame, i, j] = the weighted sum over moments of left[i] times right[j], or times its square,
// and times such gains as are given. One block takes a square of SIDE by SIDE sums.
KERNEL weighted_products(const real* left, const real* right, const real* weights,
                         const real* left_gains, const real* right_gains, real* out, int rows,
                         int columns, int moments, bool squared) {
    __shared__ real lefts[SIDE][WARP + 1], rights[SIDE][WARP + 1];  // The odd width spreads banks.
    const int across = pieces(columns, SIDE), tiles = pieces(rows, SIDE) * across;
    const Index frame = blockIdx.x / tiles;
    const int top = blockIdx.x % tiles / across * SIDE, side = blockIdx.x % across * SIDE;
    const int i = threadIdx.x / SIDE, j = threadIdx.x % SIDE;
    real total = 0;
    for (int first = 0; first < moments; first += WARP) {
        block_each(SIDE * WARP, [&](int at) {
            const int k = at / WARP, m = first + at % WARP;
            real a = 0, b = 0;
            if (m < moments && top + k < rows)
                a = left[(frame * rows + top + k) * moments + m] * weights[frame * moments + m];
            if (m < moments && side + k < columns) b = right[(frame * columns + side + k) * moments + m];
            lefts[k][at % WARP] = a, rights[k][at % WARP] = squared ? b * b : b;
        });
        total += sum(WARP, [&](int m) { return lefts[i][m] * rights[j][m]; });
    }
    if (top + i >= rows || side + j >= columns) return;
    if (left_gains) total *= left_gains[frame * rows + top + i];
    if (right_gains) total *= right_gains[frame * columns + side + j];
    out[(frame * rows + top + i) * columns + side + j] = total;
}

// Sums (outer, terms, inner) over its middle axis. One thread takes one sum.
KERNEL sum_middle(const real* values, real* out, int terms, Index inner, Index count) {
    const Index at = thread_number();
    if (at >= count) return;
    values += at / inner * terms * inner + at % inner;
    out[at] = sum(terms, [&](int k) { return values[k * inner]; });
}

// Passes the channels through the filters. With `alive`, it also finds where most are live.
// One thread takes one time of one frame.
KERNEL project(const real* values, const bool* alive, const real* filters, const real* gains,
               real* signals, bool* live, int sets, int channels, int sources, int length,
               Index count) {
    const Index at = thread_number(), frame = at / length, time = at % length;
    if (at >= count) return;
    filters += frame % sets * channels * sources;
    real sums[MOST_SOURCES] = {}, votes[MOST_SOURCES] = {}, all[MOST_SOURCES] = {};
    for (int c = 0; c < channels; ++c) {
        const Index row = frame * channels + c;
        const real value = values[row * length + time] * gains[row];
        const bool counted = alive && alive[row * length + time];
#pragma unroll
        for (int s = 0; s < MOST_SOURCES; ++s) {
            const real weight = s < sources ? filters[c * sources + s] : 0;
            sums[s] += weight * value, all[s] += fabs(weight), votes[s] += counted ? fabs(weight) : 0;
        }
    }
#pragma unroll
    for (int s = 0; s < MOST_SOURCES; ++s) {
        if (s >= sources) continue;
        signals[(frame * sources + s) * length + time] = sums[s];
        if (alive) live[(frame * sources + s) * length + time] = votes[s] / (all[s] + TINY) > real(0.6);
    }
}

// In place. One block takes one source of one frame.
KERNEL silence(real* signals, bool* live, const real* weights, int sources, int ticks, int every) {
    signals += Index(blockIdx.x) * ticks, live += Index(blockIdx.x) * ticks;
    weights += Index(blockIdx.x / sources) * pieces(ticks, every);
    block_each(ticks, [&](int t) {
        if (weights[t / every] == 0) signals[t] = not_a_number(), live[t] = false;
    });
    block_bridge(signals, ticks);
}

// One block takes one source of one frame.
KERNEL rough_traces(const real* given, const real* weights, const real* nearby, real* activity,
                    real* shape, int taps, int sources, int moments) {
    given += Index(blockIdx.x) * moments, activity += Index(blockIdx.x) * moments;
    weights += Index(blockIdx.x / sources) * moments;
    const auto counted = [&](int m) { return real(weights[m] > 0); };
    const auto value = [&](int m) { return given[m] * counted(m); };
    const auto energy = [&](int m) {
        return sum(taps, [&](int k) { return nearby[k] * square(value(mirrored(m + k - taps / 2, moments))); });
    };
    const real floor = real(1e-4) * block_total(moments, energy) / moments + real(1e-14);
    const real logs = block_total(moments, [&](int m) { return log(energy(m) + floor) * counted(m); });
    const real usual = exp(logs / at_least(block_total(moments, counted), 1));
    const real left = block_total(moments, [&](int m) {
        const real rest = value(m) / (1 + square(energy(m) / (STANDS_OUT * usual)));
        activity[m] = value(m) - rest;
        return square(rest) * weights[m];
    });
    block_each(SHAPE_TERMS, [&](int k) { shape[Index(blockIdx.x) * SHAPE_TERMS + k] = k ? 0 : left; });
}

// One block takes one source of one frame.
KERNEL found_traces(const real* signals, const real* found, const real* weights, const real* taps,
                    real* activity, real* shape, int count, int sources, int ticks, int every) {
    const int moments = pieces(ticks, every);
    const real *sure = found + Index(blockIdx.x) * ticks, *wary = sure + Index(gridDim.x) * ticks;
    signals += Index(blockIdx.x) * ticks, activity += Index(blockIdx.x) * moments;
    weights += Index(blockIdx.x / sources) * moments;
    const auto rest = [&](int m) { return signals[m * every] - sure[m * every]; };
    const real mean = block_total(moments, rest) / moments;
    real sums[SHAPE_TERMS] = {};
    for (int m = threadIdx.x; m < moments; m += THREADS) {
        const auto slow = [&](const real* row) { return stencil(row, ticks, m * every, taps, count); };
        const real own = activity[m] = slow(sure), weight = weights[m];
        sums[0] += weight * square(slow(signals) - own);
        sums[1] += weight * own * slow(wary);
        sums[2] += weight * square(square(own));
        sums[3] += weight * square(sure[m * every]);
        sums[4] += weight * square(rest(m) - mean);
        sums[5] += weight * own * square(own);
    }
#pragma unroll
    for (int k = 0; k < SHAPE_TERMS; ++k) {
        const real total = block_join(sums[k]);
        if (threadIdx.x == 0) shape[Index(blockIdx.x) * SHAPE_TERMS + k] = total;
    }
}
