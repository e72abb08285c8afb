"""Cleans one file, wherever the task runs, so that a stop at any moment leaves nothing partial.

An attempt writes in a staging folder of its own. It then removes its earlier output, saves the
record, and renames the new files, the main one last. So every output has a record that owns it.
"""

import contextlib
import errno
import json
import os
import shutil
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from gpuclean import io, methods
from gpuclean.backends import selection
from gpuclean.backends.selection import Resources
from gpuclean.batch import bids
from gpuclean.batch.describe import describe
from gpuclean.batch.layout import Place
from gpuclean.batch.records import Identity, NewerRecordError, Record, load_record, save_record
from gpuclean.cleaning.files import NoEEGError, Settings, clean_recording, picked_streams
from gpuclean.io.recording import PARTIAL, NotARecordingError, Recording
from gpuclean.support.atomic import flush_to_disk
from gpuclean.support.version import __version__

Status = Literal["cleaned", "already done", "no EEG", "failed", "not a recording"]


@dataclass(frozen=True)
class Task:
    """Paths and settings, and never samples. `named` is False if a search found the file."""

    place: Place
    named: bool
    settings: Settings
    resources: Resources
    overwrite: bool
    report: bool


@dataclass(frozen=True)
class Result:
    """How one file fared: a row of the summary table.

    Attributes
    ----------
    source, output : Path
    status : {"cleaned", "already done", "no EEG", "failed", "not a recording"}
        The last is for a file that a search found, such as notes, and is no failure.
    message : str
        The cause of a failure, or notes on the output.
    record : Path or None
        The file for `load_record`.
    duration, seconds : float
        The recording's length and the time that cleaning took, both in seconds.
    channels_cleaned, channels_skipped, artifacts : int
    variance_removed : float
        As a share of the cleaned channels' variance.
    flags : tuple of str
        What deserves a look.
    """

    source: Path
    output: Path
    status: Status
    message: str = ""
    record: Path | None = None
    duration: float = 0.0
    seconds: float = 0.0
    channels_cleaned: int = 0
    channels_skipped: int = 0
    artifacts: int = 0
    variance_removed: float = 0.0
    flags: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether the file needs nothing more."""
        return self.status not in ("no EEG", "failed")


def run_task(task: Task) -> Result:
    """Clean a file unless it is done. Whatever goes wrong with it is reported, not raised."""
    place = task.place
    try:
        return _run(task)
    except NotARecordingError as error:
        return Result(
            place.source, place.target, "failed" if task.named else "not a recording", str(error)
        )
    except NoEEGError as error:
        return Result(place.source, place.target, "no EEG", str(error))
    except Exception as error:
        return Result(place.source, place.target, "failed", _cause(error))


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"the output disk is full ({error.strerror})"
    text = " ".join(str(error).split())
    return text if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: {text}"


def _run(task: Task) -> Result:
    place, old = task.place, _old_record(task)
    status: Status = "already done"
    if old is not None and not task.overwrite and _is_current(old, task):
        record = old
    else:
        status, record = "cleaned", _clean(task, old)
    if task.report and not place.page.exists():
        from gpuclean.report.recording import write_page

        try:
            write_page(place.page, str(place.name), place.source, place.target, vars(record))
        except Exception as error:
            message = f"cleaned, but its report failed: {_cause(error)}"
            return Result(place.source, place.target, "failed", message, place.record)
    faults = {
        "flat channels": record.flat,
        "clipped channels": record.saturated or record.clipped_samples,
    }
    return Result(
        place.source,
        place.target,
        status,
        "; ".join(record.notes),
        place.record,
        record.duration,
        record.seconds,
        len(record.cleaned_together) + len(record.cleaned_alone),
        len(record.skipped),
        len(record.artifacts["onset"]),
        record.variance_removed,
        tuple(name for name, found in faults.items() if found),
    )


def _old_record(task: Task) -> Record | None:
    try:
        return load_record(task.place.record)
    except NewerRecordError:
        if not task.overwrite:
            raise
    except (ValueError, FileNotFoundError):
        pass
    return None


def _stored_settings(task: Task) -> dict[str, Any]:
    table = bids.channels_table(task.place.source)
    settings = vars(task.settings) | {
        "method": methods.to_dict(task.settings.method),
        "channels_table": table and Identity.of(table).digest,
    }
    return dict(json.loads(json.dumps(settings)))


def _is_current(record: Record, task: Task) -> bool:
    source, target = task.place.source, task.place.target
    return (
        record.settings == _stored_settings(task)
        and record.inputs[0].matches(source)
        and all(known.matches(source.parent / known.name) for known in record.inputs[1:])
        and all(known.matches(target.parent / known.name) for known in record.outputs)
    )


def _refuse_foreign(
    paths: list[Path], task: Task, old: Record | None, recording: Recording
) -> None:
    """Raise an error if any of these outputs exists and is not as an earlier run left it."""
    ours = {known.name: known for known in old.outputs} if old else {}
    for path in filter(os.path.lexists, paths):
        if path.exists() and any(map(path.samefile, (recording.path, *recording.companions))):
            raise ValueError(f"the output {path} is an input; choose another folder")
        if not task.overwrite and not (path.name in ours and ours[path.name].matches(path)):
            cause = (
                "has changed since gpuclean wrote it"
                if path.name in ours
                else "was not written by gpuclean"
            )
            raise ValueError(f"{path} {cause}; --overwrite replaces it")
    # The same name from another file is a clash, unless the data set has merely moved.
    if old and paths[0].exists() and not task.overwrite:
        other = Path(old.source)
        if (
            other.exists()
            and not other.samefile(recording.path)
            and not old.inputs[0].matches(recording.path)
        ):
            raise ValueError(f"{paths[0]} was made from {other}; --overwrite replaces it")


def _clean(task: Task, old: Record | None) -> Record:
    place, began = task.place, time.perf_counter()
    selection.require(task.resources.backend)
    recording = io.open_recording(place.source, task.settings.sfreq)
    if table := bids.channels_table(place.source):
        recording.channels = bids.apply_table(table, recording.channels)
    next(picked_streams(recording, task.settings))  # Before anything is written.
    _refuse_foreign([place.target], task, old, recording)
    inputs = [
        Identity.of(p, os.path.relpath(p, place.source.parent))
        for p in (place.source, *recording.companions)
    ]

    place.staging.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(dir=place.staging))
    try:
        recording.begin(folder)
        outcome = clean_recording(recording, task.settings, task.resources)
        recording.finish()
        staged = {path.name.removesuffix(PARTIAL): path for path in sorted(folder.iterdir())}
        names = sorted(staged, key=lambda name: name != place.target.name)
        for path in staged.values():
            flush_to_disk(path)
        record = Record(
            source=str(place.source),
            inputs=inputs,
            outputs=[Identity.of(staged[name], name) for name in names],
            gpuclean=__version__,
            settings=_stored_settings(task),
            seconds=round(time.perf_counter() - began, 3),
            **describe(recording, outcome),
        )
        targets = [place.target.with_name(name) for name in names]
        _refuse_foreign(targets, task, _old_record(task), recording)
        return _commit(place, record, old, {path: staged[path.name] for path in targets})
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):
            place.staging.rmdir()


def _commit(place: Place, record: Record, old: Record | None, staged: dict[Path, Path]) -> Record:
    place.target.parent.mkdir(parents=True, exist_ok=True)
    folder = staged[place.target].parent
    place.page.unlink(missing_ok=True)
    for known in old.outputs if old else ():
        if known.matches(path := place.target.with_name(known.name)):
            path.unlink(missing_ok=True)
    save_record(record, place.record, folder)
    for target, path in reversed(staged.items()):
        path.replace(target)
    # Renaming changed the files' times. With the new ones, a rerun need not read them.
    outputs = [known.restamped(path) for known, path in zip(record.outputs, staged, strict=True)]
    record = replace(record, outputs=outputs)
    with contextlib.suppress(OSError):
        save_record(record, place.record, folder)
    return record
