// Work on a row that goes from one end to the other. Each thread takes a run of it.

struct Run {
    int first, stop;
};

HELPER Run own_run(int length) {
    const Index size = pieces(length, THREADS), first = threadIdx.x * size;
    return {int(min(first, Index(length))), int(min(first + size, Index(length)))};
}

// Replaces what is not finite by straight lines, which are level at the ends.
static __device__ void block_fill_gaps(real* row, int length) {
    __shared__ int firsts[THREADS], lasts[THREADS];
    __syncthreads();
    if (block_total(length, [&](int i) { return real(!isfinite(row[i])); }) == 0) return;
    const Run run = own_run(length);
    int before = -1, beyond = -1;
    for (int i = run.first; i < run.stop; ++i)
        if (isfinite(row[i])) before = i, beyond = beyond < 0 ? i : beyond;
    firsts[threadIdx.x] = beyond, lasts[threadIdx.x] = before;
    __syncthreads();
    before = beyond = -1;
    for (int other = threadIdx.x - 1; other >= 0 && before < 0; --other) before = lasts[other];
    for (int other = threadIdx.x + 1; other < THREADS && beyond < 0; ++other) beyond = firsts[other];
    for (int i = run.first; i < run.stop;) {
        if (isfinite(row[i])) {
            before = i++;
            continue;
        }
        int end = i;
        while (end < run.stop && !isfinite(row[end])) ++end;
        const int after = end < run.stop ? end : beyond;
        const int from = before < 0 ? after : before, to = after < 0 ? before : after;
        const real left = from < 0 ? 0 : row[from], right = from < 0 ? 0 : row[to];
        for (; i < end; ++i) row[i] = left + real(i - from) / max(to - from, 1) * (right - left);
    }
    __syncthreads();
}
