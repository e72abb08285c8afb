"""`clean`, `separate` and `assess`: check, pick channels, choose a backend, subtract."""

import warnings
from collections.abc import Sequence
from typing import Any, TypeVar, cast

from gpuclean.assessment.quality import Quality
from gpuclean.backends.selection import Resources
from gpuclean.findings.finding import CleaningWarning
from gpuclean.methods.base import Method
from gpuclean.pipeline import arrays
from gpuclean.pipeline.inputs import open_data
from gpuclean.pipeline.separation import Separation
from gpuclean.steps.chain import Chain

Data = TypeVar("Data")


def clean(
    data: Data,
    sfreq: float | None = None,
    *,
    method: str | Method | None = "adaptive",
    ch_names: Sequence[str] | None = None,
    picks: Any = None,
    mains: float | str | None = None,
    highpass: float | None = None,
    lowpass: float | None = None,
    repair: bool | Sequence[str] = False,
    reference: str | Sequence[str] | None = None,
    resample: float | None = None,
    mark: bool | str = False,
    muscle: bool = False,
    heart: bool = False,
    backend: str = "auto",
    workers: int | None = None,
    max_memory: int | str | None = None,
) -> Data:
    """Return EEG with blinks and eye movements subtracted.

    Nothing else is done unless it is asked for, and the input is never written to. The steps run
    in this order: mains, muscle, low-pass, eyes, high-pass, heart, repair, reference, resampling,
    marks.

    Parameters
    ----------
    data : array, shape (..., channels, samples), or mne Raw or Epochs
        A NumPy array, tensor or CuPy array, in any unit. 1-D is one channel. Samples that are
        not finite stay as they are.
    sfreq : float
        The sampling rate in hertz. MNE objects carry their own.
    method : str, gpuclean.methods.Method or None
        A method's name, for its default settings, or an instance. None leaves the eyes.
    ch_names : sequence of str, optional
        One label for each channel. Any labels say that the rows come from one head, and keep
        ECG, EOG and the like untouched. Without them every row is cleaned alone.
    picks : indices, names, slice, mask, "eeg", "eog" or "all", optional
        The channels to clean. By default, the good EEG channels.
    mains : "auto" or float, optional
        Subtract the hum at this frequency in hertz, and its harmonics, wherever there is any.
        "auto" looks for 50 and 60 Hz.
    highpass, lowpass : float, optional
        Filter with no phase shift. The gain is one half at these frequencies in hertz.
    repair : bool or sequence of str
        Interpolate the channels that are marked or found bad, or those with these names.
    reference : "average" or sequence of str, optional
        Subtract the mean of the good EEG channels, or of those with these names.
    resample : float, optional
        The new sampling rate in hertz. Other channels, triggers and annotations come along.
    mark : bool or str
        Judge the result, and mark the stretches that are still bad. No sample changes. A limit
        such as ``"100uV"`` also marks wherever a channel spans more than that within a second. A
        Raw gets annotations. For an array, `separate` returns the marks.
    muscle : bool
        Subtract muscle activity. It takes some fast brain activity too, so leave it off for
        epilepsy and for gamma.
    heart : bool
        Subtract the heartbeat, by an ECG channel if there is a sound one. It takes the
        heartbeat-evoked potential too.
    backend : {"auto", "numba", "numpy", "torch", "cupy"}
        "auto" keeps tensors and GPU arrays where they are. On the host, small arrays go to
        NumPy, large ones to the tuned CPU kernels, and very large ones to a working GPU.
    workers : int, optional
        CPU threads. By default the cores this process may use, or one in a DataLoader worker.
    max_memory : int or str, optional
        Scratch space, in bytes or as text such as ``"2GB"``.

    Returns
    -------
    cleaned
        Of the input's type, device and float type, and of its shape unless it is resampled.
        Integers give floats.

    Warns
    -----
    CleaningWarning
        For each finding of a named recording on the host. Tensors, device arrays and batches of
        trials are never checked, since that would slow a training loop. They warn only of what a
        step could not do, such as repair a channel.

    See Also
    --------
    separate : Also returns the artifact, its events, its scalp maps and the findings.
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
    )
    request = arrays.Request(chain, picks, Resources.checked(backend, workers, max_memory))
    given = open_data(data, sfreq, ch_names)
    cleaned, findings = arrays.clean(given, request, check=given.is_recording)
    for finding in findings:
        warnings.warn(CleaningWarning(finding), stacklevel=2)
    return cast(Data, cleaned)


def separate(
    data: Data,
    sfreq: float | None = None,
    *,
    method: str | Method | None = "adaptive",
    ch_names: Sequence[str] | None = None,
    picks: Any = None,
    mains: float | str | None = None,
    highpass: float | None = None,
    lowpass: float | None = None,
    repair: bool | Sequence[str] = False,
    reference: str | Sequence[str] | None = None,
    resample: float | None = None,
    mark: bool | str = False,
    muscle: bool = False,
    heart: bool = False,
    backend: str = "auto",
    workers: int | None = None,
    max_memory: int | str | None = None,
) -> Separation[Data]:
    """Split EEG into the cleaned signal and the artifact, which add up to it.

    The parameters are those of `clean`, but it refuses to `resample`.

    Returns
    -------
    Separation
        With ``cleaned``, ``artifact``, ``events``, ``maps``, ``findings``, ``bad_spans``,
        ``quality`` and, for ICA, ``components``.
    """
    if resample is not None:
        raise ValueError(
            "separate cannot resample, since its two parts must add up to the input; "
            "use clean(..., resample=...)"
        )
    chain = Chain.of(
        method=method,
        mains=mains,
        highpass=highpass,
        lowpass=lowpass,
        repair=repair,
        reference=reference,
        mark=mark,
        muscle=muscle,
        heart=heart,
    )
    request = arrays.Request(chain, picks, Resources.checked(backend, workers, max_memory))
    return arrays.separate(open_data(data, sfreq, ch_names), request)


def assess(
    data: Any,
    sfreq: float | None = None,
    *,
    ch_names: Sequence[str] | None = None,
    picks: Any = None,
) -> Quality:
    """Find the hum, the bad channels and the bad stretches, and change nothing.

    Blinks, alpha and sleep count against neither a channel nor a stretch. The parameters are those
    of `clean`. Without `ch_names`, rows are not compared, so only flat and missing ones are bad.

    Returns
    -------
    Quality
        With ``mains``, ``bad_channels``, ``bad_spans`` and ``usable``.
    """
    return arrays.assess(open_data(data, sfreq, ch_names), picks)
