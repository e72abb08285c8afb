// From samples down to screened ticks, and from curves back up: screening.py and subtraction.py.
#include "common.cuh"
#include "bridge.cuh"

// coarse = the spline-weighted means of the finite samples, or NaN where they are too few.
// moving = whether the signal changes across an odd tick. One thread takes one tick.
KERNEL decimate(const strided* __restrict__ frames, Index frame_stride, Index channel_stride,
                const real* __restrict__ taps, real* coarse, bool* moving, int channels,
                int samples, int step, int ticks, Index count) {
    const Index at = thread_number(), number = at / ticks;
    if (at >= count) return;
    const real* row = frames + number / channels * frame_stride + number % channels * channel_stride;
    const int tick = at % ticks, next = (tick + 1) * step;
    moving[at] = tick % 2 && next < samples && row[next] != row[next - 2 * step];
    const real origin = isfinite(row[0]) ? row[0] : 0;  // It keeps a large offset out of the sums.
    real total = 0, present = 0, all = 0;
    for (int part = 0; part < 4 && step > 1; ++part)
        for (int phase = 0, i = (tick - 2 + part) * step; phase < step; ++phase, ++i) {
            if (i < 0 || i >= samples) continue;
            const real weight = taps[(3 - part) * step + phase], value = row[i];
            all += weight;
            if (isfinite(value)) present += weight, total += weight * (value - origin);
        }
    if (step == 1) coarse[at] = row[tick];
    else coarse[at] = present < LEAST_PRESENT * all ? not_a_number() : total / present;
}

HELPER bool any_near(const bool* mask, int length, int at, int reach) {
    for (int i = max(at - reach, 0); i <= min(at + reach, length - 1); ++i)
        if (mask[i]) return true;
    return false;
}

// Each judged value finds its own rank, which for so few is quicker than a sort.
static __device__ real block_median(const real* values, const bool* usable, int length) {
    __shared__ real judged[MOST_JUDGED];
    const int every = 1 + length / MOST_JUDGED, count = pieces(length, every);
    block_each(count, [&](int i) { judged[i] = usable[i * every] ? values[i * every] : 0; });
    const int used = block_total(count, [&](int i) { return real(usable[i * every]); });
    return block_total(count, [&](int i) {
        int rank = 0;
        for (int j = 0; j < count; ++j) rank += judged[j] < judged[i] || (judged[j] == judged[i] && j < i);
        return rank == max(count - 1 - used / 2, 0) ? judged[i] : 0;
    });
}

HELPER bool is_glitch(const real* values, const real* roughness, int ticks, int t, real usual) {
    if (!(roughness[t] > GLITCH * usual)) return false;
    const auto at = [&](const real* row, int lag) { return row[mirrored(t + lag, ticks)]; };
    const real height = (fabs(values[t] - at(values, -4)) + fabs(values[t] - at(values, 4))) / 2;
    const real before = sum(4, [&](int k) { return at(roughness, -5 - k); }) / 4;
    const real after = sum(4, [&](int k) { return at(roughness, 5 + k); }) / 4;
    return square(roughness[t]) > ALONE * ALONE * before * after && roughness[t] > height;
}

// The rest of `screen`, in place on what `decimate` gave. One block takes one row.
KERNEL screen(real* values, bool* marks, real* scales, bool* live, bool* flat, real* spare,
              int ticks, int half_span) {
    const Index start = Index(blockIdx.x) * ticks;
    values += start, marks += start, live += start, flat += start, spare += start;
    block_each(ticks, [&](int t) { live[t] = !any_near(marks, ticks, t, half_span); });
    block_each(ticks, [&](int t) { flat[t] = any_near(live, ticks, t, half_span + SPLINE_REACH); });
    block_each(ticks, [&](int t) { live[t] = !flat[t] && isfinite(values[t]); });
    block_bridge(values, ticks);
    const real first = values[0];
    const real scale = block_total(ticks, [&](int t) { return fabs(values[t] - first); }, Larger());
    block_each(ticks, [&](int t) { values[t] = (values[t] - first) / (scale > 0 ? scale : 1); });
    if (threadIdx.x == 0) scales[blockIdx.x] = scale;

    block_each(ticks, [&](int t) {
        const auto at = [&](int lag) { return values[mirrored(t + lag, ticks)]; };
        spare[t] = fabs(at(-2) - 4 * at(-1) + 6 * at(0) - 4 * at(1) + at(2));
    });
    const real usual = block_median(spare, live, ticks);
    block_each(ticks, [&](int t) { marks[t] = is_glitch(values, spare, ticks, t, usual); });
    block_each(ticks, [&](int t) { live[t] = live[t] && !any_near(marks, ticks, t, 2); });
    if (block_total(ticks, [&](int t) { return real(!live[t]); }) == 0) return;

    block_each(ticks, [&](int t) {
        if ((marks[t] = !live[t])) values[t] = not_a_number();
    });
    block_bridge(values, ticks);
    block_each(ticks, [&](int t) {
        const real slope = values[t] - values[max(t - 1, 0)];
        spare[t] = any_near(marks, ticks, t, 1) && fabs(slope) > JUMP * usual ? slope : 0;
    });
    block_subtract_running(values, spare, ticks);
}

// What `_settled` takes off a curve.
template <class Curve> HELPER real block_busy_mean(int ticks, Curve curve) {
    const real mean = block_total(ticks, curve) / ticks;
    const real energy = block_total(ticks, [&](int t) { return square(curve(t)); }) / ticks;
    return mean * clip(2 * mean * mean / (BUSY * energy + TINY) - 2, 0, 1);
}

// One block takes one row.
KERNEL mix_rows(const real* wary, real* curves, int ticks, bool centred, bool settled) {
    wary += Index(blockIdx.x) * ticks, curves += Index(blockIdx.x) * ticks;
    const auto curve = [&](int t) { return wary[t]; };
    const real mean = centred ? block_total(ticks, curve) / ticks
                      : settled ? block_busy_mean(ticks, curve) : 0;
    block_each(ticks, [&](int t) { curves[t] = wary[t] - mean; });
}

// One block takes one source of one frame. `sets` of shares and units serve the frames in turn.
KERNEL mix_sources(const real* found, const real* shares, const real* unit, const real* scales,
                   real* curves, int sets, int channels, int sources, int ticks, bool settled) {
    const Index frame = blockIdx.x / sources, start = Index(blockIdx.x) * ticks;
    const real *sure = found + start, *wary = sure + Index(gridDim.x) * ticks;
    const auto scale = [&](int c) { return scales[frame * channels + c]; };
    const real size = unit ? unit[frame % sets] : warp_total(channels, scale, Larger());
    shares += 2 * (frame % sets * sources + blockIdx.x % sources);
    const auto curve = [&](int t) { return sure[t] * shares[0] + wary[t] * shares[1]; };
    const real mean = settled ? block_busy_mean(ticks, curve) : 0;
    block_each(ticks, [&](int t) { curves[start + t] = (curve(t) - mean) * size; });
}

// The spline through value(tick), at one sample.
template <class Value> HELPER real spline(const real* taps, int step, int ticks, int sample, Value value) {
    if (step == 1) return value(sample);
    return sum(4, [&](int tap) {
        const int tick = abs(sample / step + tap - 1);
        return taps[tap * step + sample % step] * value(tick < ticks ? tick : ticks - 2);
    });
}

// Interpolates and mixes, and subtracts if asked to. One thread takes one sample of one frame,
// through all the channels, so that it interpolates each curve once.
KERNEL spread(const strided* __restrict__ frames, Index frame_stride, Index channel_stride,
              const real* __restrict__ maps, const real* __restrict__ curves,
              const bool* __restrict__ flat, const real* __restrict__ taps,
              strided* __restrict__ out, Index out_stride, bool subtract, int sets, int channels,
              int sources, int ticks, int step, int first, int length, Index count) {
    const Index at = thread_number(), frame = at / length;
    if (at >= count) return;
    const int sample = first + at % length;
    real heights[MOST_SOURCES];
#pragma unroll
    for (int s = 0; s < MOST_SOURCES; ++s) {
        const real* curve = curves + (frame * sources + s) * ticks;
        heights[s] = s >= sources ? 0 : spline(taps, step, ticks, sample, [&](int t) {
            if (step == 1) return curve[t];
            return (8 * curve[t] - curve[max(t - 1, 0)] - curve[min(t + 1, ticks - 1)]) / 6;
        });
    }
    maps += frame % sets * channels * sources;
    for (int c = 0; c < channels; ++c) {
        const Index row = frame * channels + c;
        real artifact = 0;
#pragma unroll
        for (int s = 0; s < MOST_SOURCES; ++s)
            if (s < sources) artifact += maps[c * sources + s] * heights[s];
        artifact *= spline(taps, step, ticks, sample, [&](int t) { return real(!flat[row * ticks + t]); });
        const real value = frames[frame * frame_stride + c * channel_stride + sample];
        if (!isfinite(value)) artifact = 0;
        out[row * out_stride + sample - first] = subtract ? value - artifact : artifact;
    }
}
