"""Re-references the channels, to their average or to some of them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from gpuclean.assessment.faults import Fault
from gpuclean.backends import selection
from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, row_index, table
from gpuclean.backends.rowwise import rowwise
from gpuclean.dsp.filters import has_gaps
from gpuclean.io.changes import Changes
from gpuclean.io.groups import Group
from gpuclean.io.recording import Recording, Rows
from gpuclean.montage.channels import Channel, bare
from gpuclean.montage.labels import interpret, stated_reference
from gpuclean.steps.mixed import Mixed, Part
from gpuclean.steps.signal import Signal
from gpuclean.steps.step import CausalFilter, Run, Step
from gpuclean.support.wording import listed

_AVERAGE = "average"


@dataclass(frozen=True)
class Reference(Step):
    """Subtracts the mean of the channels with these `names`, or with none of all the good ones."""

    options = ("reference",)
    names: tuple[str, ...] = ()

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        value = options.get("reference")
        if value is None:
            return None
        names = list(np.atleast_1d(np.asarray(value, object)))
        if not names or not all(isinstance(name, str) for name in names):
            raise TypeError(
                f"reference must be 'average' or a list of channel names, got {value!r}"
            )
        return cls(() if names == [_AVERAGE] else tuple(dict.fromkeys(map(str, names))))

    def select(self, recording: Recording, groups: Sequence[Group]) -> Sequence[Group]:
        heads = [group.channels[group.picks[0]].head if group.channels else 0 for group in groups]
        if len(set(heads)) < len(heads):
            rates = " and ".join(f"{group.stream.sfreq:g}" for group in groups)
            raise ValueError(
                f"the channels are sampled at {rates} Hz, and so cannot share a reference; "
                "choose those of one rate with picks"
            )
        for group in groups:
            _check_common_reference(group)
            for name in self.names:
                _rows_named(name, group)
        return groups

    def _named_rows(self, source: Signal, run: Run) -> list[int]:
        channels = source.group.channels or []
        rows = []
        for name in self.names:
            candidates = _rows_named(name, source.group)
            row = next((row for row in candidates if row in source.cleaned_rows), candidates[0])
            if fault := _fault(channels[row], source, run):
                raise ValueError(
                    f"the reference channel {name!r} is bad ({fault}); choose another reference, "
                    "or interpolate the channel with repair"
                )
            if row not in source.cleaned_rows:
                raise ValueError(
                    f"the reference channel {name!r} is not among the channels that are cleaned; "
                    "add it to picks"
                )
            rows.append(row)
        return list(dict.fromkeys(rows))

    def apply(self, source: Signal, run: Run) -> Signal:
        if self.names:
            rows = self._named_rows(source, run)
            changes = Changes(reference=", ".join(self.names))
            return _Rereferenced(source, rows, changes, needs_all=True)
        channels = source.group.channels
        rows = source.group.picks
        if channels:
            rows = [row for row in rows if channels[row].kind == "eeg" and not channels[row].bad]
        if len(rows) < 2:
            raise ValueError(
                f"an average reference needs at least 2 good EEG channels, not {len(rows)}"
            )
        return _Rereferenced(source, rows, Changes(reference=_AVERAGE), needs_all=False)

    def causal(self, group: Group, rows: int) -> CausalFilter:
        used = [row for name in self.names for row in _rows_named(name, group)[:1]]
        if not set(used) <= set(group.picks):
            raise ValueError(
                "a reference channel is not among those that are cleaned; add it to picks"
            )
        if not used and rows < 2:
            raise ValueError(f"an average reference needs at least 2 good EEG channels, not {rows}")
        is_reference = tuple(not used or row in used for row in group.picks)
        backend = selection.create("numpy", 1)
        return lambda values: _rereferenced(backend, values[None], is_reference, bool(used))[0]

    def stored(self) -> dict[str, Any]:
        return {"reference": self.names or _AVERAGE}

    def describe(self, changes: Changes | None) -> str:
        if not self.names:
            return "The EEG was re-referenced to the average of the good channels."
        if len(self.names) == 1:
            return f"The EEG was re-referenced to {self.names[0]}."
        return f"The EEG was re-referenced to the mean of {', '.join(self.names)}."


def _check_common_reference(group: Group) -> None:
    """Raise ValueError unless the labels allow that all picked channels share a reference."""
    channels = [group.channels[row] for row in group.picks] if group.channels else []
    examples = {stated_reference(channel.name): channel.name for channel in reversed(channels)}
    if not any(channel.minus for channel in channels):
        examples.pop("", None)  # A label that states no reference contradicts no other.
    if len(examples) > 1:
        first, second, *_ = examples.values()
        raise ValueError(
            f"channels such as {first} and {second} are bipolar pairs, or have different "
            "references, so they cannot be re-referenced; leave reference out"
        )


def _rows_named(name: str, group: Group) -> list[int]:
    """Return the rows of the group's head that a name stands for, the best match first."""
    if not group.channels:
        raise ValueError(f"reference has the name {name!r}, which needs ch_names")
    channels = {row: group.channels[row] for row in group.rows_of_head}
    rows = [row for row, channel in channels.items() if channel.name == name]
    rows += [row for row, channel in channels.items() if bare(channel.name) == bare(name)]
    if position := interpret(name).position:
        rows += [row for row, each in channels.items() if interpret(each.name).position == position]
    if not rows:
        names = listed([channel.name for channel in channels.values()], 12)
        raise ValueError(f"the reference channel {name!r} is not among the channels: {names}")
    return rows


def _fault(channel: Channel, source: Signal, run: Run) -> str:
    """Return why a channel is unfit to be the reference, or "" if it is fit."""
    if channel.bad:
        return "it is marked as bad, or could not be repaired"
    if not run.may_assess or channel.name in source.changes().repaired.values():
        return ""
    for place, found in run.assessment.found_bad.items():
        if run.group.names[place] != channel.name:
            continue
        # The recording's own reference is often stored as zeros. An ear is far from the others.
        is_zero = found.fault is Fault.FLAT and run.assessment.survey.levels[place] == 0
        if not is_zero and found.fault is not Fault.UNRELATED:
            return found.reason
    return ""


def _weights(is_reference: tuple[bool, ...], dtype: np.dtype[Any]) -> Array:
    return np.array([[is_reference]], dtype) / dtype.type(sum(is_reference))


@rowwise
def _known_parts(backend: Backend, signals: Array) -> tuple[Array, Array]:
    xp = backend.xp
    finite = xp.isfinite(signals)
    return xp.where(finite, signals, 0.0), xp.astype(finite, signals.dtype)


@rowwise
def _less_known_mean(
    backend: Backend, signals: Array, total: Array, share: Array, least_share: float
) -> Array:
    return backend.xp.where(
        share > least_share, signals - total / share.clip(least_share), math.nan
    )


def _rereferenced(
    backend: Backend, signals: Array, is_reference: tuple[bool, ...], needs_all: bool
) -> Array:
    """Return ``(items, channels, samples)`` less the mean of the reference channels.

    Where some of those are not finite, the mean is that of the others, or NaN if it `needs_all`.
    """
    weights = table(_weights, is_reference, like=signals)
    if backend.is_host:
        mean = backend.mix(weights, signals)
        if not has_gaps(backend, mean):
            return signals - mean
    known, finite = _known_parts(backend, signals)
    half_a_channel = 0.5 / sum(is_reference)
    least_share = 1 - half_a_channel if needs_all else half_a_channel
    total = backend.mix(weights, known)
    return _less_known_mean(backend, signals, total, backend.mix(weights, finite), least_share)


class _Rereferenced(Mixed):
    def __init__(self, source: Signal, rows: list[int], changes: Changes, needs_all: bool) -> None:
        inputs = sorted({*source.group.picks, *rows})
        super().__init__(source, inputs, changes)
        self._picked = np.searchsorted(inputs, source.group.picks)
        self._subtract = partial(
            _rereferenced,
            self.backend,
            is_reference=tuple(np.isin(inputs, rows).tolist()),
            needs_all=needs_all,
        )

    def mix(self, signals: Array, items: Rows, start: int) -> Iterator[Part]:
        result = self.backend.apply(self._subtract, signals)
        yield self.group.picks, result[:, row_index(self._picked, result)]
