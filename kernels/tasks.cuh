// Lets one launch spread the successive phases of a few long rows over many blocks.
//
// Blocks take tasks in the order in which they start, and a task waits only for earlier ones. Those
// are running or done, so no wait can last for ever, however the blocks are scheduled.
// See backends/cupy/tasks.py for the table. `progress` counts the tasks that were taken, and then
// those that each row has finished. Without it, a block is its row's only task.

struct Task {
    int row, first, stop, part, parts;
};

static __device__ Task block_take_task(const Index* tasks, int* progress, int rows) {
    __shared__ int ticket;
    if (threadIdx.x == 0) {
        ticket = progress ? atomicAdd(progress, 1) : int(blockIdx.x);
        if (progress) {
            const int needed = tasks[ticket / rows * TASK_FIELDS + 4];
            while (atomicAdd(progress + 1 + ticket % rows, 0) < needed) {}
            __threadfence();
        }
    }
    __syncthreads();
    const Index* own = tasks + ticket / rows * TASK_FIELDS;
    return {ticket % rows, int(own[0]), int(own[1]), int(own[2]), int(own[3])};
}

HELPER void block_finish_task(const Task& task, int* progress) {
    if (!progress) return;
    __syncthreads();
    if (threadIdx.x == 0) {
        __threadfence();
        atomicAdd(progress + 1 + task.row, 1);
    }
}

// Runs this task's share of step(0) to step(count - 1).
template <class Step> HELPER void own_share(const Task& task, int count, Step step) {
#pragma unroll 1
    for (int i = task.part * THREADS + threadIdx.x; i < count; i += task.parts * THREADS) step(i);
}
