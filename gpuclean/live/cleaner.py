"""`Live`: push samples in, and get each one back clean when it is `delay` old."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends import inputs
from gpuclean.backends.containers import Array, namespace, result_dtype, to_host, to_like
from gpuclean.dsp.causal_filters import GapHolder
from gpuclean.dsp.causal_hum import Hum
from gpuclean.findings.checker import check_arrays
from gpuclean.findings.events import Events, find_events
from gpuclean.findings.finding import Finding
from gpuclean.io.groups import Group, choose
from gpuclean.io.memory import MemoryRecording
from gpuclean.io.recording import Stream
from gpuclean.live.columns import Columns
from gpuclean.methods.adaptive import Adaptive, causal, model
from gpuclean.methods.adaptive.streaming.eyes import Eyes
from gpuclean.methods.adaptive.streaming.history import Floats
from gpuclean.methods.grouping import group_channels
from gpuclean.montage.channels import Channel
from gpuclean.montage.labels import interpret_all
from gpuclean.pipeline.cleaner import Cleaner, fit_of
from gpuclean.steps.chain import Chain
from gpuclean.support import validate

SHORTEST_DELAY = 0.05  # Seconds.
LONGEST_DELAY = 1.0  # Seconds.
_SETTLING = 10.0  # Seconds at the start of a stream that the findings leave out.
_LONGEST_HELD = 0.15  # Seconds of lost samples that the eyes are followed through.
_LEAST_CHECKED = 5.0  # Seconds that the findings need.


def check_settings(
    delay: Any, mains: Any, highpass: Any, reference: Any = None, method: Any = "adaptive"
) -> tuple[float, Chain]:
    """Return what does not depend on the stream in plain types, or raise an error."""
    seconds = validate.number("delay", delay, SHORTEST_DELAY, LONGEST_DELAY)
    return seconds, Chain.of(method=method, mains=mains, highpass=highpass, reference=reference)


class _Head:
    """The chain for one group of channels. The eyes alone hold samples back, for `delay`."""

    def __init__(self, group: Group, chain: Chain, delay: int, fit: Any) -> None:
        method = cast(Adaptive, chain.method)
        grouping = group_channels(method, group.channels, group.picks)
        self.group = group
        self.picks = np.array(group.picks)
        self.rows = np.array(grouping.together + grouping.references or group.picks)
        channels = None
        if group.channels and grouping.together:
            channels = tuple(group.channels[row] for row in self.rows)
        self.eyes = Eyes(method, group.stream.sfreq, delay, len(self.rows), channels, fit)
        before, after = chain.around_the_eyes()
        self._before = list(filter(None, (step.causal(group, len(self.rows)) for step in before)))
        self._after = list(filter(None, (step.causal(group, len(self.picks)) for step in after)))
        self._waiting = np.empty((len(self.picks), 0))
        self._hold_gaps = GapHolder(len(self.rows), round(_LONGEST_HELD * group.stream.sfreq))

    def slipping_hum(self) -> list[Finding]:
        """Return a finding if the hum's phase jumps."""
        lines = [each.slipping for each in self._before if isinstance(each, Hum) and each.slipping]
        message = (
            "the phase of the hum at {:g} Hz jumps, as it does when samples are dropped. A notch "
            "takes most of the hum, and the EEG near it. Push NaN for each lost sample if you can"
        )
        return [
            Finding("hum-left", message.format(hertz), tuple(self.group.names)) for hertz in lines
        ]

    def advance(self, samples: Floats, wanted: int) -> Floats:
        """Take more of all the stream's rows, and return the next `wanted` of the picked ones."""
        signals = samples[self.rows]
        for apply in self._before:
            signals = apply(signals)
        waiting = np.concatenate([self._waiting, signals[: len(self.picks)]], axis=1)
        artifact = self.eyes.advance(self._hold_gaps(signals), wanted)
        cleaned: Floats = waiting[:, :wanted] - artifact[: len(self.picks)]
        self._waiting = waiting[:, wanted:]
        if not wanted:
            return cleaned
        for apply in self._after:
            cleaned = apply(cleaned)
        return cleaned

    def recent(self, settling: float = _SETTLING) -> tuple[float, Floats, Floats]:
        """Return when the last minute began, and its decimated result and artifact."""
        eyes = self.eyes
        count = len(self.picks)
        given = eyes.given.last()[:count]
        removed = eyes.removed.last()[:count]
        skipped = max(
            0, round(settling * eyes.grid.rate) - (eyes.knots - given.shape[1]), -eyes.lag
        )
        stop = max(skipped, given.shape[1] - max(0, eyes.lag))
        removed = removed[:, skipped + eyes.lag : stop + eyes.lag]
        onset = (eyes.knots - given.shape[1] + skipped) / eyes.grid.rate
        return onset, given[:, skipped:stop] - removed, removed


class Live:
    """Removes blinks and eye movements from a stream, with no calibration.

    It finds the scalp maps in the last minute, again and again. Until it has found any, the signal
    passes unchanged. A sample depends on nothing that comes over `delay` later, and how the
    input is cut into chunks changes only the rounding.

    Parameters
    ----------
    sfreq : float
        In hertz.
    ch_names, picks
        As for `gpuclean.clean`.
    delay : float
        From 0.05 to 1 s, and rounded down to whole samples.
    mains : "auto" or float, optional
        Subtract the hum too. It is predicted from the past, so that takes a few seconds to begin.
    highpass : float, optional
        In hertz, of a Butterworth filter of second order. Unlike the offline one, it shifts phase.
    reference : "average" or sequence of str, optional
        As for `gpuclean.clean`. It adds no delay. No channel is assessed, so leave bad ones out.
    strength : float
        As for `gpuclean.methods.Adaptive`.
    """

    __module__ = "gpuclean"

    def __init__(
        self,
        sfreq: float,
        *,
        ch_names: Sequence[str] | None = None,
        delay: float = 0.1,
        mains: float | str | None = None,
        highpass: float | None = None,
        reference: str | Sequence[str] | None = None,
        picks: Any = None,
        strength: float = 1.0,
    ) -> None:
        self.sfreq = inputs.sampling_rate(sfreq)
        self._picks = picks
        self.delay, self._chain = check_settings(
            delay, mains, highpass, reference, Adaptive(strength)
        )
        self._chain.check_rate(self.sfreq)
        self._channels: list[Channel] | None = None
        if ch_names is not None:
            self._channels = interpret_all(inputs.channel_names(ch_names))
        self._samples_of_delay = int(self.delay * self.sfreq + 1e-9)
        self._fits = list[Any]()
        causal.shipped(), model.shipped()  # So that no push has to load them.
        self.reset()

    @classmethod
    def from_cleaner(
        cls,
        cleaner: Cleaner,
        *,
        delay: float = 0.1,
        mains: float | str | None = None,
        highpass: float | None = None,
        reference: str | Sequence[str] | None = None,
    ) -> "Live":
        """Return a `Live` that starts from a fitted `Cleaner`, and later follows the stream."""
        fit = fit_of(cleaner)
        if not isinstance(fit.method, Adaptive):
            raise ValueError(f"only the adaptive method works live, and this has {fit.method.name}")
        live = cls(fit.sfreq, delay=delay, mains=mains, highpass=highpass, picks=fit.picks)
        _, live._chain = check_settings(delay, mains, highpass, reference, fit.method)
        live._channels = fit.channels
        live._fits = fit.fits
        live.reset()
        return live

    def reset(self) -> None:
        """Forget the stream, and any samples that have not come out."""
        self._heads = list[_Head]()
        self._waiting = np.empty((0, 0))
        self._ended = False
        self._like: Array = np.empty((0, 0))
        if self._channels is not None:
            self._begin(len(self._channels), self._fits)

    def _begin(self, count: int, fits: Sequence[Any]) -> None:
        recording = MemoryRecording(
            np.empty(0), self._channels, Stream.unbroken(count, self.sfreq, 0)
        )
        groups = self._chain.select(recording, choose(recording, self._picks))
        channels = (self._channels or ()) if self._picks is None else ()
        self._columns = Columns(
            [row for row, each in enumerate(channels) if each.kind == "eeg" and not each.position]
        )
        self._passing: NDArray[np.bool_] | None = None
        self._heads = [
            _Head(group, self._chain, self._samples_of_delay, fits[n] if fits else None)
            for n, group in enumerate(groups)
        ]
        self._waiting = np.empty((count, 0))
        self._ended = False

    def _without_flags(
        self, samples: Floats, shape: tuple[int, ...], wanted: int
    ) -> tuple[NDArray[np.bool_] | None, Floats]:
        """Return which outputs are to pass unchanged, and the samples with NaN for what is no EEG.

        `shape` is that of the waiting samples with these at their end.
        """
        latest = self._columns.not_eeg(samples)
        if latest is None and self._passing is None:
            return None, samples
        mask = np.zeros(shape, bool)
        if self._passing is not None:
            mask[:, : self._passing.shape[1]] = self._passing
        if latest is not None:
            mask[:, -samples.shape[1] :] = latest
            samples = np.where(latest, np.nan, samples)
        self._passing = mask[:, wanted:] if mask[:, wanted:].any() else None
        return mask[:, :wanted], samples

    @np.errstate(invalid="ignore", over="ignore")
    def _advance(self, samples: Floats, wanted: int) -> Array:
        waiting = np.concatenate([self._waiting, samples], axis=1)
        out = waiting[:, :wanted].copy()
        self._waiting = waiting[:, wanted:]
        if samples.shape[1]:
            is_passed, samples = self._without_flags(samples, waiting.shape, wanted)
            for head in self._heads:
                out[head.picks] = head.advance(samples, wanted)
            if is_passed is not None:
                np.copyto(out, waiting[:, :wanted], where=is_passed)
        out = out if self._like.ndim == 2 else out[0]
        like = self._like
        if isinstance(like, np.ndarray):
            return out.astype(like.dtype if like.dtype.kind == "f" else float, copy=False)
        return namespace(like).astype(to_like(out, like), result_dtype(like))

    def push(self, chunk: Array) -> Array:
        """Take ``(channels, samples)``, and return every sample that is now `delay` old.

        There may be any number of them. The result has the chunk's type, device and float type.
        Give NaN for samples that were lost, so that time and the hum's phase run on.
        """
        if type(chunk) is not np.ndarray or chunk.dtype.kind != "f" or not chunk.ndim:
            chunk = inputs.signal_array(chunk)
        samples = np.atleast_2d(to_host(chunk))
        if self._ended or not self._heads:
            fits = [head.eyes.sources for head in self._heads]
            self._begin(len(self._waiting) or len(samples), fits)
        if samples.ndim > 2 or len(samples) != len(self._waiting):
            is_transposed = samples.shape[-1] == len(self._waiting)
            transposed = " It looks like (samples, channels)." if is_transposed else ""
            raise ValueError(
                f"a chunk must be shaped ({len(self._waiting)}, samples), got "
                f"{tuple(chunk.shape)}.{transposed}"
            )
        self._like = chunk[..., :0]
        wanted = self._waiting.shape[1] + samples.shape[1] - self._samples_of_delay
        return self._advance(samples.astype(float, copy=False), max(0, wanted))

    def flush(self) -> Array:
        """Return the samples that have not come out yet.

        A later `push` starts a new stretch, with the scalp maps that were found.
        """
        count = 0 if self._ended else self._waiting.shape[1]
        ending = (
            np.pad(self._waiting, ((0, 0), (0, self._samples_of_delay)), "symmetric")
            if count
            else self._waiting[:, :0]
        )
        out = self._advance(ending[:, count:], count)
        self._ended = True
        return out

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What deserves a look in the last minute. Onsets count from the start of the stream."""
        found = []
        for head in self._heads:
            found += head.slipping_hum()
            onset, cleaned, removed = head.recent()
            rate = head.eyes.grid.rate
            if cleaned.shape[1] >= _LEAST_CHECKED * rate:
                named = head.group.channels and [head.group.channels[row] for row in head.picks]
                stream = Stream.unbroken(len(cleaned), rate, cleaned.shape[1])
                group = Group(stream, named, list(range(len(cleaned))))
                for each in check_arrays([group], cleaned, removed, "numpy"):
                    found.append(
                        dataclasses.replace(
                            each, onset=each.onset if each.onset is None else onset + each.onset
                        )
                    )
        return tuple(found)

    @property
    def events(self) -> Events:
        """The artifacts of the last minute. Onsets count from the start of the stream."""
        found = []
        for head in self._heads:
            onset, cleaned, removed = head.recent(0)
            events = find_events(cleaned, removed, head.eyes.grid.rate, bool(head.group.channels))
            found += [event._replace(onset=onset + event.onset) for event in events]
        return Events.of(sorted(found))
