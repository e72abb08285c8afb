"""Runs a chain on a recording on disk, in memory that does not grow with its length."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuclean.assessment.assessment import Assessment, quality_of
from gpuclean.assessment.quality import Quality
from gpuclean.backends import inputs, selection
from gpuclean.backends.selection import Handover, Resources
from gpuclean.corpus.writer import CorpusWriter
from gpuclean.findings.checker import Checker, all_findings
from gpuclean.findings.finding import Finding
from gpuclean.findings.piece import Piece
from gpuclean.findings.scalp_map import ScalpMap, gather_maps
from gpuclean.findings.totals import Totals
from gpuclean.io import evidence, limits
from gpuclean.io.changes import Changes
from gpuclean.io.converted.naming import converted_name
from gpuclean.io.formats import output_name
from gpuclean.io.groups import Group, NoEEGError, choose
from gpuclean.io.opening import open_recording
from gpuclean.io.recording import FileRecording, NotARecordingError
from gpuclean.io.writer import CopyWriter, FileWriter, Writer
from gpuclean.methods.settings import optional_to_dict
from gpuclean.pipeline.run import Branch, Pass
from gpuclean.steps.chain import Chain
from gpuclean.steps.signal import Recorded
from gpuclean.support import validate
from gpuclean.support.names import with_ending
from gpuclean.support.wording import listed


@dataclass(frozen=True)
class Settings:
    """What decides a file's result. See `gpuclean.batch.clean_files`."""

    chain: Chain
    picks: tuple[str | int, ...] | None = None
    sfreq: float | None = None
    names: tuple[str, ...] | None = None
    assess: bool = False
    #: The type of a corpus's samples, or None if the result is no corpus.
    dtype: str | None = None
    subject: str | None = None

    @classmethod
    def checked(
        cls,
        chain: Chain,
        picks: Any,
        sfreq: Any,
        names: Any,
        assess: Any = False,
    ) -> "Settings":
        """Return the settings in plain types, or raise an error that names the wrong one."""
        if picks is not None:
            picks = tuple(map(_checked_pick, np.atleast_1d(np.asarray(picks, object)).tolist()))
            if not picks:
                raise ValueError("picks is empty; leave it out to clean every EEG channel")
        if sfreq is not None:
            sfreq = limits.check_rate(validate.positive("sfreq", sfreq), "sfreq")
        if names is not None:
            names = tuple(inputs.channel_names(names))
        assess = validate.flag("assess", assess) or chain.assesses
        optional_to_dict(chain.method)  # The record must be able to hold the method.
        return cls(chain, picks, sfreq, names, assess)

    @property
    def into_corpus(self) -> bool:
        """Whether the results are the recordings of a corpus."""
        return self.dtype is not None

    @property
    def revision(self) -> int:
        """The method's revision, which rises when the same settings give another result."""
        return self.chain.method.revision if self.chain.method else 1

    @property
    def model(self) -> str | None:
        """The digest of the method's trained model, if it has one."""
        return self.chain.method.model_digest if self.chain.method else None

    def stored(self) -> dict[str, Any]:
        """Return what decides the samples. What is not used is None, as earlier records lack it."""
        reading: dict[str, Any] = {"picks": self.picks, "sfreq": self.sfreq, "names": self.names}
        if self.into_corpus:
            reading["dtype"] = None if self.dtype == "float32" else self.dtype
        return {"method": optional_to_dict(self.chain.method)} | reading | self.chain.stored()

    def output_name(self, path: Path) -> str:
        """Return the name of a recording's result."""
        if self.into_corpus:
            return with_ending(path.name, ".npy")
        return converted_name(path) if self.chain.output_rate else output_name(path)


def _checked_pick(pick: Any) -> str | int:
    return pick if isinstance(pick, str) else validate.whole("picks", pick, -limits.MOST_CHANNELS)


class Outcome(NamedTuple):
    """What cleaning a recording did. `groups` entered the chain, and each has its `totals`."""

    backend: str
    groups: list[Group]
    totals: list[Totals]
    changes: Changes
    maps: tuple[ScalpMap, ...]
    findings: tuple[Finding, ...]
    quality: Quality | None
    writer: Writer


def _no_eeg(recording: FileRecording) -> NoEEGError:
    message = f"no EEG channel among: {listed([each.name for each in recording.channels], 8)}"
    doubted = [channel for channel in recording.channels if channel.doubt]
    if doubted:
        likeliest = min(doubted, key=lambda channel: channel.position is None)
        message += f" ({likeliest.name}: {likeliest.doubt})"
    return NoEEGError(f"{message}. Name some with --picks")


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
        raise _no_eeg(recording) from None
    if not groups:
        raise NoEEGError("the file has no signals")
    groups = settings.chain.select(recording, groups)
    if not settings.into_corpus:
        recording.check([group.stream.indices[row] for group in groups for row in group.picks])
    return recording, groups


def assess_file(assessments: Sequence[Assessment], resources: Resources) -> Quality:
    """Return the quality of a recording's groups. The work is done on the host."""
    name = resources.backend if resources.backend in ("numpy", "numba") else "auto"

    def job(handover: Handover) -> Quality:
        return quality_of(assessments, handover.backend)

    return selection.run(np.empty(0), Resources(name, 1, None), job)


def _writer(
    recording: FileRecording, groups: Sequence[Group], settings: Settings, target: Path
) -> Writer:
    if settings.dtype:
        return CorpusWriter(recording, groups[0].stream, target, settings.dtype)
    if not settings.chain.output_rate:
        return CopyWriter(recording, target)
    # These are imported only now, since the second loads MNE.
    if target.suffix == ".vhdr":
        from gpuclean.io.converted.brainvision import BrainVisionWriter

        return BrainVisionWriter(recording, target)
    from gpuclean.io.converted.fif import FifWriter

    return FifWriter(recording, target)


def _total_as_recorded(branch: Branch, totals: Totals) -> None:
    """Count a group's flat and clipped samples, where no method shows its work."""
    recorded = Recorded(branch.run.recording, branch.group, branch.run.backend)
    for block in recorded.blocks():
        values = recorded.read(*block)
        totals.add(Piece(*block, values, values))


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
        backend = handover.backend
        recording.reset(selection.beside(backend).has_kernels, backend.max_memory)
        work = Pass(recording, groups, settings.chain, backend, may_assess=True, may_inspect=True)
        runs = [branch.run for branch in work.branches]
        quality = None
        if settings.assess:
            quality = assess_file([run.assessment for run in runs], resources)
        totals = [Totals(branch.observed) for branch in work.branches]
        checkers = []
        for branch, branch_totals in zip(work.branches, totals, strict=True):
            if settings.chain.method is None:
                _total_as_recorded(branch, branch_totals)
            else:
                checkers.append(Checker(branch.observed, backend))
                branch.run.observers += [branch_totals.add, checkers[-1].add]
        writer = _writer(recording, groups, settings, target)
        if quality and isinstance(writer, FileWriter):
            writer.assessed_spans = quality.bad_spans
        work.write(writer)
        return Outcome(
            backend.name,
            [branch.group for branch in work.branches],
            totals,
            work.changes(),
            gather_maps(run.maps[min(run.maps)] for run in runs if run.maps),
            (*work.findings(), *all_findings(checkers)),
            quality,
            writer,
        )

    return selection.run(np.empty(0), resources, job, cpu_seconds)
