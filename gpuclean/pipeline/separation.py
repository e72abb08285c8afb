"""What `separate` returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpuclean.assessment.assessment import assessment_of, quality_of
from gpuclean.assessment.quality import Quality
from gpuclean.backends import selection
from gpuclean.backends.base import Backend
from gpuclean.backends.containers import (
    Array,
    at_precision,
    is_tensor,
    namespace,
    row_index,
    to_host,
)
from gpuclean.findings.checker import check_arrays
from gpuclean.findings.events import Events, find_events
from gpuclean.findings.finding import Finding
from gpuclean.findings.piece import Piece
from gpuclean.findings.scalp_map import ScalpMap
from gpuclean.io.bad_spans import BadSpans
from gpuclean.io.memory import MemoryRecording
from gpuclean.pipeline.run import Branch

if TYPE_CHECKING:
    from gpuclean.methods.ica import Components

Data = TypeVar("Data")


def _detached(values: Array) -> Array:
    return values.detach() if is_tensor(values) else values


def _private_copy(table: Array) -> Array:
    table = at_precision(_detached(table))
    return namespace(table).astype(table, table.dtype, copy=True)


class Evidence:
    """Copies of the samples that a `Separation` needs later, which the caller cannot change.

    They are the input, and the signal just before and just after the eyes were subtracted.
    """

    def __init__(
        self,
        recording: MemoryRecording,
        branches: Sequence[Branch],
        origin: tuple[Any, float],
        backend: Backend,
        seeks_eyes: bool,
    ) -> None:
        self._input = _private_copy(recording.table)
        self._before = self._input
        self._after = self._input
        self._stream = recording.streams[0]
        self._unit = recording.unit
        self._channels = recording.channels or None
        self._picked_groups = [branch.run.group for branch in branches]
        self._cleaned_groups = [branch.observed for branch in branches]
        self._observed = self._cleaned_groups[0].stream if branches else self._stream
        self._origin = origin
        self._host_backend = "numba" if backend.name == "numba" else "numpy"
        self._seeks_eyes = seeks_eyes

    def watch_the_eyes(self, branches: Sequence[Branch]) -> None:
        """Keep what the eyes' step takes and gives, since other steps come before or after it."""
        if self._seeks_eyes:
            factor = round(self._stream.sfreq / self._observed.sfreq)
            self._before = _private_copy(self._input[:, ::factor])
            self._after = _private_copy(self._before)
            for branch in branches:
                branch.run.observers.append(self._keep)

    def _keep(self, piece: Piece) -> None:
        where = row_index(piece.rows, self._before), slice(piece.start, piece.stop)
        for kept, values in ((self._before, piece.signal), (self._after, piece.cleaned)):
            kept[where] = _detached(values)

    def take_result(self, cleaned: Array) -> None:
        """Keep the result of a chain in which the eyes are the only step."""
        self._after = _private_copy(cleaned)

    @np.errstate(invalid="ignore", over="ignore")
    def _cleaned_and_ocular(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return both as ``(items, channels, samples)`` on the host."""
        shape = self._stream.items, len(self._stream.indices), self._observed.samples
        cleaned = to_host(self._after).reshape(shape)
        ocular = to_host(self._before).reshape(shape) - cleaned
        ocular[~np.isfinite(cleaned)] = 0
        return cleaned, ocular

    def events(self) -> Events:
        """Return the artifacts one by one."""
        named = self._channels is not None
        return find_events(*self._cleaned_and_ocular(), self._observed.sfreq, named, self._origin)

    def findings(self) -> tuple[Finding, ...]:
        """Return the findings on the eyes."""
        if not self._seeks_eyes:
            return ()
        return check_arrays(self._cleaned_groups, *self._cleaned_and_ocular(), self._host_backend)

    def quality(self) -> Quality:
        """Return the quality of the input."""
        recording = MemoryRecording(self._input, self._channels, self._stream, self._unit)
        assessments = [assessment_of(recording, group) for group in self._picked_groups]
        backend = selection.create(self._host_backend, 1)
        with backend.session():
            return quality_of(assessments, backend, self._origin)


@dataclass(frozen=True, eq=False)
class Separation(Generic[Data]):
    """A signal split in two: ``cleaned + artifact`` is the input.

    Its other attributes are worked out on first use, on the host, from copies of its own. So they
    stay true if the input or the two parts are changed meanwhile.

    Attributes
    ----------
    cleaned, artifact
        Each of the input's type and shape. The artifact is all that any step took away, and zero
        where nothing was cleaned. `events`, `maps` and `findings` tell of the eyes alone.
    bad_spans : BadSpans
        With `mark`, the stretches of `cleaned` that are still bad. Otherwise it is empty.
    """

    cleaned: Data
    artifact: Data
    bad_spans: BadSpans
    _fits: tuple[Any, ...] = field(repr=False)
    _find_maps: Callable[[], tuple[ScalpMap, ...]] = field(repr=False)
    _findings_of_steps: tuple[Finding, ...] = field(repr=False)
    _evidence: Evidence = field(repr=False)
    _wait_for_device: Callable[[], object] = field(repr=False)

    @cached_property
    def maps(self) -> tuple[ScalpMap, ...]:
        """The scalp maps that were used. Empty if every channel was cleaned alone."""
        self._wait_for_device()
        return self._find_maps()

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """What deserves a look, or nothing."""
        self._wait_for_device()
        return *self._findings_of_steps, *self._evidence.findings()

    @cached_property
    def events(self) -> Events:
        """The artifacts one by one."""
        self._wait_for_device()
        return self._evidence.events()

    @cached_property
    def quality(self) -> Quality:
        """What `gpuclean.assess` says of the input."""
        self._wait_for_device()
        return self._evidence.quality()

    @property
    def components(self) -> "tuple[Components, ...]":
        """ICA's decomposition of each recording or stretch. Empty for other methods."""
        return tuple(fit for fit in self._fits if hasattr(fit, "unmixing"))
