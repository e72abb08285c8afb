"""What the measures of a result can show to be wrong with it. Each check yields its signs."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuclean.findings.clusters import Cluster
from gpuclean.findings.gaze import gaze_in
from gpuclean.findings.peaks import Floats
from gpuclean.findings.places import MANY_CHANNELS, field_shares, has_positions
from gpuclean.findings.review import Verdict
from gpuclean.findings.statistics import Statistics, Window
from gpuclean.montage import eyes

_MOST_CHANGED = 0.4  # The share that may be removed of the slow waves away from blinks.
_MOST_FAST_REMOVED = 0.2  # The share that may be removed of the fast activity.
_MOST_SLEEP_REMOVED = 0.05  # The share that may be removed of a sleeper's slow waves.
_MOST_GAIN = 1.05  # The factor by which cleaning may raise the variance of all channels together.
_MOST_CHANNEL_GAIN = 2.0  # The factor by which it may raise the variance of any one channel.
_LEAST_SHARE = 0.2  # So much of a cluster's mean wave must be left, or removed, to count.
_LEAST_EYES_SHARE = 0.8  # The eyes' fields explain at least this share of an ocular map.
_MOST_GAZE = 1.5  # The `Gaze.size` that the brain alone may have.
_LEAST_GLANCE_SHARE = 0.9  # The brain's own left-right differences fit a glance's field less well.
_LEAD = 60  # Samples by which the window that is shown starts before a peak.


class Sign(NamedTuple):
    """A finding's code and message, in which ``{}`` stands for the channels of largest `sizes`."""

    code: str
    message: str
    sizes: Floats
    where: Window


def _example(cluster: Cluster, shows: Floats) -> Window:
    """Return a peak that shows the fault well, with little movement around it."""
    peaks = cluster.peaks
    sizes = shows @ cluster.pattern
    clear = np.flatnonzero(sizes >= np.median(sizes))
    best = clear[(peaks.unrest / np.minimum(peaks.height, np.median(peaks.height)))[clear].argmin()]
    return Window(0.0, int(peaks.item[best]), int(peaks.sample[best]) - _LEAD)


def _request_for_places(geometry: Floats) -> str:
    """Return a sentence that asks for the channels' places, unless most of them are known."""
    placed = geometry[eyes.PLACED]
    if placed.sum() > len(placed) / 2:
        return ""
    if len(placed):
        return "Give the channels 10-20 names or positions. "
    return "Give the channels' names. "


def _is_glance(cluster: Cluster, geometry: Floats) -> bool:
    if has_positions(geometry):
        shares = field_shares(cluster.pattern[None], geometry)
        return bool(shares.glance[0] > shares.blink[0])
    return bool(cluster.peaks.waveform[:, -6:].mean() >= 0.25)  # Gaze is held, and a blink is not.


def _may_be_ocular(cluster: Cluster, geometry: Floats) -> bool:
    if not has_positions(geometry):
        return True
    return bool(field_shares(cluster.pattern[None], geometry).either[0] > _LEAST_EYES_SHARE)


def _left_advice(geometry: Floats) -> str:
    return (
        f"{_request_for_places(geometry)}Mark noisy channels as bad, or leave such stretches out "
        "of the analysis"
    )


def eyes_left(verdicts: Sequence[tuple[Cluster, Verdict]], geometry: Floats) -> Iterator[Sign]:
    """Eye activity is still there, or was taken too much."""
    for cluster, verdict in sorted(verdicts, key=lambda pair: -pair[1].eyes_left):
        left = cluster.share(cluster.peaks.after)
        is_left = min(verdict.ocular, verdict.eyes_left) > 0 and abs(left) > _LEAST_SHARE
        if is_left and _may_be_ocular(cluster, geometry):
            kind = "glance" if _is_glance(cluster, geometry) else "blink"
            yield Sign(
                "eyes-left",
                f"{abs(left):.0%} of the mean {kind} is left, most at {{}}. "
                + _left_advice(geometry),
                abs(cluster.pattern),
                _example(cluster, np.sign(left) * cluster.peaks.after),
            )


def gaze_left(blocks: Sequence[Statistics], geometry: Floats) -> Iterator[Sign]:
    """The result still changes much along a glance's field, with opposite signs at the temples."""
    if not has_positions(geometry):
        return
    gaze = gaze_in(np.sum([block.changes for block in blocks], axis=0), geometry)
    if gaze.size > _MOST_GAZE and gaze.glance_share > _LEAST_GLANCE_SHARE:
        yield Sign(
            "eyes-left",
            f"sideways eye movement is left, most at {{}}. {_left_advice(geometry)}",
            abs(gaze.scalp_map),
            max(block.most_taken for block in blocks),
        )


def waves_removed(verdicts: Sequence[tuple[Cluster, Verdict]], geometry: Floats) -> Iterator[Sign]:
    """Waves that come again and again were removed, and are not the eyes'."""
    for cluster, verdict in sorted(verdicts, key=lambda pair: -pair[1].brain_removed):
        removed = cluster.peaks.before - cluster.peaks.after
        share = cluster.share(removed)
        if verdict.brain_removed > 0 and share > _LEAST_SHARE:
            yield Sign(
                "large-change",
                f"{share:.0%} of a repeated wave was removed, most at {{}}, and it does not look "
                "like the eyes'. It may be epileptic spikes, slowing, sleep or an evoked response. "
                f"{_request_for_places(geometry)}Look at it in the original, and try the default "
                "method with strength=0.5",
                abs(cluster.pattern),
                _example(cluster, removed),
            )


def _is_steep(maps: Floats) -> Floats:
    """Return which of ``(maps, channels)`` lie in few channels, as the eyes' do."""
    power = np.square(maps - np.median(maps, axis=1, keepdims=True)) + 1e-30
    spread = power.sum(axis=1) ** 2 / np.square(power).sum(axis=1)
    return np.asarray(spread < 1 + 0.2 * maps.shape[1])


def background_removed(
    blocks: Sequence[Statistics], geometry: Floats, awake: bool
) -> Iterator[Sign]:
    """Much was removed away from the blinks, beside the few sources that could be the eyes."""
    taken = sum(s.taken for s in blocks)
    given = np.sum([s.given for s in blocks])
    if np.trace(taken) <= _MOST_CHANGED**2 * given / 4:
        return
    powers, maps = np.linalg.eigh(taken)
    powers = powers[::-1]
    maps = maps[:, ::-1]
    leading = np.arange(len(powers))
    if has_positions(geometry):
        ocular = (field_shares(maps.T, geometry).either > 0.6) & (leading < 3)
    elif len(powers) >= MANY_CHANNELS:
        ocular = (leading < 3) & (_is_steep(maps.T) | awake)
    else:
        ocular = (leading < 2) & awake
    rest = max(0.0, powers[~ocular].sum())
    eyes_share = powers[ocular].sum()
    # The eyes' share of the input is no measure of the brain's, and no map fits them exactly.
    share = np.sqrt(max(0.0, rest - 0.02 * eyes_share) / max(given - eyes_share, rest, 1e-30))
    if share > _MOST_CHANGED:
        yield Sign(
            "large-change",
            f"{share:.0%} of the slow waves away from blinks were removed, most at {{}}, and they "
            "do not look like the eyes'. They may be sleep, a seizure or movement. Look at them, "
            "and mark such stretches BAD_, or try the default method with strength=0.5",
            (maps[:, ~ocular] ** 2) @ powers[~ocular],
            max(s.most_taken for s in blocks),
        )


def sleep_removed(blocks: Sequence[Statistics], geometry: Floats) -> Iterator[Sign]:
    """Slow waves were removed. It is for signals in which the eyes are hardly at work."""
    removed = sum(s.removed for s in blocks)
    whole = sum(s.whole for s in blocks)
    if removed > _MOST_SLEEP_REMOVED**2 * whole:
        yield Sign(
            "large-change",
            f"{np.sqrt(removed / whole):.0%} of the slow waves were removed, most at {{}}, where "
            f"few blinks show. They may be sleep. {_request_for_places(geometry)}"
            "Sleep is best left uncleaned",
            np.sum([s.taken.diagonal() for s in blocks], axis=0),
            max(s.most_taken for s in blocks),
        )


def fast_activity_removed(
    blocks: Sequence[Statistics], shares: Floats, shown: Floats
) -> Iterator[Sign]:
    """Whatever its map, what always has fast activity is not only the eyes'."""
    share = np.sqrt(np.mean(shares**2))
    if share > _MOST_FAST_REMOVED:
        yield Sign(
            "large-change",
            f"{share:.0%} of the activity from 9 to 27 Hz was removed, most at {{}}, even while "
            "the eyes rest. That includes brain signal. The default method spares it",
            shown,
            max(s.most_taken for s in blocks),
        )


def louder(before: Floats, after: Floats, where: Window) -> Iterator[Sign]:
    """The channels have more variance after cleaning than before."""
    gains = after / (before + 0.01 * np.median(before) + 1e-30)
    if after.sum() > _MOST_GAIN * before.sum() or gains.max() > _MOST_CHANNEL_GAIN:
        yield Sign(
            "louder",
            f"cleaning raised the variance by up to {gains.max() - 1:.0%}, most at {{}}. A fault "
            "or drift may have spread from other channels. Mark faulty channels as bad, and "
            "faulty stretches BAD_",
            (gains - 1).clip(1e-9),
            where,
        )


def rhythms(blocks: Sequence[Statistics]) -> Iterator[Sign]:
    """Rhythmic activity was removed, or dominates what is left."""
    given = np.sum([s.given for s in blocks], axis=0)
    taken = np.sum([s.taken.diagonal() for s in blocks], axis=0)
    removed, kept = zip(*(s.rhythms for s in blocks), strict=True)
    whole = sum(rhythm.total for rhythm in kept)
    for found, least, sizes, what in (
        (removed, 0.15 * sum(r.total for r in removed) + 0.1 * whole, taken, "was removed"),
        (kept, 0.6 * whole, given, "dominates, and can hide the eyes"),
    ):
        clearest = max(found, key=lambda rhythm: rhythm.where)
        if sum(r.periodic for r in found) > least and clearest.hertz < 6.5:
            yield Sign(
                "rhythm",
                f"rhythmic activity at about {clearest.hertz:.1f} Hz {what}, most at {{}}. It may "
                "be stimulation or epileptic discharges. Mark such stretches BAD_, or filter a "
                "stimulator out first",
                sizes,
                clearest.where,
            )
