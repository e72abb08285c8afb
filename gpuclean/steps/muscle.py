"""Subtracts muscle activity."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from gpuclean.backends.containers import Array
from gpuclean.dsp import muscle
from gpuclean.io.changes import Changes
from gpuclean.io.removal import Removal
from gpuclean.steps.signal import Signal
from gpuclean.steps.step import Run, Step
from gpuclean.steps.tiled import Estimate, Tiled, named_picks_without_ecg
from gpuclean.support import validate

_FEWEST_CHANNELS = 3
_LEAST_RATE = 100.0  # Hertz.
_TOLD_BAND = 20.0, 45.0  # Hertz.


@dataclass(frozen=True)
class Muscle(Step):
    """Subtracts broad fast activity from the sources that have more of it than a brain would."""

    options = ("muscle",)

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        return cls() if validate.flag("muscle", options.get("muscle", False)) else None

    def apply(self, source: Signal, run: Run) -> Signal:
        group = source.group
        channels = named_picks_without_ecg(group)
        obstacle = ""
        if len(channels) < _FEWEST_CHANNELS:
            obstacle = f"it needs {_FEWEST_CHANNELS} channels of one head, with any names"
        elif group.stream.sfreq < _LEAST_RATE:
            obstacle = f"it needs a sampling rate of {_LEAST_RATE:g} Hz"
        return _WithoutMuscle(source, run, channels, obstacle)

    def stored(self) -> dict[str, Any]:
        return {"muscle": True}

    def describe(self, changes: Changes | None) -> str:
        told = (
            "Muscle activity was subtracted: in windows of 8 s, the channels were unmixed into "
            "sources by their ratio of fast to slow power, and each source's excess of broadband "
            "power above 26 Hz set a gain at each time and frequency"
        )
        if changes is None:
            return f"{told}."
        if "muscle" not in changes.removals:
            return "No muscle activity was subtracted."
        removal = changes.removals["muscle"]
        low, high = _TOLD_BAND
        bins = [number for number, hertz in enumerate(removal.axis) if low <= hertz <= high]
        left = sum(removal.after[n] for n in bins) / sum(removal.before[n] for n in bins)
        return f"{told} ({1 - left:.0%} of the power from {low:g} to {high:g} Hz was removed)."


class _WithoutMuscle(Tiled):
    option = "muscle"
    least_seconds = 4.0
    tile_seconds = 16.0, 60.0

    def __init__(self, source: Signal, run: Run, channels: list[int], obstacle: str) -> None:
        super().__init__(source, channels, obstacle)
        self._run = run

    def estimate(self, signals: Array, item: int, start: int) -> Estimate:
        sfreq = self.group.stream.sfreq
        found = muscle.estimate(self.backend, signals, sfreq)
        if found is None:
            return Estimate()
        artifact, curves, bursts = found
        for first, last in bursts:
            self._run.bursts.add((item, (start + first) / sfreq, (start + last) / sfreq))
        return Estimate(artifact, Removal.of(curves, signals.shape[1] / sfreq))
