"""Runs the pipeline on a recording on disk, in memory that does not grow with its length."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuclean.backends import inputs, selection
from gpuclean.backends.selection import Handover, Resources
from gpuclean.checks.checker import Checker, all_findings
from gpuclean.checks.findings import Finding
from gpuclean.checks.totals import Totals
from gpuclean.cleaning.recordings import GroupRun
from gpuclean.cleaning.results import ScalpMap, gather_maps
from gpuclean.io import evidence, limits
from gpuclean.io.filtering import Changes, Filtering
from gpuclean.io.groups import Group, NoEEGError, choose
from gpuclean.io.opening import open_recording
from gpuclean.io.recording import FileRecording, NotARecordingError
from gpuclean.methods import Method, resolve
from gpuclean.support import validate


@dataclass(frozen=True)
class Settings:
    """What decides a file's result. See `gpuclean.batch.clean_files`."""

    method: Method
    picks: tuple[str | int, ...] | None = None
    sfreq: float | None = None
    lowpass: float | None = None
    names: tuple[str, ...] | None = None

    @classmethod
    def checked(cls, method: Any, picks: Any, sfreq: Any, lowpass: Any, names: Any) -> "Settings":
        """Return the settings in plain types, or raise an error that names the wrong one."""
        if picks is not None:
            picks = tuple(np.atleast_1d(np.asarray(picks, object)).tolist())
            picks = tuple(
                p if isinstance(p, str) else validate.whole("picks", p, -4096) for p in picks
            )
            if not picks:
                raise ValueError("picks is empty; leave it out to clean every EEG channel")
        rate, cutoff = (
            None if value is None else validate.positive(name, value)
            for name, value in (("sfreq", sfreq), ("lowpass", lowpass))
        )
        limits.check_rate(rate or 0, "sfreq")
        labels = None if names is None else tuple(inputs.channel_names(names))
        return cls(resolve(method), picks, rate, cutoff, labels)


class Outcome(NamedTuple):
    """What cleaning a recording did. Each run has its totals."""

    runs: list[GroupRun]
    totals: list[Totals]
    maps: tuple[ScalpMap, ...]
    findings: tuple[Finding, ...]


def open_file(
    path: Path, settings: Settings, named: bool = True
) -> tuple[FileRecording, list[Group]]:
    """Return a recording and what is to be cleaned in it. `named` is False if a search found it."""
    recording = open_recording(path, settings.sfreq, settings.names)
    if not named and settings.picks is None and (cause := evidence.no_recording(recording)):
        raise NotARecordingError(cause)
    try:
        groups = choose(recording, settings.picks)
    except NoEEGError:
        names = [channel.name for channel in recording.channels]
        shown = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
        doubted = sorted((c for c in recording.channels if c.doubt), key=lambda c: not c.position)
        why = f" ({doubted[0].name}: {doubted[0].doubt})" if doubted else ""
        raise NoEEGError(f"no EEG channel among: {shown}{why}. Name some with --picks") from None
    if not groups:
        raise NoEEGError("the file has no signals")
    recording.check([group.stream.indices[row] for group in groups for row in group.picks])
    return recording, groups


def clean_file(
    recording: FileRecording,
    groups: list[Group],
    settings: Settings,
    resources: Resources,
    target: Path,
    cpu_seconds: float = 0.0,
) -> Outcome:
    """Write the cleaned files in the staging folder of `target`, which is the main one.

    `cpu_seconds` is how long the whole run would take without a GPU.
    """
    if settings.lowpass:
        rows = [group.stream.indices[row] for group in groups for row in group.picks]
        recording.changes = Changes(Filtering(lowpass=settings.lowpass), rows)

    def job(handover: Handover) -> Outcome:
        shutil.rmtree(target.parent)  # An attempt that ran out of device memory left its part.
        target.parent.mkdir()
        recording.clipped, recording.compiled = 0, handover.backend.name == "numba"
        recording.begin(target.parent, target.name)
        totals = [Totals(group) for group in groups]
        checkers, runs = [Checker(group, handover.backend) for group in groups], []
        for group, each, checker in zip(groups, totals, checkers, strict=True):
            observers: list[Callable[[Any], None]] = [each.add, checker.add]
            run = GroupRun(
                recording, group, settings.method, handover.backend, settings.lowpass, (), observers
            )
            run.clean()
            runs.append(run)
        recording.finish()
        maps = gather_maps([source for run in runs for source in run.engine.maps[:1]])
        return Outcome(runs, totals, maps, all_findings(checkers))

    return selection.run(np.empty(0), resources, job, cpu_seconds)
