"""Runs the pipeline on a recording on disk, in memory that does not grow with its length."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuclean.assessment.assessment import Assessment, quality_of
from gpuclean.assessment.quality import MARKED, Quality
from gpuclean.backends import inputs, selection
from gpuclean.backends.selection import Handover, Resources
from gpuclean.findings.checker import Checker, all_findings
from gpuclean.findings.finding import Finding
from gpuclean.findings.totals import Totals
from gpuclean.io import evidence, limits
from gpuclean.io.groups import Group, NoEEGError, choose
from gpuclean.io.opening import open_recording
from gpuclean.io.recording import FileRecording, Mark, NotARecordingError
from gpuclean.methods.base import Method
from gpuclean.methods.none import NoMethod
from gpuclean.methods.settings import resolve_optional, to_dict
from gpuclean.pipeline.packing import Packer, Packing
from gpuclean.pipeline.recordings import GroupRun, changes_of
from gpuclean.pipeline.repairs import named_for_repair
from gpuclean.pipeline.separation import ScalpMap, gather_maps
from gpuclean.steps.settings import Steps
from gpuclean.support import validate


@dataclass(frozen=True)
class Settings:
    """What decides a file's result. See `gpuclean.batch.clean_files`."""

    method: Method
    picks: tuple[str | int, ...] | None = None
    sfreq: float | None = None
    names: tuple[str, ...] | None = None
    steps: Steps = field(default_factory=Steps)
    assess: bool = False
    packing: Packing | None = None

    @classmethod
    def checked(
        cls,
        method: Any,
        picks: Any,
        sfreq: Any,
        names: Any,
        steps: Steps | None = None,
        assess: bool = False,
        packing: Packing | None = None,
    ) -> "Settings":
        """Return the settings in plain types, or raise an error that names the wrong one."""
        if picks is not None:
            picks = tuple(np.atleast_1d(np.asarray(picks, object)).tolist())
            picks = tuple(
                p if isinstance(p, str) else validate.whole("picks", p, -4096) for p in picks
            )
            if not picks:
                raise ValueError("picks is empty; leave it out to clean every EEG channel")
        rate = None if sfreq is None else validate.positive("sfreq", sfreq)
        limits.check_rate(rate or 0, "sfreq")
        labels = None if names is None else tuple(inputs.channel_names(names))
        return cls(resolve_optional(method), picks, rate, labels, steps or Steps(), assess, packing)

    def stored(self) -> dict[str, Any]:
        """Return what decides the samples. What is not used is None, as earlier records lack it."""
        own = {"method": to_dict(self.method), "picks": self.picks, "sfreq": self.sfreq}
        steps = {key: value or None for key, value in vars(self.steps).items()}
        return own | {"names": self.names} | steps | (vars(self.packing) if self.packing else {})


class Outcome(NamedTuple):
    """What cleaning a recording did. Each run has its totals."""

    runs: list[GroupRun]
    totals: list[Totals]
    maps: tuple[ScalpMap, ...]
    findings: tuple[Finding, ...]
    quality: Quality | None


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
    for group in groups:
        settings.steps.check_rate(group.stream.sfreq)
    if not isinstance(settings.steps.repair, bool):
        named_for_repair(settings.steps.repair, recording.channels)
    if settings.packing:
        packer = Packer(recording, groups, settings.packing, settings.steps)
        return packer, [packer.group]
    recording.check([group.stream.indices[row] for group in groups for row in group.picks])
    return recording, groups


def assess_file(assessments: Sequence[Assessment], resources: Resources) -> Quality:
    """Return the quality of a recording's groups. The work is done on the host."""
    name = resources.backend if resources.backend in ("numpy", "numba") else "auto"
    return selection.run(
        np.empty(0), Resources(name, 1, None), lambda to: quality_of(assessments, to.backend)
    )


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

    def job(handover: Handover) -> Outcome:
        shutil.rmtree(target.parent)  # An attempt that ran out of device memory left its part.
        target.parent.mkdir()
        backend, quality = handover.backend, None
        recording.reset(selection.beside(backend).has_kernels)
        runs = [GroupRun(recording, g, settings.method, backend, settings.steps) for g in groups]
        if settings.assess:
            quality = assess_file([run.assessment for run in runs], resources)
            found = (span for span in quality.bad_spans if span.reason != MARKED)
            recording.annotations = [Mark(*span[:2], span.description) for span in found]
            if isinstance(recording, Packer):
                recording.arrange(runs[0], quality)
        recording.changes = changes_of(runs)
        recording.begin(target.parent, target.name)
        totals, checkers = [Totals(run.group) for run in runs], []
        for run, each in zip(runs, totals, strict=True):
            run.observers.append(each.add)
            if not isinstance(settings.method, NoMethod):
                checkers.append(Checker(run.group, backend))
                run.observers.append(checkers[-1].add)
            run.clean()
        recording.changes = changes_of(runs)
        recording.finish()
        maps = gather_maps([source for run in runs for source in run.engine.maps[:1]])
        findings = *(f for run in runs for f in run.repair.findings), *all_findings(checkers)
        return Outcome(runs, totals, maps, findings, quality)

    return selection.run(np.empty(0), resources, job, cpu_seconds)
