"""`clean` and `separate`: check, pick channels, choose a backend, subtract."""

import sys
from collections.abc import Sequence
from typing import Any, TypeVar, cast

from gpuclean import methods
from gpuclean.backends import inputs
from gpuclean.cleaning.arrays import Request, split_array
from gpuclean.cleaning.results import Separation

Data = TypeVar("Data")


def clean(
    data: Data,
    sfreq: float | None = None,
    *,
    method: str | methods.Method = "adaptive",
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
        One label for each channel. Labels let channels be cleaned together, and keep ECG, EOG
        and the like untouched. Without them every row is cleaned alone.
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

    See Also
    --------
    separate : Also returns the artifact, its events and its scalp maps.
    """
    request = Request(methods.resolve(method), picks, backend, workers, max_memory, False)
    return cast(Data, _split(data, sfreq, ch_names, request).cleaned)


def separate(
    data: Data,
    sfreq: float | None = None,
    *,
    method: str | methods.Method = "adaptive",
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
        With ``cleaned``, ``artifact``, ``events``, ``maps`` and, for ICA, ``components``.
    """
    request = Request(methods.resolve(method), picks, backend, workers, max_memory, True)
    return _split(data, sfreq, ch_names, request)


def _split(data: Any, sfreq: float | None, ch_names: Any, request: Request) -> Separation[Any]:
    if "mne" in sys.modules and isinstance(getattr(data, "info", None), sys.modules["mne"].Info):
        from gpuclean.cleaning.mne_objects import split_mne

        return split_mne(data, sfreq, ch_names, request)
    array, rate = inputs.signal_array(data), inputs.sampling_rate(sfreq)
    return split_array(array, rate, inputs.named_channels(array, rate, ch_names), request)
