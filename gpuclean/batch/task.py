"""Cleans one file, wherever the task runs."""

import contextlib
import errno
import gc
import json
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gpuclean.assessment.assessment import assessment_of
from gpuclean.backends import compiling, selection
from gpuclean.backends.selection import Resources
from gpuclean.batch.commit import commit, refuse_foreign
from gpuclean.batch.describe import describe, duration, preview
from gpuclean.batch.indexing import replacing
from gpuclean.batch.layout import Place
from gpuclean.batch.records import Identity, NewerRecordError, Record, load_record
from gpuclean.batch.results import Result, Status, from_record
from gpuclean.io import scratch, timeline
from gpuclean.io.bids_files import sidecar
from gpuclean.io.bids_tables import read_events
from gpuclean.io.groups import NoEEGError
from gpuclean.io.hypnogram import hypnogram_of
from gpuclean.io.recording import NotARecordingError
from gpuclean.pipeline.files import Settings, assess_file, clean_file, open_file
from gpuclean.support import turns
from gpuclean.support.atomic import flush_to_disk
from gpuclean.support.names import final_name
from gpuclean.support.version import __version__


@dataclass(frozen=True)
class Task:
    """Paths and settings, and never samples.

    `named` is False if a search found the file. `cpu_seconds` is for the whole run, and
    `compiles_loops` says whether that is large enough to repay compiling the parser of tables.
    """

    place: Place
    named: bool
    settings: Settings
    resources: Resources
    overwrite: bool = False
    report: bool = False
    dry_run: bool = False
    cpu_seconds: float = 0.0
    compiles_loops: bool = True
    only_assess: bool = False

    def result(self, status: Status, message: str) -> Result:
        """Return the result of a file that was not cleaned."""
        return Result(self.place.source, self.place.target, status, message)


def run_task(task: Task) -> Result:
    """Clean a file unless it is done. Whatever goes wrong with it is reported, not raised."""
    try:
        with compiling.wanted(task.compiles_loops):
            return _assess(task) if task.only_assess else _run(task)
    except NotARecordingError as error:
        return task.result("failed" if task.named else "not a recording", str(error))
    except NoEEGError as error:
        return task.result("no EEG", str(error))
    except Exception as error:
        return task.result("failed", _cause(error))
    finally:
        gc.collect(0)  # Other libraries' objects hold samples in cycles.


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"a disk is full, for the output or for temporary files ({error.strerror})"
    text = " ".join(str(error).split())
    return text if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: {text}"


def _assess(task: Task) -> Result:
    with scratch.scope():
        recording, groups = open_file(task.place.source, task.settings, task.named)
        quality = assess_file([assessment_of(recording, g) for g in groups], task.resources)
    sizes = {"duration": duration(groups), "channels_cleaned": sum(len(g.picks) for g in groups)}
    return replace(task.result("assessed", ""), quality=quality, usable=quality.usable, **sizes)  # type: ignore[arg-type]


def _run(task: Task) -> Result:
    place = task.place
    old = _old_record(task)
    current = old is not None and not task.overwrite and _is_current(old, place, task.settings)
    if old and current and old.revision == task.settings.revision:
        record = old
        result = from_record(place, "already done", old)
    else:
        if task.dry_run:
            with scratch.scope():
                return _preview(task, old)
        with _workspace(place) as folder:
            record = _clean(task, old, folder)
        result = from_record(place, "cleaned", record)
        if old and current:
            note = f"cleaned again, as revision {old.revision} of {old.method_name} had made it"
            result = replace(result, message="; ".join([note, *record.notes]))
    if task.report and not task.dry_run and not place.page.exists():
        from gpuclean.report.recording import write_page

        try:
            with _workspace(place):
                write_page(
                    place.page, str(place.name), place.source, place.target, record.for_report()
                )
        except Exception as error:
            failure = task.result("failed", f"cleaned, but its report failed: {_cause(error)}")
            return replace(failure, record=place.record)
    return result


@contextlib.contextmanager
def _workspace(place: Place) -> Iterator[Path]:
    """Yield an empty folder for outputs. All that is temporary goes when the block ends."""
    with contextlib.suppress(FileNotFoundError):  # Another run may just remove the empty parent.
        place.staging.mkdir(parents=True, exist_ok=True)
    place.staging.mkdir(parents=True, exist_ok=True)
    attempt = Path(tempfile.mkdtemp(dir=place.staging))
    try:
        # On Windows and NFS even a scratch file has a name, so it must not lie among the outputs.
        outputs = attempt / "out"
        outputs.mkdir()
        with scratch.scope(attempt):
            yield outputs
    finally:
        shutil.rmtree(attempt, ignore_errors=True)
        with contextlib.suppress(OSError):
            place.staging.rmdir()


def _old_record(task: Task) -> Record | None:
    try:
        return load_record(task.place.record)
    except NewerRecordError:
        if not task.overwrite:
            raise
    except (ValueError, FileNotFoundError):
        pass
    return None


def _events_digest(source: Path, into_corpus: bool) -> str | None:
    """Return the digest of a BIDS table of events, if it has any that change the result."""
    with contextlib.suppress(ValueError):
        table = sidecar(source, "events.tsv")
        if table and (into_corpus or any(timeline.matters(m.text) for m in read_events(source))):
            return Identity.of(table).digest
    return None


def _stored_settings(source: Path, given: Settings) -> dict[str, Any]:
    def digest(suffix: str) -> str | None:
        table = sidecar(source, suffix)
        return Identity.of(table).digest if table else None

    channels = digest("channels.tsv")
    electrodes = digest("electrodes.tsv")
    settings = given.stored() | {
        "channels_table": channels,
        "electrodes_table": electrodes,
        "events_table": _events_digest(source, given.into_corpus),
    }
    if given.into_corpus:
        hypnogram = hypnogram_of(source)
        settings["hypnogram"] = hypnogram and Identity.of(hypnogram).digest
    return dict(json.loads(json.dumps(settings)))


def _is_current(record: Record, place: Place, given: Settings) -> bool:
    source = place.source
    target = place.target
    settings = _stored_settings(source, given)
    return (
        dict.fromkeys(settings) | record.settings == settings  # Earlier records lack later keys.
        and (record.quality is not None or not given.assess)
        and record.inputs[0].matches(source)
        and all(known.matches(source.parent / known.name) for known in record.inputs[1:])
        and all(known.matches(target.parent / known.name) for known in record.outputs)
    )


def _preview(task: Task, old: Record | None) -> Result:
    recording, groups = open_file(task.place.source, task.settings, task.named)
    refuse_foreign([task.place.target], [recording.path], old, task.overwrite)
    found = preview(recording, groups, task.settings)
    return replace(task.result("would clean", ""), **found, _companions=tuple(recording.companions))


def _clean(task: Task, old: Record | None, folder: Path) -> Record:
    place = task.place
    began = time.perf_counter()
    selection.require(task.resources.backend)
    recording, groups = open_file(place.source, task.settings, task.named)
    sources = [place.source, *recording.companions]
    refuse_foreign([place.target], sources, old, task.overwrite)
    with turns.waiting():
        inputs = [Identity.of(path, os.path.relpath(path, place.source.parent)) for path in sources]
    target = folder / place.target.name
    outcome = clean_file(recording, groups, task.settings, task.resources, target, task.cpu_seconds)
    described = describe(recording, outcome, task.settings)
    turns.give_up()  # All that is left is for the disk.
    staged = {final_name(path): path for path in sorted(folder.iterdir())}
    names = sorted(staged, key=lambda name: name != place.target.name)
    for path in staged.values():
        flush_to_disk(path)
    record = Record(
        source=str(place.source),
        inputs=inputs,
        outputs=[Identity.of(staged[name], name) for name in names],
        gpuclean=__version__,
        settings=_stored_settings(place.source, task.settings),
        revision=task.settings.revision,
        model=task.settings.model,
        seconds=round(time.perf_counter() - began, 3),
        **described,
    )
    targets = [place.target.with_name(name) for name in names]
    refuse_foreign(targets, sources, _old_record(task), task.overwrite)
    listing = replacing(place, record, task.settings) if record.corpus else contextlib.nullcontext()
    with listing:
        return commit(place, record, old, {path: staged[path.name] for path in targets})
