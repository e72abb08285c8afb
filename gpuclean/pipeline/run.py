"""Runs a chain over a recording, and hands the result to a writer. It knows no step by name."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.backends.threads import ordered_map
from gpuclean.findings.finding import Finding
from gpuclean.io.changes import Changes
from gpuclean.io.groups import Group, other_channels
from gpuclean.io.recording import Block, Recording
from gpuclean.io.writer import Writer
from gpuclean.steps.chain import Chain
from gpuclean.steps.signal import Recorded, Signal
from gpuclean.steps.step import Run
from gpuclean.support.validate import format_bytes

_ALWAYS_ALLOWED = 64 * 10**6  # Bytes. Under a smaller budget, the work is done in its least parts.


class Branch(NamedTuple):
    """One group's part of a pass: its run, the channels that enter the chain, and the result."""

    run: Run
    group: Group
    result: Signal

    @property
    def observed(self) -> Group:
        """The channels at the rate of the pieces that the run's observers are shown."""
        return self.run.observed or self.group


class Pass:
    """One pass of a chain over a recording's groups. Nothing is cleaned until `write`.

    Parameters
    ----------
    recording : Recording
    groups : sequence of Group
        As `Chain.select` gave them.
    chain : Chain
    backend : Backend
    fits : sequence, optional
        What a `Cleaner` has learnt of each group.
    **circumstances
        `in_place`, `may_assess` and `may_inspect`, as for `Run`.

    Attributes
    ----------
    branches : list of Branch
    """

    def __init__(
        self,
        recording: Recording,
        groups: Sequence[Group],
        chain: Chain,
        backend: Backend,
        fits: Sequence[Any] = (),
        **circumstances: Any,
    ) -> None:
        self._recording = recording
        self._chain = chain
        self._backend = backend
        self.branches = []
        for index, group in enumerate(groups):
            fit = fits[index] if fits else None
            run = Run(
                recording, group, backend, chain.highest, chain.cutoff, fit=fit, **circumstances
            )
            self.branches.append(_branch(chain, run))
        self._others: list[Signal] = []

    def changes(self) -> Changes:
        """Return what the pass does to the recording. It is complete once `write` has returned."""
        each = (branch.result.changes() for branch in self.branches)
        changes = functools.reduce(Changes.joined, each, Changes())
        if not self._chain.has_options:
            return Changes()
        return changes._replace(account=self._chain.describe(changes))

    def findings(self) -> list[Finding]:
        """Return what the steps could not do."""
        signals = [branch.result for branch in self.branches] + self._others
        return [finding for signal in signals for finding in signal.findings()]

    def write(self, writer: Writer) -> None:
        """Compute the result on the backend's threads, and give it to the writer in order."""
        results = [branch.result for branch in self.branches]
        _check_budget(results, self._backend)
        if writer.needs_other_channels:
            chain = self._chain.for_other_channels()
            for group in other_channels(self._recording, [result.group for result in results]):
                chain.check_rate(group.stream.sfreq)
                self._others.append(
                    _branch(chain, Run(self._recording, group, self._backend)).result
                )
        signals = results + self._others
        writer.begin([signal.group for signal in signals], self.changes())
        for signal in signals:
            compute = functools.partial(_compute, signal, writer)
            for block, values in ordered_map(compute, signal.blocks(), self._backend.workers):
                if values is not None:
                    with np.errstate(invalid="ignore", over="ignore"):
                        writer.write(signal.group.stream, block, values)
        writer.finish(self.changes())


def _check_budget(results: Sequence[Signal], backend: Backend) -> None:
    """Keep the threads within `max_memory`, or raise ValueError if not even one would be."""
    if backend.max_memory is None:
        return
    least = max((each.least_bytes + each.block_bytes() for each in results), default=0)
    if least > max(backend.max_memory, _ALWAYS_ALLOWED):
        raise ValueError(
            f"max_memory={format_bytes(backend.max_memory)} is too little for these channels, "
            f"this rate and these steps; they need {math.ceil(least / 1e6)}MB"
        )
    per_thread = max((each.least_bytes + each.least_block_bytes() for each in results), default=0)
    further_threads = max(0, backend.max_memory - least) // max(1, per_thread)
    backend.workers = min(backend.workers, 1 + further_threads)


def _branch(chain: Chain, run: Run) -> Branch:
    group = chain.starting_group(run)
    return Branch(run, group, chain.apply(Recorded(run.recording, group, run.backend), run))


@np.errstate(invalid="ignore", over="ignore")  # A damaged file can hold any float at all.
def _compute(signal: Signal, writer: Writer, block: Block) -> tuple[Block, Array | None]:
    """Return a block with its samples, or with None if they went straight into the result."""
    out = writer.target(block)
    if out is None:
        return block, signal.read(*block)
    signal.fill(*block, out)
    return block, None
