"""Feeds a recording on disk to the engine, in memory that does not grow with its length."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean import methods, preprocess
from gpuclean.backends import selection
from gpuclean.backends.selection import Resources
from gpuclean.cleaning.engine import Engine, Rows, group_channels
from gpuclean.cleaning.results import ScalpMap
from gpuclean.cleaning.tally import Tally
from gpuclean.io.recording import Recording, Stream
from gpuclean.montage.channels import pick
from gpuclean.support import checks

# A channel sampled more slowly than this, in hertz, is taken for a sensor of another kind.
_SLOWEST_EEG = 32.0


class NoEEGError(ValueError):
    """A sound recording with nothing to clean."""


@dataclass(frozen=True)
class Settings:
    """What decides a file's result. See `gpuclean.batch.clean_files`."""

    method: methods.Method
    picks: tuple[str | int, ...] | None = None
    sfreq: float | None = None
    lowpass: float | None = None

    @classmethod
    def checked(cls, method: Any, picks: Any, sfreq: Any, lowpass: Any) -> "Settings":
        """Return the settings in plain types, or raise an error that names the wrong one."""
        if picks is not None:
            picks = tuple(np.atleast_1d(np.asarray(picks, object)).tolist())
            picks = tuple(
                p if isinstance(p, str) else checks.whole("picks", p, -4096) for p in picks
            )
            if not picks:
                raise ValueError("picks is empty; leave it out to clean every EEG channel")
        rate, cutoff = (
            None if value is None else checks.positive(name, value)
            for name, value in (("sfreq", sfreq), ("lowpass", lowpass))
        )
        return cls(methods.resolve(method), picks, rate, cutoff)


@dataclass
class Outcome:
    """What cleaning a recording did. Channels are indices into `Recording.channels`."""

    backend: str = ""
    together: list[int] = field(default_factory=list)
    alone: list[int] = field(default_factory=list)
    tallies: list[Tally] = field(default_factory=list)
    maps: list[ScalpMap] = field(default_factory=list)


def picked_streams(recording: Recording, settings: Settings) -> Iterator[tuple[Stream, list[int]]]:
    """Yield each stream that has channels to clean, with their rows in it."""
    picked = set(pick(settings.picks, recording.channels, len(recording.channels)))
    found = False
    for stream in recording.streams:
        rows = [row for row, index in enumerate(stream.indices) if index in picked]
        if rows and (settings.picks is not None or stream.sfreq >= _SLOWEST_EEG):
            found = True
            yield stream, rows
    if not found:
        names = [channel.name for channel in recording.channels]
        shown = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
        raise NoEEGError(f"no EEG channel among: {shown or 'none'}. Name some with --picks")


def clean_recording(recording: Recording, settings: Settings, resources: Resources) -> Outcome:
    """Subtract the artifact from the output that ``recording.begin`` has started."""
    outcome = Outcome()
    recording.compiled = selection.host_backend(resources.backend, 0) == "numba"
    for stream, rows in picked_streams(recording, settings):
        _clean_stream(recording, stream, rows, settings, resources, outcome)
    return outcome


def _clean_stream(
    recording: Recording,
    stream: Stream,
    picks: list[int],
    settings: Settings,
    resources: Resources,
    outcome: Outcome,
) -> None:
    method, count = settings.method, len(stream.indices)
    channels = [recording.channels[i] for i in stream.indices] if recording.named else None
    grouping = group_channels(method, channels, picks)
    name = selection.host_backend(
        resources.backend, stream.items * count * stream.samples, method._gpu_pays
    )
    backend = selection.create(name, resources.workers, resources.max_memory)
    backend.adopt(np.empty(0), None)

    def read(rows: Rows, start: int, stop: int) -> NDArray[Any]:
        if settings.lowpass is None:
            return recording.read(stream, rows, start, stop)
        # With the filter's reach to each side, a part comes out as it would from the whole.
        first, last = next((a, b) for a, b in stream.stretches if a <= start < b)
        reach = preprocess.lowpass_reach(stream.sfreq, settings.lowpass)
        first, last = max(first, start - reach), min(last, stop + reach)
        wide = preprocess.lowpass(
            recording.read(stream, rows, first, last), stream.sfreq, settings.lowpass
        )
        return np.asarray(wide[:, start - first : stop - first])

    engine = Engine(method, backend, stream.sfreq, np.dtype(float), read, channels, count, picks)
    tally = Tally(stream, picks)
    with backend.session():
        for rows, start, stop, signal, artifact in engine.pieces(stream.items, stream.stretches):
            tally.add(rows, start, signal, artifact)
            if settings.lowpass is not None:
                with np.errstate(invalid="ignore"):
                    stopband = recording.read(stream, rows, start, stop) - signal
                artifact = artifact + np.nan_to_num(stopband)
            recording.subtract(stream, rows, start, artifact)
    outcome.backend = name
    outcome.together += [stream.indices[row] for row in grouping.together]
    outcome.alone += [stream.indices[row] for row in grouping.alone]
    outcome.tallies.append(tally)
    outcome.maps += engine.maps
