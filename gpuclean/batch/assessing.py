"""`assess_files`: the quality of many recordings, as one table."""

from collections.abc import Iterable, Sequence
from typing import Any

from gpuclean.backends.selection import Resources
from gpuclean.batch.execution import Execution, PathLike, Progress, absolute, paths_of
from gpuclean.batch.results import Result
from gpuclean.batch.search import find_recordings
from gpuclean.batch.summary import QUALITY_COLUMNS, quality_cells
from gpuclean.pipeline.files import Settings
from gpuclean.steps.chain import Chain
from gpuclean.support.tables import write_table


def assess_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike | None = None,
    *,
    picks: Any = None,
    sfreq: float | None = None,
    names: Sequence[str] | None = None,
    jobs: int | None = 1,
    executor: Any = None,
    progress: Progress | None = None,
) -> list[Result]:
    """Run `gpuclean.assess` on files and folders, and write no recording.

    Parameters
    ----------
    output : path, optional
        A CSV file, which gets a row for each recording.
    inputs, picks, sfreq, names, jobs, executor, progress
        As for `clean_files`.

    Returns
    -------
    list of Result
        Each with its ``quality``, unless it failed.
    """
    settings = Settings.checked(Chain.of(), picks, sfreq, names)
    table = None if output is None else absolute(output)
    execution = Execution(Resources("auto", None, None), jobs, executor, progress)
    plan = find_recordings(paths_of(inputs), None)
    if table and table.is_dir():
        raise ValueError(f"the output {table} is a folder; name a file, such as quality.csv")
    if table and table.exists():
        with table.open("rb") as file:
            if file.read(len(_START)) not in (_START, b""):
                raise ValueError(f"{table} exists, and is no table of gpuclean's; choose another")
        plan.places = [each for each in plan.places if not each[0].source.samefile(table)]
    results = execution.run(plan, settings, dry_run=True, only_assess=True)
    if table:
        write_table(table, [_HEADER, *(_row(r) for r in results if r.status != "not a recording")])
    return results


_HEADER = ("file", "status", "duration", "channels", *QUALITY_COLUMNS, "message", "source")
_START = ",".join(_HEADER[:5]).encode()


def _row(result: Result) -> list[object]:
    sizes = [result.duration, result.channels_cleaned] if result.quality else ["", ""]
    name = result.output.as_posix()
    cells = quality_cells(result)
    return [name, result.status, *sizes, *cells, result.message, str(result.source)]
