"""`pack_files`: the same run as `clean_files`, whose output is a corpus."""

import contextlib
import json
import logging
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from gpuclean.backends.selection import Resources
from gpuclean.batch import closing
from gpuclean.batch.execution import Execution, PathLike, Progress, absolute, paths_of
from gpuclean.batch.records import load_record
from gpuclean.batch.results import Result
from gpuclean.batch.search import Plan, find_recordings
from gpuclean.batch.summary import flag_outliers
from gpuclean.batch.task import is_done
from gpuclean.corpus import storage
from gpuclean.io.bids_files import entities
from gpuclean.methods import Method
from gpuclean.pipeline.files import Settings
from gpuclean.steps.chain import Chain

#: These settings say how to read a file, and so may differ within a corpus.
_OF_EACH_FILE = ("picks", "sfreq", "names", "unit")
_SAVING_SHARE = 0.02  # The share of a run's time that may go to keeping the index current.
_UNSAVED_SHARE = 0.02  # The index is saved in any case once it lacks this share of its rows.

_log = logging.getLogger("gpuclean")


def _row(result: Result, root: Path) -> dict[str, Any]:
    assert result.record is not None
    record = load_record(result.record)
    named = entities(result.source.name)
    assert record.quality is not None
    cells = (record.corpus or {}) | {
        "file": result.output.relative_to(root).as_posix(),
        "source": str(result.source),
        "usable": round(record.usable or 0.0, 4),
        "mains": record.quality.mains or "",
        "bad_channels": list(record.quality.bad_channels),
        "findings": [finding.code for finding in record.findings],
        **{column: named.get(key, "") for key, column in storage.ENTITIES.items()},
    }
    return {key: ";".join(cell) if isinstance(cell, list) else cell for key, cell in cells.items()}


class _Index:
    """Keeps a corpus's index true at every moment of a run, so that it opens after a kill."""

    def __init__(self, root: Path, settings: Settings, overwrite: bool) -> None:
        self._root = root
        self._settings = settings
        self._overwrite = overwrite
        shared = {
            key: value for key, value in settings.stored().items() if key not in _OF_EACH_FILE
        }
        shared = json.loads(json.dumps(shared))
        self._stated = shared | {"revision": settings.revision, "model": settings.model}
        self._due = 0.0
        self._saved_rows = 0
        self._changes: dict[str, dict[str, Any] | None] = {}
        self._is_new = not (root / storage.DESCRIPTION).exists()
        if self._is_new and (root / storage.INDEX).exists():
            raise ValueError(f"{root / storage.INDEX} is not a corpus's; choose another folder")
        # A corpus from an earlier release lacks later options. Its method's revision may be older
        # too, and then its files are packed again, as those of a folder are cleaned again.
        earlier = shared if self._is_new else storage.read_description(root)["settings"]
        earlier = {"mark": True} | earlier
        differing = [key for key, value in shared.items() if earlier.get(key) != value]
        self._restarts = bool(differing)
        if differing and not overwrite:
            key = differing[0]
            raise ValueError(
                f"{root} was packed with {key}={earlier.get(key)}, and this run has "
                f"{key}={shared[key]}. Choose another folder, or start it afresh with --overwrite"
            )

    def _rows(self) -> dict[str, Any]:
        with contextlib.suppress(ValueError):  # The records restore a damaged index.
            rows = storage.read_rows(self._root / storage.INDEX, storage.COLUMNS)
            return {row[0]: dict(zip(storage.COLUMNS, row, strict=True)) for row in rows}
        return {}

    def begin(self, plan: Plan) -> None:
        """Take out of the index whatever this run may replace."""
        listed = self._rows()
        places = {str(place.name): place for place, _ in plan.places}
        for name in listed:
            redone = name in places and (
                self._overwrite or not is_done(places[name], self._settings)
            )
            self._changes |= {name: None} if redone or self._restarts else {}
        if self._restarts and (others := len(listed.keys() - places.keys())):
            _log.warning("%d recordings with the earlier settings are no longer indexed.", others)
        if self._is_new:  # Without this file, the index would count as someone else's.
            self._describe([])
        self.save()

    def add(self, result: Result | None) -> None:
        """Take a finished file."""
        if result and result.record:
            row = _row(result, self._root)
            self._changes[row["file"]] = row
            is_far_behind = len(self._changes) > _UNSAVED_SHARE * self._saved_rows
            if is_far_behind or time.monotonic() > self._due:
                self.save()

    def _describe(self, rows: list[dict[str, Any]]) -> None:
        rates = {float(row["sfreq"]) for row in rows}
        caps = {row["ch_names"] for row in rows}
        storage.write_description(
            self._root,
            sfreq=self._settings.chain.output_rate or (rates.pop() if len(rates) == 1 else None),
            ch_names=self._stated["channels"]
            or (caps.pop().split(";") if len(caps) == 1 else None),
            settings=self._stated,
        )

    def save(self) -> None:
        """Write the index. It is read again first, since another run may be adding other files."""
        began = time.monotonic()
        rows = list(filter(None, (self._rows() | self._changes).values()))
        storage.write_index(self._root, rows)
        self._describe(rows)
        self._saved_rows = len(rows)
        self._changes = {}
        now = time.monotonic()
        self._due = now + (now - began) / _SAVING_SHARE


def pack_files(
    source: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    resample: float | None = None,
    channels: str | Sequence[str] | None = None,
    unit: str | None = None,
    method: str | Method | None = "adaptive",
    picks: Any = None,
    sfreq: float | None = None,
    names: Sequence[str] | None = None,
    mains: float | str | None = None,
    highpass: float | None = None,
    lowpass: float | None = None,
    repair: bool | Sequence[str] = False,
    reference: str | Sequence[str] | None = None,
    mark: bool | str = True,
    assess: bool = True,
    backend: str = "auto",
    workers: int | None = None,
    max_memory: int | str | None = None,
    jobs: int | None = 1,
    executor: Any = None,
    overwrite: bool = False,
    dry_run: bool = False,
    progress: Progress | None = None,
) -> list[Result]:
    """Clean files and folders into a corpus, for `gpuclean.nn.Windows` or for NumPy alone.

    A rerun does only what is new. A file that cannot be packed costs only itself.

    Parameters
    ----------
    source : path, or several
    output : path
        The corpus's folder.
    resample : float, optional
        In hertz. By default each file keeps its own rate.
    channels : "10-20" or sequence of str, optional
        Matched by what the labels mean, and interpolated if a few are missing. By default each
        file gives its own cleaned channels.
    unit : {"V", "mV", "uV", "nV"}, optional
        For files that do not state theirs.
    reference : "average" or sequence of str, optional
        The average is that of the corpus's channels. A named channel need not be among them.
    mark : bool or str
        The result is always marked. A limit such as ``"100uV"`` marks more.
    assess : bool
        It makes no difference, since windows need the bad stretches in any case.
    overwrite : bool
        Redo every file. With other settings than the corpus has, it is started afresh.

    The other parameters, and the results, are those of `clean_files`.

    Raises
    ------
    ValueError
        Also if the corpus was packed with other settings.
    """
    chain = Chain.of(
        method=method,
        mains=mains,
        highpass=highpass,
        lowpass=lowpass,
        repair=repair,
        reference=reference,
        resample=resample,
        mark=mark or True,
        channels=channels,
        unit=unit,
    )
    settings = Settings.checked(chain, picks, sfreq, names, into_corpus=True)
    root = absolute(output)
    index = _Index(root, settings, overwrite)
    stack = contextlib.ExitStack()

    def notify(result: Result | None, total: int) -> None:
        if result is None and not dry_run:  # Every setting has been checked by now.
            index.begin(plan)
            stack.callback(index.save)
        elif not dry_run:
            index.add(result)
        if progress:
            progress(result, total)

    execution = Execution(Resources.checked(backend, workers, max_memory), jobs, executor, notify)
    plan = find_recordings(paths_of(source), root, settings.output_name)
    with stack:
        results = flag_outliers(execution.run(plan, settings, overwrite=overwrite, dry_run=dry_run))
    if not dry_run:
        closing.sum_up(root, results, settings, report=False)
    plan.others = {p: why for p, why in plan.others.items() if not plan.data_set_of(p)}
    closing.list_other_files(plan, root, results, set(), dry_run)
    return results
