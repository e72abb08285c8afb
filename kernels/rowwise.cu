// Follows a program of backends/rowwise/program.py. Thread blocks take a row's tasks.
#include "common.cuh"
#include "gaps.cuh"
#include "tasks.cuh"

HELPER real pointwise(int operation, real a, real b, real c) {
    switch (operation) {
        case ADD: return a + b;
        case SUBTRACT: return a - b;
        case MULTIPLY: return a * b;
        case DIVIDE: return a / b;
        case MULTIPLY_ADD: return a * b + c;
        case CLIP: return clip(a, b, c);
        case GREATER: return a > b;
        case SELECT: return a > 0 ? b : c;
        case ABSOLUTE: return fabs(a);
        case SQRT: return sqrt(a);
        case LOG: return log(a);
        default: return exp(a);
    }
}

// Sample i of an operation whose samples do not depend on each other.
// The row's own samples lie `apart`.
HELPER real gathered(const Index* fields, const real* row, Index apart, const real* table, int i) {
    const int length = fields[A_LENGTH], start = fields[START], step = fields[STEP];
    switch (fields[OPERATION]) {
        case SLICE: return row[(start + i * step) * apart];
        case UPSAMPLE:
            return sum(4, [&](int k) {
                return table[k * step + i % step] * row[max(0, min(start + i / step + k - 1, length - 1))];
            });
        case CORRELATE_MIRRORED:
            return sum(fields[TABLE_SIZE], [&](int k) {
                return table[k] * row[mirrored(i * step + k - start, length) * apart];
            });
        default:
            const int first = max(0, start - i * step);
            const int stop = min(int(fields[TABLE_SIZE]), length + start - i * step);
            return sum(stop - first, [&](int k) {
                return table[first + k] * row[(i * step + first + k - start) * apart];
            });
    }
}

static __device__ void block_cumulate(const real* row, real* out, int length) {
    __shared__ real sums[THREADS];
    const Run run = own_run(length);
    sums[threadIdx.x] = sum(run.stop - run.first, [&](int i) { return row[run.first + i]; });
    __syncthreads();
    real running = sum(threadIdx.x, [&](int other) { return sums[other]; });
    for (int i = run.first; i < run.stop; ++i) out[i] = running += row[i];
}

// Each value counts those that reach it, which for short rows is quicker than a sort.
HELPER real block_ranked(const real* row, int length, real rank) {
    const auto candidate = [&](int i) {
        return sum(length, [&](int other) { return real(row[other] >= row[i]); }) > rank ? row[i] : 0;
    };
    return block_total(length, candidate, Larger());
}

// `layouts` has each array's strides in bytes, between components, frames, rows and samples.
KERNEL follow_program(strided* array0, strided* array1, strided* array2, strided* array3,
                      strided* array4, strided* array5, strided* array6, strided* array7,
                      strided* array8, strided* array9, const Index* layouts,
                      const Index* instructions, const real* constants, const real* tables,
                      const Index* tasks, int* progress, real* scratch, int constant_count,
                      int all_rows, int rows, Index size) {
    __shared__ real* arrays[MOST_ARRAYS];
    if (threadIdx.x == 0) {
        arrays[0] = array0, arrays[1] = array1, arrays[2] = array2, arrays[3] = array3;
        arrays[4] = array4, arrays[5] = array5, arrays[6] = array6, arrays[7] = array7;
        arrays[8] = array8, arrays[9] = array9;
    }
    const Task task = block_take_task(tasks, progress, all_rows);
    scratch += task.row * size;
    if (task.first == 0) own_share(task, constant_count, [&](int i) { scratch[i] = constants[i]; });
    int unshared = 0;  // The length of rows in which each thread has read only its own samples.
    for (int number = max(task.first, 1); number < task.stop; ++number) {
        const Index* fields = instructions + (number - 1) * FIELDS;
        const int operation = fields[OPERATION], length = fields[LENGTH];
        const real *a = scratch + fields[A], *b = scratch + fields[B], *c = scratch + fields[C];
        real* out = scratch + fields[TARGET];
        if (operation >= SUM || length != unshared) __syncthreads();
        unshared = operation < SUM ? length : 0;
        if (operation < SUM) {
            const int a_mask = fields[A_MASK], b_mask = fields[B_MASK], c_mask = fields[C_MASK];
            own_share(task, length, [&](int i) {
                out[i] = pointwise(operation, a[i & a_mask], b[i & b_mask], c[i & c_mask]);
            });
            continue;
        }
        Index apart = 1;
        if (fields[ARRAY] >= 0) {
            const Index* strides = layouts + 4 * fields[ARRAY];
            const Index bytes = strides[0] * fields[COMPONENT] + strides[1] * (task.row / rows)
                                + strides[2] * (task.row % rows);
            real* given = arrays[fields[ARRAY]] + bytes / Index(sizeof(real));
            if (operation == STORE) out = given;
            else a = given, apart = strides[3] / Index(sizeof(real));
        }
        const real* table = tables + fields[TABLE];
        const auto value = [&](int i) { return a[i]; };
        if (operation <= RANKED) {
            const int whole = fields[A_LENGTH];
            const real result = operation == SUM   ? block_total(whole, value)
                                : operation == MAX ? block_total(whole, value, Larger())
                                                   : block_ranked(a, whole, *b);
            if (threadIdx.x == 0) *out = result;
        } else if (operation == CUMULATE) {
            block_cumulate(a, out, length);
        } else if (operation == STORE || operation == FILL_GAPS || operation == DETREND) {
            own_share(task, length, [&](int i) { out[i] = a[i]; });
            if (operation == FILL_GAPS) block_fill_gaps(out, length);
            for (const real* shape = table; shape < table + fields[TABLE_SIZE]; shape += length) {
                const real amount = block_total(length, [&](int i) { return a[i] * shape[i]; });
                for (int i = threadIdx.x; i < length; i += THREADS) out[i] -= amount * shape[i];
            }
        } else {
            own_share(task, length, [&](int i) { out[i] = gathered(fields, a, apart, table, i); });
        }
    }
    block_finish_task(task, progress);
}
