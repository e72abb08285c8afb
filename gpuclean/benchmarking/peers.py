"""The field's usual tools, as functions of the signals, their rate and their labels."""

import importlib.metadata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.montage.labels import standard_names
from gpuclean.support.silence import silenced

_FEWEST_SECONDS = 20
_ASR_CUTOFF = 20  # Deviations. It is the default of EEGLAB's clean_rawdata.


class UnsuitableError(ValueError):
    """A method cannot run on such data, which is no fault of its own."""


def butterworth(signals: Any, sfreq: float, band: Any, kind: str = "bandpass") -> NDArray[Any]:
    """Return the signals after a fourth-order filter, forwards and backwards."""
    import scipy.signal

    sections = scipy.signal.butter(4, band, kind, fs=sfreq, output="sos")
    return np.asarray(scipy.signal.sosfiltfilt(sections.astype(signals.dtype), signals))


def _require_size(signals: NDArray[Any], sfreq: float, channels: int) -> None:
    if len(signals) < channels or signals.shape[1] < _FEWEST_SECONDS * sfreq:
        raise UnsuitableError(f"it needs {channels} channels and {_FEWEST_SECONDS} s")


def asr(signals: NDArray[Any], sfreq: float, names: Sequence[str] | None) -> NDArray[Any]:
    """Apply meegkit's ASR above 0.5 Hz, calibrated on the recording's own quiet parts."""
    from meegkit.asr import ASR

    _require_size(signals, sfreq, 4)
    if sfreq <= 80:
        raise UnsuitableError("its filter needs a rate over 80 Hz")
    passed = butterworth(signals, sfreq, 0.5, "high")
    with silenced():
        model = ASR(sfreq=sfreq, cutoff=_ASR_CUTOFF)
        model.fit(passed)
        blocks = np.array_split(passed, round(2 * passed.shape[1] / sfreq), axis=1)
        cleaned = np.hstack([model.transform(block) for block in blocks])
    return np.asarray(signals - passed + cleaned)


def ica_with_iclabel(
    signals: NDArray[Any],
    sfreq: float,
    names: Sequence[str] | None,
    label: str = "eye blink",
) -> NDArray[Any]:
    """Fit Picard on the average reference from 1 Hz, and remove every component with a label."""
    import mne
    from mne_icalabel import label_components

    _require_size(signals, sfreq, 8)
    montage = mne.channels.make_standard_montage("biosemi64")
    labels = standard_names(names or [""])
    if not set(labels) <= set(montage.ch_names):
        known = {"colin27_1005", "standard_1005"} & set(mne.channels.get_builtin_montages())
        montage = mne.channels.make_standard_montage(min(known))
    if not set(labels) <= set(montage.ch_names) or len(set(labels)) < len(signals):
        raise UnsuitableError("it needs single electrodes with 10-20 names")
    with mne.use_log_level("error"), silenced():
        raw = mne.io.RawArray(signals * 1e-6, mne.create_info(labels, sfreq, "eeg"))
        filtered = raw.set_montage(montage).copy().filter(1, min(100, 0.45 * sfreq))
        average = filtered.copy().set_eeg_reference()
        ica = mne.preprocessing.ICA(
            min(30, len(signals) - 1),
            method="picard",
            fit_params={"ortho": False, "extended": True},
            random_state=0,
        ).fit(average)
        shown = average.copy().resample(128) if sfreq < 128 else average  # It fails at low rates.
        is_chosen = np.array(label_components(shown, ica, "iclabel")["labels"]) == label
        sources = ica.get_sources(raw.set_eeg_reference()).get_data()
    # Regression gives the components' maps in the input's own reference.
    maps = np.linalg.lstsq(ica.get_sources(average).get_data().T, filtered.get_data().T)[0]
    sources -= sources.mean(axis=1, keepdims=True)
    return np.asarray(signals - 1e6 * maps[is_chosen].T @ sources[is_chosen])


class Peer(NamedTuple):
    """A function, the distribution that it needs, and what it is."""

    function: Callable[..., NDArray[Any]]
    distribution: str
    description: str


PEERS = {
    "asr": Peer(asr, "meegkit", f"ASR with a cutoff of {_ASR_CUTOFF}"),
    "ica-iclabel": Peer(ica_with_iclabel, "mne-icalabel", "Picard ICA, less ICLabel's eyes"),
}


def require_peer(name: str) -> str:
    """Return a peer's description with its version, or raise ValueError if it is not installed."""
    peer = PEERS[name]
    try:
        version = importlib.metadata.version(peer.distribution)
    except importlib.metadata.PackageNotFoundError:
        raise ValueError(
            f"{name} needs {peer.distribution}: pip install 'gpuclean[benchmarks]'"
        ) from None
    return f"{peer.description}, from {peer.distribution} {version}"
