// The spatial filters of filters.py. One block takes one montage.
#include "common.cuh"
#include "adaptive/matrices.cuh"

// `_precision`, in place.
HELPER void block_precision(real* matrix, int n, real loading, real* spare) {
    block_each(n, [&](int c) {
        matrix[c * (n + 1)] += loading * at_least(matrix[c * (n + 1)], 0) + real(1e-4);
    });
    block_invert(matrix, n, spare);
}

// `leading`: power iteration with deflation, which uses up `wanted`. Filters lie `pitch` apart.
SHARED_HELPER void block_leading(real* filters, int pitch, int count, real* wanted, const real* precision,
                          int n, real* spare) {
    real *vector = spare, *pattern = spare + n;
    const auto dot = [&](const real* a, const real* b) {
        return warp_total(n, [&](int c) { return a[c] * b[c]; });
    };
    const auto divide = [&](real* values, real by) { block_each(n, [&](int c) { values[c] /= by; }); };
    for (int s = 0; s < count; ++s) {
        block_each(n, [&](int c) {
            pattern[c] = sum(n, [&](int k) { return precision[k * n + c] * wanted[k * n + c]; });
        });
        const auto merit = [&](int c) { return pattern[c]; };
        const real trace = warp_total(n, merit) + TINY, best = warp_total(n, merit, Larger());
        block_each(n, [&](int c) { vector[c] = merit(c) >= real(0.999) * best; });
        for (int step = 0; step < POWER_STEPS; ++step) {
            block_apply(pattern, wanted, vector, n);
            block_apply(vector, precision, pattern, n);
            divide(vector, trace);
            divide(vector, sqrt(dot(vector, vector) + TINY));
        }
        block_apply(pattern, wanted, vector, n);
        divide(pattern, sqrt(dot(pattern, pattern) + TINY));
        block_apply(vector, precision, pattern, n);
        divide(vector, sqrt(fabs(dot(vector, pattern)) + TINY));
        block_each(n, [&](int c) { filters[c * pitch + s] = vector[c]; });
        block_apply(pattern, wanted, vector, n);
        const real passed = dot(vector, pattern) + TINY;
        block_fill(wanted, n, n, [&](int i, int j) {
            return wanted[i * n + j] - DEFLATION * pattern[i] * pattern[j] / passed;
        });
    }
}

// `_describe`.
KERNEL describe_montage(const real* blocks, const real* logs, const real* slow_sums,
                        const real* fast_sums, const real* weights, real* slow, real* fast,
                        real* moments, real* unit, real* sizes, real* trust, real* scratch,
                        Index size, int n) {
    const Index row = Index(blockIdx.x) * n;
    blocks += row, logs += row, sizes += row, trust += row;
    slow_sums += row * n, fast_sums += row * n, slow += row * n, fast += row * n;
    Scratch space{scratch + blockIdx.x * size};
    real *precision = space.take(n * n), *spare = space.take(2 * n);
    const real least = STEADY * warp_total(n, [&](int c) { return blocks[c]; }) / n;
    const auto steady = [&](int c) { return real(blocks[c] > 0 && blocks[c] >= least); };
    const real count = at_least(warp_total(n, steady), 1), weight = weights[blockIdx.x] + real(1e-3);
    const auto level = [&](int c) { return logs[c] / (blocks[c] + TINY); };
    const real mean = warp_total(n, [&](int c) { return level(c) * steady(c); }) / count;
    const auto relative = [&](int c) { return blocks[c] > 0 ? clip(level(c) - mean, -12, 12) : 0; };
    block_each(n * n, [&](int at) {
        const real both = steady(at / n) * steady(at % n);
        precision[at] = slow[at] = slow_sums[at] * both / weight;
        fast[at] = fast_sums[at] * both / weight;
    });
    block_precision(precision, n, real(0.003), spare);
    const auto alone = [&](int c) { return 2 * relative(c) - log(precision[c * (n + 1)]); };
    const real usual = warp_total(n, [&](int c) { return alone(c) * steady(c); }) / count;
    block_each(n, [&](int c) {
        sizes[c] = exp(relative(c));
        trust[c] = steady(c) / (1 + square(exp(clip(alone(c) - usual, -12, 12)) / NOISY));
    });
    if (threadIdx.x == 0) moments[blockIdx.x] = weight, unit[blockIdx.x] = exp(mean);
}

KERNEL first_filters(const real* slow, const real* fast, const real* moments, const real* sizes,
                     const real* trust, const real* geometry, real* filters, real* scratch,
                     Index size, int n, int sources, bool aimed) {
    const Montage montage = own_montage(slow, fast, moments, sizes, trust, n);
    Scratch space{scratch + blockIdx.x * size};
    real *wanted = space.take(n * n), *precision = space.take(n * n), *spare = space.take(2 * n);
    filters += Index(blockIdx.x) * n * sources;
    const auto heard = [&](int c) { return montage.sizes[c] * montage.trust[c]; };
    const auto want_slow = [&] { block_each(n * n, [&](int at) { wanted[at] = montage.slow[at]; }); };
    want_slow();
    block_fill(precision, n, n, [&](int i, int j) { return i == j ? square(heard(i)) : 0; });
    block_leading(filters, sources, 1, wanted, precision, n, spare);
    if (aimed) {
        const auto reference = [&](int c) { return geometry[REFERENCE * n + c] * montage.trust[c]; };
        const real norm = warp_total(n, [&](int c) { return square(reference(c)); }) + real(1e-6);
        for (int s = 1; s < sources; ++s) {
            const real* field = geometry + (s == 1 ? UP : RIGHT) * n;
            const real common = warp_total(n, [&](int c) { return field[c] * reference(c); }) / norm;
            block_each(n, [&](int c) {
                filters[c * sources + s] = (field[c] - reference(c) * common) * heard(c);
            });
        }
    } else if (sources > 1) {
        want_slow();
        block_fill(precision, n, n, [&](int i, int j) {
            return montage.fast[i * n + j] + (i == j ? (1 - montage.trust[i]) * montage.variance(i) : 0);
        });
        block_precision(precision, n, real(0.02) + real(0.75) * n / montage.moments, spare);
        block_leading(filters + 1, sources, sources - 1, wanted, precision, n, spare);
    }
    for (int s = 0; s < sources; ++s) {
        const auto weight = [&](int c) { return filters[c * sources + s]; };
        const real length = warp_total(n, [&](int c) { return square(weight(c)); });
        const real norm = sqrt(warp_quadratic(montage.slow, n, weight) + real(1e-4) * length + TINY);
        block_each(n, [&](int c) { filters[c * sources + s] /= norm; });
    }
}

KERNEL sharper_filters(const real* slow, const real* fast, const real* moments, const real* sizes,
                       const real* trust, const real* cross, const real* own, const real* shape,
                       real* filters, real* scratch, Index size, int n, int sources) {
    const Montage montage = own_montage(slow, fast, moments, sizes, trust, n);
    const Matches matches = own_matches(cross, own, shape, n, sources);
    Scratch space{scratch + blockIdx.x * size};
    real *wanted = space.take(n * n), *noise = space.take(n * n), *maps = space.take(n * sources);
    real *inverse = space.take(sources * sources), *spare = space.next;
    block_fill(inverse, sources, sources, [&](int i, int j) { return normal_entry(montage, matches, i, j); });
    block_invert(inverse, sources, spare);
    block_product(maps, matches.cross, inverse, n, sources, sources);
    block_explained(wanted, montage, matches, maps, spare);
    block_each(n * n, [&](int at) {
        noise[at] = montage.slow[at] - wanted[at] + FAST_NOISE * montage.fast[at];
        if (at % (n + 1) == 0) noise[at] += real(1e-4) * montage.slow[at];
        wanted[at] += ANYWAY * montage.slow[at];
    });
    block_precision(noise, n, real(0.006) + n / (3 * montage.moments), spare);
    block_leading(filters + Index(blockIdx.x) * n * sources, sources, sources, wanted, noise, n, spare);
}
