"""`pack_files`: the same run as `clean_files`, whose output is a corpus."""

import contextlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuclean.backends.selection import Resources
from gpuclean.batch import closing
from gpuclean.batch.execution import Execution, PathLike, Progress, absolute, paths_of
from gpuclean.batch.indexing import Corpus
from gpuclean.batch.results import Result
from gpuclean.batch.search import find_recordings
from gpuclean.batch.summary import flag_outliers
from gpuclean.corpus.storage import SAMPLE_TYPES
from gpuclean.methods import Method
from gpuclean.pipeline.files import Settings
from gpuclean.steps.chain import Chain
from gpuclean.support import validate


def _checked_dtype(dtype: Any) -> str:
    name = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    return validate.choice("dtype", name, SAMPLE_TYPES)


def _checked_pattern(subject: str | re.Pattern[str] | None) -> str | None:
    if subject is None:
        return None
    try:
        pattern = re.compile(subject)
    except re.error as error:
        raise ValueError(f"subject is no regular expression ({error}): {subject!r}") from None
    if not pattern.groups:
        raise ValueError(rf"subject needs a group, as '(S\d+)R' has, got {subject!r}")
    return f"(?i){pattern.pattern}" if pattern.flags & re.IGNORECASE else pattern.pattern


def pack_files(
    source: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    resample: float | None = None,
    channels: str | Sequence[str] | None = None,
    unit: str | None = None,
    dtype: str = "float32",
    subject: str | None = None,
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
    muscle: bool = False,
    heart: bool = False,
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
        file gives its own EEG channels.
    unit : {"V", "mV", "uV", "nV"}, optional
        For files that do not state theirs.
    dtype : {"float32", "float16"}
        The second halves the corpus. A sample that does not fit is clipped, and marked as bad.
    subject : str, optional
        A regular expression. Its first group, searched for in a file's path, names the subject
        of a file that has no BIDS name.
    reference : "average" or sequence of str, optional
        The average is that of the corpus's channels. A named channel need not be among them.
    mark : bool or str
        The result is always marked. A limit such as ``"100uV"`` marks more.
    muscle, heart : bool
        As for `gpuclean.clean`.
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
        muscle=muscle,
        heart=heart,
        channels=channels,
        unit=unit,
        on_files=True,
    )
    settings = Settings.checked(chain, picks, sfreq, names)
    settings = replace(settings, dtype=_checked_dtype(dtype), subject=_checked_pattern(subject))
    root = absolute(output)
    corpus = Corpus(root, settings, overwrite)
    stack = contextlib.ExitStack()
    finished: list[Result] = []

    def notify(result: Result | None, total: int) -> None:
        if result is not None:
            finished.append(result)
        elif not dry_run:  # Every setting has been checked by now.
            corpus.begin([place for place, _ in plan.places])
            stack.callback(corpus.end, finished)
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
