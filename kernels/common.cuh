// Shared by every kernel. Compile with -DREAL=float or -DREAL=double.
// NVRTC has no standard library, so nothing is included.
//
// A block has THREADS threads, and all of them call the helpers whose names begin with "block".
// Loops are unrolled little, since a user waits for the compiler on the first call.
// Sums take a fixed order, so results repeat exactly, as they would not with atomics.

typedef REAL real;
typedef long long Index;
// An array whose rows lie apart by strides that are passed beside it. All others are contiguous.
typedef real strided;

// Laid out as NumPy's complex types, and aligned so that it moves in one instruction.
struct alignas(2 * sizeof(real)) Pair {
    real x, y;
};
typedef Pair StridedPair;

#define KERNEL extern "C" __global__ __launch_bounds__(THREADS, 1) void
#define HELPER static __device__ __forceinline__

constexpr int WARP = 32;

HELPER real not_a_number() { return __int_as_float(0x7fc00000); }
HELPER real square(real value) { return value * value; }
HELPER real power(Pair value) { return value.x * value.x + value.y * value.y; }
HELPER real at_least(real value, real low) { return value < low ? low : value; }
HELPER real clip(real value, real low, real high) {
    return value > high ? high : at_least(value, low);
}
HELPER int pieces(int count, int size) { return (count + size - 1) / size; }
HELPER Index thread_number() { return Index(blockIdx.x) * THREADS + threadIdx.x; }

// The index in a row whose ends are mirrored, as often as it takes.
HELPER int mirrored(int index, int length) {
    if (index < 0) index = -1 - index;
    if (index < length) return index;
    index %= 2 * length;
    return index < length ? index : 2 * length - 1 - index;
}

// One thread's sum of term(0) to term(count - 1).
template <class Term> HELPER real sum(int count, Term term) {
    real total = 0;
#pragma unroll 4
    for (int i = 0; i < count; ++i) total += term(i);
    return total;
}

struct Add {
    __device__ real neutral() const { return 0; }
    __device__ real operator()(real a, real b) const { return a + b; }
};
struct Larger {  // As in NumPy, a NaN wins.
    __device__ real neutral() const { return log(real(0)); }
    __device__ real operator()(real a, real b) const { return a < b || b != b ? b : a; }
};

template <class Join> HELPER real across_lanes(real value, Join join) {
    for (int distance = WARP / 2; distance > 0; distance /= 2)
        value = join(value, __shfl_xor_sync(0xffffffffu, value, distance));
    return value;
}

// Every lane gets the sum. It needs no barrier, so short sums are best done by each warp anew.
template <class Term> HELPER real warp_total(int count, Term term) {
    real total = 0;
#pragma unroll 1
    for (int i = threadIdx.x % WARP; i < count; i += WARP) total += term(i);
    return across_lanes(total, Add());
}

static __device__ real* warp_slots() {
    __shared__ real slots[THREADS / WARP];
    return slots;
}

// Every thread gets the sum of all the threads' values.
template <class Join = Add> HELPER real block_join(real value, Join join = {}) {
    real* slots = warp_slots();
    value = across_lanes(value, join);
    __syncthreads();
    if (threadIdx.x % WARP == 0) slots[threadIdx.x / WARP] = value;
    __syncthreads();
    value = join.neutral();
    for (int warp = 0; warp < THREADS / WARP; ++warp) value = join(value, slots[warp]);
    return value;
}

template <class Term, class Join = Add> HELPER real block_total(int count, Term term, Join join = {}) {
    real total = join.neutral();
#pragma unroll 1
    for (int i = threadIdx.x; i < count; i += THREADS) total = join(total, term(i));
    return block_join(total, join);
}

// Runs step(0) to step(count - 1), after all earlier reads and before all later ones.
template <class Step> HELPER void block_each(int count, Step step) {
    __syncthreads();
#pragma unroll 1
    for (int i = threadIdx.x; i < count; i += THREADS) step(i);
    __syncthreads();
}
