"""The protocols whose true signal is known."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import gpuclean.metrics as metrics
import gpuclean.simulate as simulate
from gpuclean.benchmarking.denoisers import Cleaning, Signals
from gpuclean.benchmarking.protocol import Options, Protocol, Row, chosen, digests_of
from gpuclean.montage.channels import Channel

_PEOPLE = 8
_SIMULATED_SECONDS = 40.0
_SIMULATED_RATE = 128.0

_EPOCH_RATE = 256.0
_LEVELS = range(-7, 3)  # Ten times the logarithm of a ratio of RMS values.
_EEGDENOISENET = "EEGdenoiseNet (Zhang and others, 2021), at gin.g-node.org/NCClab/EEGdenoiseNet"

_KLADOS = "Klados and Bamidis (2016), at data.mendeley.com/datasets/wb6yvr725d"
_KLADOS_RATE = 200.0
_KLADOS_NAMES = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 Fz Cz Pz".split()
_KLADOS_RECORDS = 54
_LAST_TRAINED_ON = 27


def _pooled(signals: Signals) -> Signals:
    return signals.reshape(*signals.shape[:-2], -1)


def errors(clean: Signals, cleaned: Signals, given: Signals, sfreq: float) -> dict[str, Any]:
    """Return the figures of ``(..., channels, samples)``, each over all its channels at once."""
    spectra = (_pooled(metrics.power_spectrum(each, sfreq)[1]) for each in (clean, cleaned))
    centred = (_pooled(each - each.mean(axis=-1, keepdims=True)) for each in (clean, cleaned))
    return {
        "rrmse": metrics.rrmse(_pooled(clean), _pooled(cleaned)),
        "rrmse_spectral": metrics.rrmse(*spectra),
        # A flat result has kept nothing, and must not drop out of the mean.
        "correlation": np.nan_to_num(metrics.correlation(*centred)),
        "snr_improvement": metrics.snr_improvement(*map(_pooled, (clean, cleaned, given))),
    }


@dataclass
class Mixture:
    """A `protocol.Case` of ``(channels, samples)``, or of items like that, with `identities`."""

    clean: Signals
    given: Signals
    sfreq: float
    names: Sequence[str] | None
    identities: Sequence[Row] = ()
    channels: Sequence[Channel] | None = None

    def labels(self) -> list[Row]:
        return list(self.identities)

    def score(self, cleaning: Cleaning) -> list[Row]:
        cleaned = cleaning(self.given, self.sfreq, self.names)
        figures = errors(self.clean, cleaned, self.given, self.sfreq)
        untouched = cleaning(self.clean, self.sfreq, self.names)
        figures["harm"] = metrics.rrmse(_pooled(self.clean), _pooled(untouched))
        columns = (np.ravel(values).tolist() for values in figures.values())
        return [dict(zip(figures, row, strict=True)) for row in zip(*columns, strict=True)]


def _alone(name: str) -> list[Row]:
    return [{"case": name, "group": name}]


def simulated(options: Options) -> Protocol:
    """Return simulated people of 19 channels, who differ in how often they blink and glance."""
    if options.data:
        raise ValueError("the protocol 'simulated' takes no data; choose another, as 'recordings'")
    numbers = options.cases or range(1, _PEOPLE + 1)

    def person(number: int) -> Mixture:
        rng = np.random.default_rng([options.seed, number])
        made = simulate.recording(
            options.seconds or _SIMULATED_SECONDS,
            options.sfreq or _SIMULATED_RATE,
            blinks_per_minute=rng.uniform(8, 25),
            saccades_per_minute=rng.uniform(0, 15),
            seed=int(rng.integers(2**32)),
        )
        return Mixture(made.clean, made.data, made.sfreq, made.ch_names, _alone(f"person {number}"))

    advantage = "was trained on a related simulation, which favours it here"
    return Protocol(len(numbers), advantage, map(person, numbers))


def _files(options: Options, names: Sequence[str], source: str) -> dict[str, Path]:
    """Return a data set's files, from anywhere below its folder."""
    if len(options.data) != 1:
        raise ValueError(f"data must be the folder of {' and '.join(names)}, from {source}")
    (folder,) = options.data
    found = {name: min(folder.rglob(name), default=folder / name) for name in names}
    if absent := [name for name, path in found.items() if not path.is_file()]:
        raise FileNotFoundError(f"{folder} has no {' and no '.join(absent)}. Get it from {source}")
    return found


def _rms(epochs: Signals) -> Signals:
    return np.asarray(np.sqrt(np.mean(epochs**2, axis=-1, keepdims=True)))


def mixed_epochs(
    eeg: Signals, eog: Signals, seed: int, numbers: Sequence[int] | None = None
) -> Iterator[Mixture]:
    """Yield ``(epochs, 1, samples)`` at each level. Each mixture has a deviation of one."""
    rng = np.random.default_rng(seed)
    count = min(len(eeg), len(eog))
    pairs = chosen(numbers, count, "pairs of epochs")
    kept = np.sort(rng.permutation(len(eeg))[:count])[pairs]
    clean = eeg[kept, None]
    artifact = eog[rng.permutation(len(eog))[pairs], None]
    for level in _LEVELS:
        given = clean + artifact * _rms(clean) / _rms(artifact) / 10 ** (level / 10)
        scale = given.std(axis=-1, keepdims=True)
        identities = [
            {"case": f"epoch {n + 1} at {level} dB", "group": f"epoch {n + 1}", "snr": level}
            for n in kept
        ]
        yield Mixture(clean / scale, given / scale, _EPOCH_RATE, None, identities)


def _epochs_in(path: Path) -> Signals:
    try:
        epochs = np.load(path).astype(float)
    except (ValueError, EOFError) as error:
        raise ValueError(f"cannot read {path} ({error}). Get it from {_EEGDENOISENET}") from None
    if epochs.shape[1:] != (512,) or not (epochs.size and (epochs.std(axis=1) > 0).all()):
        raise ValueError(f"{path} must hold epochs of 512 finite samples, got {epochs.shape}")
    return np.asarray(epochs)


def eegdenoisenet(options: Options) -> Protocol:
    """Return EEGdenoiseNet's single epochs, mixed with its EOG as its paper does."""
    files = _files(options, ("EEG_all_epochs.npy", "EOG_all_epochs.npy"), _EEGDENOISENET)
    eeg, eog = map(_epochs_in, files.values())
    advantage = (
        "was not trained on this set, but was designed with its scores on 101 epochs in view"
    )
    notes = ["A network that was trained on this set must be given only its test epochs as data."]
    cases = mixed_epochs(eeg, eog, options.seed, options.cases)
    return Protocol(len(_LEVELS), advantage, cases, notes, digests_of(files))


def _variables_in(path: Path) -> dict[str, Any]:
    import scipy.io

    try:
        return dict(scipy.io.loadmat(path))
    except (ValueError, OSError, NotImplementedError, scipy.io.matlab.MatReadError) as error:
        raise ValueError(f"cannot read {path} ({error}). Get it from {_KLADOS}") from None


def klados(options: Options) -> Protocol:
    """Return the records of Klados and Bamidis, by default those that we did not train on."""
    files = _files(options, ("Pure_Data.mat", "Contaminated_Data.mat"), _KLADOS)
    pure, contaminated = map(_variables_in, files.values())
    present = [
        number
        for number in range(1, _KLADOS_RECORDS + 1)
        if f"sim{number}_resampled" in pure and f"sim{number}_con" in contaminated
    ]
    numbers = options.cases or [n for n in present if n > _LAST_TRAINED_ON] or present or [1]
    if absent := [number for number in numbers if number not in present]:
        raise ValueError(f"the files lack sim{absent[0]}_resampled or sim{absent[0]}_con")

    def record(number: int) -> Mixture:
        clean = pure[f"sim{number}_resampled"].astype(float)
        given = contaminated[f"sim{number}_con"].astype(float)
        if clean.shape != given.shape or len(clean) != len(_KLADOS_NAMES):
            shapes = f"{clean.shape} and {given.shape}"
            raise ValueError(f"record {number} must have 19 channels of one length, got {shapes}")
        return Mixture(clean, given, _KLADOS_RATE, _KLADOS_NAMES, _alone(f"record {number}"))

    advantage = f"was trained on the EOG of records 1 to {_LAST_TRAINED_ON}, "
    trained_on = sum(number <= _LAST_TRAINED_ON for number in numbers)
    advantage += (
        f"and {trained_on} of those are scored here" if trained_on else "so those are left out"
    )
    return Protocol(len(numbers), advantage, list(map(record, numbers)), [], digests_of(files))
