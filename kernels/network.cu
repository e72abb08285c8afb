// Follows a plan of backends/network_plan.py. Thread blocks take a signal's tasks.
#include "common.cuh"
#include "tasks.cuh"

// A thread keeps ROWS positions by TILE columns in registers.
// The network's `input` has its features `apart`.
template <int ROWS>
HELPER void convolve_tile(const Index* step, const real* __restrict__ parameters, int top, int left,
                          const real* input, Index apart, real* data) {
    const int inputs = step[INPUTS], columns = step[COLUMNS], length = step[LENGTH];
    const int pitch = step[SOURCE] < 0 ? 1 : inputs, stride = step[STRIDE];
    const real* source = step[SOURCE] < 0 ? input : data + step[SOURCE];
    const real* bias = parameters + step[PARAMETERS] + left;
    if (step[SOURCE] >= 0) apart = 1;
    real sums[ROWS][TILE] = {};
    for (int tap = 0; tap < step[KERNEL_SIZE]; ++tap) {
        const int first = step[START] + top * stride + tap;
        for (int k = 0; k < inputs; ++k) {
            const real* weights = bias + (1 + tap * inputs + k) * columns;
#pragma unroll
            for (int i = 0; i < ROWS; ++i) {
                const int at = first + i * stride;
                const real value = at >= 0 && at < length ? source[at * pitch + k * apart] : 0;
#pragma unroll
                for (int j = 0; j < TILE; ++j) sums[i][j] += value * weights[j];
            }
        }
    }
#pragma unroll
    for (int i = 0; i < ROWS; ++i)
#pragma unroll
        for (int j = 0; j < TILE; ++j) {
            if (top + i >= step[COUNT]) continue;
            const Index at = (top + i) * step[TARGET_PITCH] + left + j;
            const real value = sums[i][j] + bias[j] + (step[SKIP] < 0 ? 0 : data[step[SKIP] + at]);
            data[step[TARGET] + at] = step[RELU] ? at_least(value, 0) : value;
        }
}

HELPER real smoothed(const Index* step, const real* parameters, int at, const real* data) {
    const int columns = step[COLUMNS], start = step[START] + at / columns, first = max(start, 0);
    const real* taps = parameters + step[PARAMETERS] + first - start;
    const real* source = data + step[SOURCE] + first * columns + at % columns;
    const int stop = min(step[LENGTH], start + step[KERNEL_SIZE]);
    return sum(stop - first, [&](int k) { return taps[k] * source[k * columns]; });
}

// `inputs` are (features, signals, samples), and `out` is (outputs, signals, positions).
KERNEL run_network(const real* inputs, const Index* steps, const real* parameters,
                   const Index* tasks, int* progress, real* scratch, real* out, int signals,
                   int samples, int count, Index size, int output, int pitch, int outputs,
                   int positions) {
    const Task task = block_take_task(tasks, progress, signals);
    const real* input = inputs + Index(task.row) * samples;
    const Index apart = Index(signals) * samples;
    real* data = scratch + task.row * size;
    for (int number = task.first; number < min(task.stop, count); ++number) {
        const Index* step = steps + number * FIELDS;
        const int across = step[COLUMNS] / TILE;
        if (!step[INPUTS])
            own_share(task, step[COUNT] * step[COLUMNS], [&](int at) {
                data[step[TARGET] + at] = smoothed(step, parameters, at, data);
            });
        else if (task.parts > 1)  // Threads are then plentiful.
            own_share(task, step[COUNT] * across, [&](int at) {
                convolve_tile<1>(step, parameters, at / across, at % across * TILE, input, apart, data);
            });
        else
            own_share(task, pieces(step[COUNT], TILE) * across, [&](int at) {
                convolve_tile<TILE>(step, parameters, at / across * TILE, at % across * TILE, input,
                                    apart, data);
            });
        __syncthreads();
    }
    if (task.stop > count)
        own_share(task, outputs * positions, [&](int at) {
            const int feature = at / positions, position = at % positions;
            const Index row = Index(feature) * signals + task.row;
            out[row * positions + position] = data[output + position * pitch + feature];
        });
    block_finish_task(task, progress);
}
