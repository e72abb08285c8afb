"""`clean` and `separate`: check, pick channels, choose a backend, subtract."""

import warnings
from collections.abc import Sequence
from typing import Any, TypeVar, cast

from gpuclean.backends.selection import Resources
from gpuclean.checks.findings import CleaningWarning
from gpuclean.cleaning.arrays import Request, split
from gpuclean.cleaning.inputs import open_data
from gpuclean.cleaning.results import Separation
from gpuclean.methods import Method, resolve

Data = TypeVar("Data")


def clean(
    data: Data,
    sfreq: float | None = None,
    *,
    method: str | Method = "adaptive",
    ch_names: Sequence[str] | None = None,
    picks: Any = None,
    backend: str = "auto",
    workers: int | None = None,
    max_memory: int | str | None = None,
) -> Data:
    """Return EEG with blinks and eye movements subtracted.

    Nothing is filtered, re-referenced or rescaled, and the input is never written to.

    Parameters
    ----------
    data : array, shape (..., channels, samples), or mne Raw or Epochs
        A NumPy array, tensor or CuPy array, in any unit. 1-D is one channel. Samples that are
        not finite stay as they are.
    sfreq : float
        The sampling rate in hertz. MNE objects carry their own.
    method : str or gpuclean.methods.Method
        A method's name, for its default settings, or an instance.
    ch_names : sequence of str, optional
        One label for each channel. Any labels say that the rows come from one head, and keep
        ECG, EOG and the like untouched. Without them every row is cleaned alone.
    picks : indices, names, slice, mask, "eeg", "eog" or "all", optional
        The channels to clean. By default, the good EEG channels.
    backend : {"auto", "numba", "numpy", "torch", "cupy"}
        "auto" keeps tensors and GPU arrays where they are. Large host arrays go to a working
        GPU, and others to the tuned CPU kernels.
    workers : int, optional
        CPU threads. By default the cores this process may use, or one in a DataLoader worker.
    max_memory : int or str, optional
        Scratch space, in bytes or as text such as ``"2GB"``.

    Returns
    -------
    cleaned
        Of the input's type, shape, device and float type. Integers give floats.

    Warns
    -----
    CleaningWarning
        For each finding of a named recording on the host. Tensors, device arrays and batches of
        trials are never checked, since that would slow a training loop.

    See Also
    --------
    separate : Also returns the artifact, its events, its scalp maps and the findings.
    """
    request = Request(resolve(method), picks, Resources.checked(backend, workers, max_memory))
    given = open_data(data, sfreq, ch_names)
    parts = split(given, request, checked=given.is_recording)
    for finding in parts.findings if given.is_recording else ():
        warnings.warn(CleaningWarning(finding), stacklevel=2)
    return cast(Data, parts.cleaned)


def separate(
    data: Data,
    sfreq: float | None = None,
    *,
    method: str | Method = "adaptive",
    ch_names: Sequence[str] | None = None,
    picks: Any = None,
    backend: str = "auto",
    workers: int | None = None,
    max_memory: int | str | None = None,
) -> Separation[Data]:
    """Split EEG into the cleaned signal and the artifact, which add up to it.

    The parameters are those of `clean`.

    Returns
    -------
    Separation
        With ``cleaned``, ``artifact``, ``events``, ``maps``, ``findings`` and, for ICA,
        ``components``.
    """
    request = Request(resolve(method), picks, Resources.checked(backend, workers, max_memory))
    return split(open_data(data, sfreq, ch_names), request, keep_artifact=True)
