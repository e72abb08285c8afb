"""`clean_files`: find the recordings, hand them out, and sum up."""

from collections.abc import Iterable, Sequence
from typing import Any

from gpuclean.backends.selection import Resources
from gpuclean.batch import closing
from gpuclean.batch.derivative import check_label, described
from gpuclean.batch.execution import Execution, PathLike, Progress, absolute, paths_of
from gpuclean.batch.results import Result
from gpuclean.batch.search import find_recordings
from gpuclean.batch.summary import flag_outliers
from gpuclean.methods import Method
from gpuclean.pipeline.files import Settings
from gpuclean.steps.chain import Chain


def clean_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    method: str | Method | None = "adaptive",
    picks: Any = None,
    sfreq: float | None = None,
    names: Sequence[str] | None = None,
    mains: float | str | None = None,
    highpass: float | None = None,
    lowpass: float | None = None,
    repair: bool | Sequence[str] = False,
    reference: str | Sequence[str] | None = None,
    resample: float | None = None,
    mark: bool | str = False,
    muscle: bool = False,
    heart: bool = False,
    assess: bool = False,
    desc: str | None = None,
    backend: str = "auto",
    workers: int | None = None,
    max_memory: int | str | None = None,
    jobs: int | None = 1,
    executor: Any = None,
    report: bool = False,
    overwrite: bool = False,
    dry_run: bool = False,
    progress: Progress | None = None,
) -> list[Result]:
    """Clean files and folders into `output`, under the same names and in the same formats.

    A rerun skips what is done. A file that fails costs only itself.

    Parameters
    ----------
    inputs : path, or several
        Folders are searched recursively.
    output : path
        A folder. It also gets a record of each file, a summary table and a methods paragraph.
    method, mains, highpass, lowpass, repair, reference, muscle, heart, backend, max_memory
        As for `gpuclean.clean`. `max_memory` is for each job. A low-pass that lies above a
        file's Nyquist frequency is skipped there, with a note.
    resample : float, optional
        The new rate in hertz. The result is then a new FIF file, or BrainVision in a BIDS data set.
    mark : bool or str
        As for `gpuclean.clean`. The marks go into the file, or into a table beside it.
    picks : names, indices or kinds, optional
        The channels to clean. By default, the good EEG channels.
    sfreq : float, optional
        In hertz, for files that do not state their rate.
    names : sequence of str, optional
        Labels for all of each file's channels, or for its EEG channels, in place of its own.
    desc : str, optional
        Adds ``desc-`` and this label to the names of BIDS recordings and their sidecars.
    assess : bool
        Also record each file's `gpuclean.Quality`, which `repair` and `mark` imply. Without
        `mark`, FIF files and BIDS tables get the bad stretches of the input.
    workers : int, optional
        Threads for each job, which take whole files if there are enough. By default the cores
        divided by `jobs`, or one on an `executor`.
    jobs : int or None
        Local processes, which share out any GPUs. For 8 files or more, None starts one for each
        core.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the files in place of local processes. Its workers must see the same paths.
    report : bool
        Also write an HTML page for each recording, and an index.
    overwrite : bool
        Redo every file, and replace outputs that gpuclean did not write or that have changed.
    dry_run : bool
        Write nothing. Each file's message says which channels would be cleaned, and at what rate.
    progress : callable, optional
        Called with None and the number of files, then with each `Result` and that number.

    Returns
    -------
    list of Result
        In the order in which the files were found.

    Raises
    ------
    ValueError
        Before anything is written: for a wrong setting, a missing input, an output that is an
        input, or two inputs with one output.
    """
    chain = Chain.of(
        method=method,
        mains=mains,
        highpass=highpass,
        lowpass=lowpass,
        repair=repair,
        reference=reference,
        resample=resample,
        mark=mark,
        muscle=muscle,
        heart=heart,
        on_files=True,
    )
    settings = Settings.checked(chain, picks, sfreq, names, assess)
    desc = check_label(desc)
    execution = Execution(Resources.checked(backend, workers, max_memory), jobs, executor, progress)
    root = absolute(output)
    plan = find_recordings(
        paths_of(inputs), root, lambda path: described(settings.output_name(path), desc)
    )
    results = execution.run(plan, settings, overwrite=overwrite, report=report, dry_run=dry_run)
    results = flag_outliers(results)
    copied = {path for _, sidecars in plan.data_sets.values() for path in sidecars}
    if not dry_run:
        copied = closing.complete_derivatives(plan, root, results, desc, settings, overwrite)
        closing.sum_up(root, results, settings, report)
    closing.list_other_files(plan, root, results, copied, dry_run)
    return results
