// One signal's eye activity: estimator.py, with the network as program.py lays it out.
// One block takes one signal. `live` is null if every tick is.
#include "common.cuh"
#include "adaptive/squash.cuh"

struct Liveness {
    const bool* row;
    __device__ real operator()(int tick) const { return !row || row[tick]; }
};

HELPER Liveness own_liveness(const bool* live, int ticks) {
    return {live ? live + Index(blockIdx.x) * ticks : nullptr};
}

// The mean of value(i) over one group of `size` places, which past `length` are zero.
template <class Value> HELPER real group_mean(int group, int size, int length, Value value) {
    const int first = group * size;
    return sum(min(size, length - first), [&](int i) { return value(first + i); }) / size;
}

// `transform`: the filter bank. Rows are (ROW_COUNT, ticks), and `bank` is (ROW_COUNT, taps).
KERNEL sparse_rows(const real* signals, const bool* live, const real* basis, const real* bank,
                   real* rows, real* units, real* detrended, int ticks, int polynomials, int taps) {
    const Index start = Index(blockIdx.x) * ticks;
    const Liveness alive = own_liveness(live, ticks);
    signals += start, detrended += start, rows += ROW_COUNT * start;
    block_each(ticks, [&](int t) { detrended[t] = signals[t]; });
    for (const real* shape = basis; shape < basis + polynomials * ticks; shape += ticks) {
        const real amount = block_total(ticks, [&](int t) { return signals[t] * shape[t]; });
        block_each(ticks, [&](int t) { detrended[t] -= amount * shape[t]; });
    }
    block_each(ticks, [&](int t) {
        real sums[ROW_COUNT] = {};
        for (int lag = 0; lag <= taps / 2; ++lag) {
            real both = detrended[mirrored(t + lag, ticks)];
            if (lag) both += detrended[mirrored(t - lag, ticks)];
#pragma unroll
            for (int k = 0; k < ROW_COUNT; ++k) sums[k] += bank[k * taps + taps / 2 + lag] * both;
        }
#pragma unroll
        for (int k = 0; k < ROW_COUNT; ++k) rows[k * ticks + t] = sums[k] - (k ? sums[max(k - 1, 0)] : 0);
    });

    const auto row = [&](int k, int t) { return rows[k * ticks + t]; };
    const auto weight = [&](int span) { return group_mean(span, LEVEL_SPAN, ticks, alive); };
    const int spans = pieces(ticks, LEVEL_SPAN);
    real* powers = detrended;
    block_each(spans, [&](int span) {
        powers[span] = group_mean(span, LEVEL_SPAN, ticks, [&](int t) {
            return (square(row(2, t)) / 4 + square(row(3, t)) + square(row(4, t))) * alive(t);
        }) / (weight(span) + real(1e-3));
    });
    const real floor = real(1e-4) * block_total(spans, [&](int span) { return powers[span]; }) / spans;
    const real logs = block_total(spans, [&](int span) {
        return weight(span) * log(powers[span] + floor + TINY);
    });
    const real level = exp(logs / 2 / (block_total(spans, weight) + real(1e-9)));
    const real skew = block_total(ticks, [&](int t) {
        const real peak = (row(1, t) + row(2, t) + row(3, t)) / level * alive(t);
        return peak * peak * peak;
    });
    const real unit = skew < 0 ? -level : level;
    block_each(ROW_COUNT * ticks, [&](int at) { rows[at] /= unit; });
    if (threadIdx.x == 0) units[blockIdx.x] = unit;
}

// One line of the program. The weights wait in shared memory, and a thread keeps a square of
// TILE positions by TILE outputs in registers.
static __device__ void block_layer(const Index* layer, const real* packed, real* scratch) {
    __shared__ real weights[LARGEST_LAYER];
    const int inputs = layer[INPUTS], columns = layer[COLUMNS], rows = layer[ROWS];
    const int stride = layer[STRIDE], pitch = layer[PITCH], kind = layer[KIND];
    const real* source = scratch + layer[SOURCE];
    real* target = scratch + layer[TARGET];
    block_each((inputs + 1) * columns, [&](int at) { weights[at] = packed[layer[WEIGHTS] + at]; });
    block_each(pieces(rows, TILE) * (columns / TILE), [&](int tile) {
        const int top = tile / (columns / TILE) * TILE, left = tile % (columns / TILE) * TILE;
        real sums[TILE][TILE] = {};
        for (int k = 0; k < inputs; ++k)
#pragma unroll
            for (int i = 0; i < TILE; ++i) {
                const real value = source[min(top + i, rows - 1) * stride + k];
#pragma unroll
                for (int j = 0; j < TILE; ++j) sums[i][j] += value * weights[k * columns + left + j];
            }
#pragma unroll
        for (int i = 0; i < TILE; ++i)
#pragma unroll
            for (int j = 0; j < TILE; ++j) {
                if (top + i >= rows) continue;
                real& out = target[(top + i) * pitch + left + j];
                const real value = sums[i][j] + weights[inputs * columns + left + j];
                out = kind == PLAIN ? value : at_least(kind == ADD ? value + out : value, 0);
            }
    });
    block_each(MARGIN, [&](int at) { scratch[layer[BEGIN] - 1 - at] = scratch[layer[END] + at] = 0; });
}

// `_stretch`: the line through value(position), at one of `factor` times as many places.
template <class Value> HELPER real stretched(int place, int factor, int positions, Value value) {
    const int shifted = place + factor / 2, next = shifted / factor;
    const real before = value(max(next - 1, 0)), after = value(min(next, positions - 1));
    return before + (shifted % factor + real(0.5)) / factor * (after - before);
}

// `features`, the network and `compose`. Features and outputs share a place in the scratch space,
// which ends with three values for each block.
KERNEL eye_network(const real* rows, const real* units, const bool* live, const Index* layers,
                   const real* packed, const real* context, const real* smoothing, real* scratch,
                   real* found, real bias, int ticks, int place, int size) {
    const Liveness alive = own_liveness(live, ticks);
    const int steps = pieces(ticks, STEP), blocks = pieces(steps, 1 << DEPTH);
    rows += Index(blockIdx.x) * ROW_COUNT * ticks, scratch += Index(blockIdx.x) * size;
    const auto rows_sum = [&](int first, int count, int t) {
        return sum(count, [&](int k) { return rows[(first + k) * ticks + t]; });
    };
    real *features = scratch + place, *outputs = features;
    block_each(steps * STEP * FEATURES + 2 * MARGIN, [&](int at) { features[at - MARGIN] = 0; });
    block_fill(features, ticks, FEATURES, [&](int t, int k) {
        if (k == FEATURES - 1) return alive(t);
        const real value = k < ROW_COUNT ? rows_sum(k, 1, t)
                           : k == ROW_COUNT ? rows_sum(1, 3, t) : rows_sum(0, ROW_COUNT, t);
        return value / 2 / sqrt(1 + fabs(value) / 2) * alive(t);
    });
    for (const Index* layer = layers; layer < layers + LAYERS * (END + 1); layer += END + 1) {
        block_layer(layer, packed, scratch);
        real* values = scratch + layer[TARGET];
        if (layer[KIND] == SURROUND) block_each(blocks * WIDTH, [&](int at) {
            const int block = at / WIDTH, k = at % WIDTH;
            values[(2 * block + 1) * WIDTH + k] = sum(blocks, [&](int other) {
                return context[block * blocks + other] * values[2 * other * WIDTH + k];
            });
        });
    }

    constexpr int OFFSET = ROW_COUNT, QUIET = ROW_COUNT + 1, ODDS = OUTPUTS - 1;
    real *sums = scratch + size - 3 * blocks, *baseline = sums + 2 * blocks;
    block_fill(sums, 2, blocks, [&](int counting, int block) {
        return group_mean(block, 1 << DEPTH, steps, [&](int step) {
            return squash(outputs[step * OUTPUTS + QUIET]) * group_mean(step, STEP, ticks, [&](int t) {
                return alive(t) * (counting ? 1 : rows_sum(0, ROW_COUNT, t));
            });
        });
    });
    block_each(blocks, [&](int block) {
        const auto smoothed = [&](const real* row) {
            return sum(blocks, [&](int other) { return smoothing[block * blocks + other] * row[other]; });
        };
        baseline[block] = smoothed(sums) / (smoothed(sums + blocks) + BASELINE_PRIOR);
    });
    block_each(steps, [&](int step) {
        real* own = outputs + step * OUTPUTS;
        for (int k = 0; k < ROW_COUNT; ++k) own[k] = squash(own[k]);
        const real base = stretched(step, 1 << DEPTH, blocks, [&](int block) { return baseline[block]; });
        own[OFFSET] = own[0] * (2 * own[OFFSET] - base);
    });
    real *sure = found + Index(blockIdx.x) * ticks, *wary = sure + Index(gridDim.x) * ticks;
    block_each(ticks, [&](int t) {
        const auto fine = [&](int k) {
            return stretched(t, STEP, steps, [&](int step) { return outputs[step * OUTPUTS + k]; });
        };
        const real taken = sum(ROW_COUNT, [&](int k) { return fine(k) * rows[k * ticks + t]; });
        sure[t] = (taken + fine(OFFSET)) * units[blockIdx.x];
        wary[t] = sure[t] * share(fine(ODDS) + bias);
    });
}
