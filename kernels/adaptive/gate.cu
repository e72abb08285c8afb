// Decides how far each source is the eyes': gate.py. One block takes one montage.
#include "common.cuh"
#include "adaptive/matrices.cuh"
#include "adaptive/squash.cuh"

SHARED_HELPER real ratio(real above, real below, real floor = real(1e-3)) {
    return real(0.3) * log(clip((above + TINY) / (below + TINY), 0, 1000000) + floor);
}

// `_fitted`. `out` may be `maps`.
HELPER void block_fitted(real* out, const real* maps, const real* basis, const real* weights,
                         int fields, int n, int sources, Scratch space) {
    real *inverse = space.take(fields * fields), *sums = space.take(fields * sources);
    real* amounts = space.take(fields * sources);
    block_fill(inverse, fields, fields, [&](int i, int j) {
        const real value = sum(n, [&](int c) { return basis[i * n + c] * weights[c] * basis[j * n + c]; });
        return i == j ? value + real(1e-3) * value + real(1e-4) : value;
    });
    block_invert(inverse, fields, space.next);
    block_fill(sums, fields, sources, [&](int i, int s) {
        return sum(n, [&](int c) { return basis[i * n + c] * weights[c] * maps[c * sources + s]; });
    });
    block_product(amounts, inverse, sums, fields, fields, sources);
    block_fill(out, n, sources, [&](int c, int s) {
        return sum(fields, [&](int i) { return basis[i * n + c] * amounts[i * sources + s]; });
    });
}

// `examine`. At the end one warp takes one source.
KERNEL examine(const real* slow, const real* fast, const real* moments, const real* sizes,
               const real* trusts, const real* sums, const real* seen, const real* own,
               const real* shape, const real* geometry, real* cross, real* nearest, real* normal,
               real* clues, real* scratch, Index size, int n, int sources, real seconds) {
    const Montage montage = own_montage(slow, fast, moments, sizes, trusts, n);
    const Matches matches = own_matches(sums, own, shape, n, sources);
    const Index start = Index(blockIdx.x) * n * sources;
    seen += start, cross += start, nearest += start, normal += Index(blockIdx.x) * sources * sources;
    const real *trust = montage.trust, *placed = geometry + PLACED * n, *near = geometry + NEAR * n;
    Scratch space{scratch + blockIdx.x * size};
    real *noise = space.take(n * n), *inverse = space.take(sources * sources), *weights = space.take(n);
    real *relative = space.take(n * sources), *maps = space.take(n * sources);
    real *modelled = space.take(n * sources), *flat = space.take(n * sources);

    block_fill(normal, sources, sources, [&](int i, int j) {
        return inverse[i * sources + j] = normal_entry(montage, matches, i, j);
    });
    block_invert(inverse, sources, space.next);
    block_fill(cross, n, sources, [&](int c, int s) {
        const real coverage = (seen[c * sources + s] + real(1e-6)) / (matches.energy(s) + real(1e-6));
        return matches.cross[c * sources + s] / at_least(coverage, real(0.1)) * montage.sizes[c];
    });
    block_each(n, [&](int c) { weights[c] = placed[c] * trust[c]; });
    block_product(relative, matches.cross, inverse, n, sources, sources);
    block_product(maps, cross, inverse, n, sources, sources);
    block_fitted(nearest, cross, geometry, weights, PLACED, n, sources, space);
    block_product(modelled, nearest, inverse, n, sources, sources);
    block_fitted(flat, maps, geometry + REFERENCE * n, weights, 1, n, sources, space);
    block_explained(noise, montage, matches, relative, space.next);
    block_each(n * n, [&](int at) {
        noise[at] = montage.slow[at] - noise[at];
        if (at % (n + 1) == 0) noise[at] += real(1e-3) * montage.slow[at] + real(1e-4);
    });
    block_each(n * sources, [&](int at) {
        if (!(placed[at / sources] > 0)) nearest[at] = cross[at];
    });

    const int s = threadIdx.x / WARP;
    if (s >= sources) return;
#define TOTAL(term) warp_total(n, [&](int c) { return term; })
#define LARGEST(term) warp_total(n, [&](int c) { return term; }, Larger())
    const real count = TOTAL(trust[c]) + real(1e-3), known = TOTAL(weights[c]);
    const real length = sqrt(TOTAL(square(maps[c * sources + s]) * trust[c]) + TINY);
    const auto scaled = [&](const real* values, int c) { return values[c * sources + s] / length; };
    const auto unit = [&](int c) { return scaled(maps, c); };
    const auto energy = [&](int c) { return square(unit(c)) * trust[c]; };
    const real mean = TOTAL(unit(c) * trust[c]) / count;
    const auto varied = [&](int c) { return square(unit(c) - mean) * trust[c]; };
    const real misfit = TOTAL(square(unit(c) - scaled(modelled, c)) * weights[c]) + real(1e-6);
    const real spread = TOTAL(varied(c)) + real(1e-6);
    const auto far = [&](int c) { return weights[c] * square(square(1 - near[c])); };
    const real rear = TOTAL(unit(c) * far(c)) / (TOTAL(far(c)) + real(1e-3));
    const auto forward = [&](int c) { return square(unit(c) - rear) * weights[c]; };
    const real found = matches.energy(s), floored = found + real(1e-6);
    const auto strength = [&](int c) {
        return square(relative[c * sources + s]) * trust[c] * found / montage.moments
               / at_least(noise[c * (n + 1)], real(1e-4));
    };
    const auto heard = [&](int c) { return unit(c) * trust[c] * montage.sizes[c]; };
    const auto usual = [&](const real* matrix) {
        return TOTAL(matrix[c * (n + 1)] * trust[c] * square(montage.sizes[c])) / count;
    };
    const real* terms = matches.shape + s * SHAPE_TERMS;
    clues += (Index(blockIdx.x) * sources + s) * CLUES;
    const auto clue = [&](real value) {
        if (threadIdx.x % WARP == 0) *clues++ = value;
    };
    clue(ratio(found, terms[0]));
    clue(ratio(terms[3], terms[4]));
    clue(ratio(at_least(terms[1], 0), found, real(0.01)));
    clue(clip(terms[1] / floored, 0, 1));
    clue(ratio(terms[2] / floored, floored / montage.moments, 1));
    clue(ratio(terms[3], floored));
    clue(ratio(LARGEST(strength(c)), 1));
    clue(ratio(TOTAL(strength(c)), count));
    clue(ratio(warp_quadratic(noise, n, heard), usual(noise)));
    clue(ratio(warp_quadratic(montage.fast, n, heard), usual(montage.fast)));
    clue(LARGEST(energy(c)));
    clue(ratio(spread, 1));
    clue(ratio(TOTAL(square(varied(c))) * count, square(spread), 1));
    clue(3 * ratio(square(TOTAL(sqrt(varied(c) * trust[c] + real(1e-8)))), spread * count, real(0.01)));
    clue(ratio(misfit, TOTAL(square(unit(c) - scaled(flat, c)) * weights[c]) + real(1e-6)));
    clue(ratio(misfit, TOTAL(energy(c) * placed[c]) + real(1e-6)));
    clue(TOTAL(energy(c) * near[c]));
    clue(TOTAL(forward(c) * near[c]) / (TOTAL(forward(c)) + real(1e-3)));
    clue(TOTAL(energy(c) * geometry[HIGH * n + c]));
    clue(TOTAL(energy(c) * geometry[EOG * n + c]));
    clue(LARGEST(near[c] * trust[c]));
    clue(ratio(count, 8));
    clue(ratio(known + real(0.5), 8));
    clue(known / count);
    clue(ratio(montage.moments, 200));
    clue(ratio(clip(seconds, 0, 30), 10));
    clue(fabs(terms[5]) / sqrt(floored * (terms[2] + real(1e-6))));
}

// One output of a layer whose bias follows its weights.
template <class Input> HELPER real affine(const real* layer, int inputs, int outputs, int j, Input input) {
    return sum(inputs, [&](int k) { return input(k) * layer[k * outputs + j]; }) + layer[inputs * outputs + j];
}

// `decide`, `choices` and the end of `choose_sources`.
KERNEL decide(const real* cross, const real* nearest, const real* normal, const real* clues,
              const real* filters, const real* sizes, const real* weights, real* out_filters,
              real* maps, real* taken, int n, int sources, real bias) {
    __shared__ real first[MOST_SOURCES * HIDDEN], second[MOST_SOURCES * HIDDEN], others[HIDDEN];
    __shared__ real shares[MOST_SOURCES * 3], inverse[MOST_SOURCES * MOST_SOURCES];
    const Index item = blockIdx.x, start = item * n * sources;
    clues += item * sources * CLUES, normal += item * sources * sources;
    const real *middle = weights + (CLUES + 1) * HIDDEN, *last = middle + (2 * HIDDEN + 1) * HIDDEN;
    block_fill(first, sources, HIDDEN, [&](int s, int j) {
        return at_least(affine(weights, CLUES, HIDDEN, j, [&](int k) { return clues[s * CLUES + k]; }), 0);
    });
    block_each(HIDDEN, [&](int j) {
        others[j] = 0;
        for (int s = 0; s < sources; ++s) others[j] = at_least(others[j], first[s * HIDDEN + j]);
    });
    block_fill(second, sources, HIDDEN, [&](int s, int j) {
        const auto input = [&](int k) { return k < HIDDEN ? first[s * HIDDEN + k] : others[k - HIDDEN]; };
        return at_least(affine(middle, 2 * HIDDEN, HIDDEN, j, input), 0);
    });
    block_fill(shares, sources, 3, [&](int s, int j) {
        const real odds = affine(last, HIDDEN, 3, j, [&](int k) { return second[s * HIDDEN + k]; });
        return share(DECISIVE * odds + (j < 2 ? bias : 0) + (j == 0 ? LENIENT : 0));
    });
    block_fill(inverse, sources, sources, [&](int i, int j) {
        const real value = normal[i * sources + j];
        return i == j ? value + EXCLUSION * value * square(1 - shares[3 * i]) : value;
    });
    block_invert(inverse, sources, others);
    block_fill(maps + start, n, sources, [&](int c, int s) {
        const Index row = start + c * sources;
        out_filters[row + s] = filters[row + s] / sizes[item * n + c];
        const real modelled = shares[3 * s + 2];
        return sum(sources, [&](int k) {
            return (cross[row + k] * (1 - modelled) + nearest[row + k] * modelled) * inverse[k * sources + s];
        });
    });
    block_fill(taken + item * sources * 2, sources, 2, [&](int s, int wary) {
        return shares[3 * s] * (wary ? 1 - shares[3 * s + 1] : shares[3 * s + 1]);
    });
}
