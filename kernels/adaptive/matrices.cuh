// The small matrices of one montage, which one block works on. All square ones are symmetric, so
// they are read down their columns, where neighbouring threads read neighbouring values.

// The fields of filters.Montage.
struct Montage {
    const real *slow, *fast, *sizes, *trust;
    real moments;
    int channels;

    __device__ real variance(int c) const { return slow[c * (channels + 1)]; }
};

HELPER Montage own_montage(const real* slow, const real* fast, const real* moments,
                           const real* sizes, const real* trust, int channels) {
    const Index row = Index(blockIdx.x) * channels;
    return {slow + row * channels, fast + row * channels, sizes + row, trust + row,
            moments[blockIdx.x], channels};
}

// The fields of evidence.Matches that regression needs.
struct Matches {
    const real *cross, *own, *shape;
    int sources;

    __device__ real energy(int s) const { return own[s * (sources + 1)]; }
};

HELPER Matches own_matches(const real* cross, const real* own, const real* shape, int channels,
                           int sources) {
    const Index row = Index(blockIdx.x) * sources;
    return {cross + row * channels, own + row * sources, shape + row * SHAPE_TERMS, sources};
}

// Hands out a block's scratch space.
struct Scratch {
    real* next;

    __device__ real* take(int count) { return (next += count) - count; }
};

// Inverts a positive definite matrix in place, by Gauss-Jordan. `spare` holds 2 n values.
SHARED_HELPER void block_invert(real* matrix, int n, real* spare) {
    real *column = spare, *row = spare + n;
    for (int k = 0; k < n; ++k) {
        block_each(n, [&](int i) {
            column[i] = matrix[i * n + k];
            row[i] = (i == k ? 1 : matrix[k * n + i]) / matrix[k * n + k];
        });
        block_fill(matrix, n, n, [&](int i, int j) {
            return i == k ? row[j] : (j == k ? 0 : matrix[i * n + j]) - column[i] * row[j];
        });
    }
}

// out = left right, for (rows, inner) and (inner, columns).
SHARED_HELPER void block_product(real* out, const real* left, const real* right, int rows, int inner,
                          int columns) {
    block_fill(out, rows, columns, [&](int i, int j) {
        return sum(inner, [&](int k) { return left[i * inner + k] * right[k * columns + j]; });
    });
}

HELPER void block_apply(real* out, const real* matrix, const real* vector, int n) {
    block_product(out, vector, matrix, 1, n, n);
}

template <class Vector> HELPER real warp_quadratic(const real* matrix, int n, Vector vector) {
    return warp_total(n, [&](int i) {
        return vector(i) * sum(n, [&](int k) { return matrix[k * n + i] * vector(k); });
    });
}

// One entry of `normal_matrix`.
HELPER real normal_entry(const Montage& montage, const Matches& matches, int i, int j) {
    const real ridge = RIDGE * matches.shape[i * SHAPE_TERMS]
                       + real(1e-4) * (matches.energy(i) + montage.moments);
    return matches.own[i * matches.sources + j] + (i == j ? ridge : 0);
}

// The covariance that maps explain, as in `residual`. `spare` is of the maps' size.
HELPER void block_explained(real* out, const Montage& montage, const Matches& matches,
                            const real* maps, real* spare) {
    const int n = montage.channels, sources = matches.sources;
    block_product(spare, maps, matches.own, n, sources, sources);
    block_fill(out, n, n, [&](int i, int j) {
        if (!(montage.trust[i] > 0 && montage.trust[j] > 0)) return real(0);
        return sum(sources, [&](int s) { return spare[i * sources + s] * maps[j * sources + s]; })
               / montage.moments;
    });
}
