"""`Cleaner`: learn from training data once, then clean each trial alone."""

import functools
import json
import os
import warnings
from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass, replace
from pathlib import Path
from typing import Any, Self, TypeVar, cast

import numpy as np

from gpuclean.backends import inputs
from gpuclean.backends.selection import Resources
from gpuclean.findings.finding import CleaningWarning, Finding
from gpuclean.io.groups import Group, choose
from gpuclean.io.memory import MemoryRecording
from gpuclean.io.recording import Stream
from gpuclean.methods import Adaptive, Method, settings
from gpuclean.methods.grouping import group_channels
from gpuclean.montage.channels import Channel
from gpuclean.pipeline import arrays
from gpuclean.pipeline.inputs import Input, is_mne, open_data
from gpuclean.steps.chain import Chain
from gpuclean.support import validate
from gpuclean.support.atomic import write_atomically

Data = TypeVar("Data")

_FORMAT = "gpuclean-cleaner"
_VERSION = 2
_PARAMETERS = ("sfreq", "method", "ch_names", "picks", "backend", "workers", "max_memory")


@dataclass(frozen=True)
class _Fit:
    sfreq: float
    method: Method
    channels: list[Channel] | None
    picks: list[int] | None
    fits: list[Any]
    #: The method's revision when it was fitted, and the digest of the model that it had.
    revision: int
    model: str | None


def _stored_channel(channel: Channel) -> dict[str, Any]:
    return {
        key: getattr(channel, key) for key in ("name", "kind", "position", "minus", "bad", "head")
    }


def _restored_channel(stored: dict[str, Any]) -> Channel:
    def electrode(key: str) -> Any:
        if stored[key] is None:
            return None
        return tuple(validate.finite_array(key, stored[key], (3,)).tolist())

    position = electrode("position")
    minus = electrode("minus")
    kind: Any = validate.choice("kind", stored["kind"], ("eeg", "eog", "other"))
    bad = validate.flag("bad", stored["bad"])
    head = validate.whole("head", stored["head"], 0)
    return Channel(str(stored["name"]), kind, position, minus, bad, head)


def _restored(stored: dict[str, Any]) -> _Fit:
    method = settings.from_dict(stored["method"])
    rate = inputs.sampling_rate(stored["sfreq"])
    revision = validate.whole("revision", stored["revision"])
    if revision > method.revision:
        raise ValueError(f"it was fitted by a later revision of {method.name}; upgrade gpuclean")
    model = (
        stored["model"] if stored["version"] > 1 else settings.unnamed_model(method.name, revision)
    )
    picks = stored["picks"] and [validate.whole("picks", index, 0) for index in stored["picks"]]
    if stored["channels"] is None:
        return _Fit(rate, method, None, picks, [], revision, model)
    channels = [_restored_channel(channel) for channel in stored["channels"]]
    empty = MemoryRecording(np.empty(0), channels, Stream.unbroken(len(channels), rate, 0))
    fits = []
    for group, fit in zip(choose(empty, picks), stored["models"], strict=True):
        together, references, _ = group_channels(method, channels, group.picks)
        fits.append(fit and method.restore(fit, len(together + references)))
    return _Fit(rate, method, channels, picks, fits, revision, model)


@functools.cache
def _mention_model(stored: str, current: str) -> None:
    warnings.warn(
        f"this Cleaner was fitted with the model {stored}, and this release has {current}. Its "
        "filters and maps still apply, but its results differ a little from the earlier ones. "
        "Fit it again for the best results",
        stacklevel=3,
    )


def _nothing_learnt(group: Group) -> Finding:
    stream = group.stream
    seconds = stream.items * sum(b - a for a, b in stream.stretches) / stream.sfreq
    return Finding(
        "nothing-learnt",
        f"no eye activity was found in these {seconds:.3g} s, so this Cleaner will remove little "
        "or none. Record at least 30 s with ten blinks and some looks aside, and fit again",
        tuple(group.names),
    )


def _with_newly_bad_marked(given: Input, fit: _Fit) -> Stream:
    """Return the stream, in which channels that went bad since the fit are marked throughout."""
    stream = given.stream
    newly_bad = [
        index
        for index, channel in enumerate(given.channels or ())
        if channel.bad and not (fit.channels and fit.channels[index].bad)
    ]
    rows = stream.rows_of(np.arange(stream.items), newly_bad).ravel().tolist()
    throughout = dict.fromkeys(rows, ((0, stream.samples),))
    return replace(stream, ignored_by_row={**stream.ignored_by_row, **throughout})


class Cleaner:
    """Learns where the eyes are from training data, and then cleans each trial alone.

    `gpuclean.clean` lets a batch of trials share what it learns, so test trials would shape each
    other's results. Here none does. It follows scikit-learn's conventions.

    Parameters
    ----------
    sfreq : float
        In hertz. It may be left out for MNE objects.
    method, ch_names, picks, backend, workers, max_memory
        As for `gpuclean.clean`. With no names, or with a method that cleans every channel alone,
        there is nothing to learn, and `fit` only checks the data.
    """

    __module__ = "gpuclean"  # A pickle then names nothing internal.
    _fit: _Fit

    def __init__(
        self,
        sfreq: float | None = None,
        *,
        method: str | Method = "adaptive",
        ch_names: Sequence[str] | None = None,
        picks: Any = None,
        backend: str = "auto",
        workers: int | None = None,
        max_memory: int | str | None = None,
    ) -> None:
        self.sfreq = sfreq
        self.method = method
        self.ch_names = ch_names
        self.picks = picks
        self.backend = backend
        self.workers = workers
        self.max_memory = max_memory

    def fit(self, data: Any, y: Any = None) -> Self:
        """Learn from ``(..., channels, samples)``, or from MNE Raw or Epochs. `y` is ignored.

        Warns
        -----
        CleaningWarning
            If it found no eye activity to learn from, and so would remove none.
        """
        given = open_data(data, self.sfreq, self.ch_names)
        method = settings.resolve(self.method)
        if 0 in given.array.shape or not given.stream.stretches:
            raise ValueError(f"cannot fit to data of shape {tuple(given.array.shape)}: it is empty")
        found = arrays.fit(given, method, self.picks, self._resources)
        picks = sorted(row for group, _ in found for row in group.picks)
        every_row = given.channels is None and self.picks is None
        kept = None if every_row else picks
        origin = (method.revision, method.model_digest)
        fit = _Fit(given.stream.sfreq, method, given.channels, kept, [], *origin)
        # The fit goes through its stored form, so that a saved cleaner gives the very same result.
        self._fit = _restored(_stored(fit) | {"models": [made for _, made in found]})
        for (group, _), made in zip(found, self._fit.fits, strict=False):
            if not getattr(made, "found_eyes", True):
                warnings.warn(CleaningWarning(_nothing_learnt(group)), stacklevel=2)
        return self

    def transform(self, data: Data) -> Data:
        """Return the data cleaned, with the same type, shape, device and float type.

        Each trial's result depends on that trial and on the fit alone.
        """
        return transform(self, data, is_repeated=False)

    def fit_transform(self, data: Data, y: Any = None) -> Data:
        """Fit, and then transform the same data."""
        return self.fit(data).transform(data)

    def inverse_transform(self, data: Data) -> Data:
        """Return the data as it is. Its channels mean the same, so a model's patterns map back."""
        return data

    def to_dict(self) -> dict[str, Any]:
        """Return the fitted cleaner in the form that `save` writes."""
        return _stored(fit_of(self)) | {"resources": list(astuple(self._resources))}

    @classmethod
    def from_dict(cls, stored: Any) -> Self:
        """Return the cleaner that `to_dict` described.

        Warns
        -----
        UserWarning
            If it was fitted with another model than the one that will now apply it. Each such
            model is mentioned once in a process.
        """
        validate.stored_format(stored, _FORMAT, _VERSION)
        try:
            fit = _restored(stored)
            resources = Resources.checked(*stored["resources"])
        except (KeyError, TypeError) as error:
            raise ValueError(f"the cleaner is not whole ({error!r})") from None
        if fit.model != fit.method.model_digest:
            _mention_model(str(fit.model), str(fit.method.model_digest))
        names = [channel.name for channel in fit.channels] if fit.channels else None
        cleaner = cls(
            fit.sfreq, method=fit.method, ch_names=names, picks=fit.picks, **vars(resources)
        )
        cleaner._fit = fit
        return cleaner

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted cleaner to a JSON file, which later releases will open."""
        write_atomically(Path(path), json.dumps(self.to_dict(), allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Return the cleaner that `save` wrote."""
        try:
            content = Path(path).read_bytes()
            return cls.from_dict(json.loads(content, object_pairs_hook=settings.without_repeats))
        except ValueError as error:
            raise ValueError(f"cannot load a cleaner from {path}: {error}") from None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters as given, and if `deep` a method's, as ``method__KEY``."""
        own = asdict(self.method) if deep and isinstance(self.method, Method) else {}
        nested = {f"method__{key}": value for key, value in own.items()}
        return {name: getattr(self, name) for name in _PARAMETERS} | nested

    def set_params(self, **parameters: Any) -> Self:
        """Change parameters. Those that decide the result take effect at the next `fit`."""
        nested = {}
        for name, value in parameters.items():
            if name.startswith("method__"):
                nested[name.removeprefix("method__")] = value
            else:
                setattr(self, validate.choice("a parameter of Cleaner", name, _PARAMETERS), value)
        if nested:
            self.method = settings.configure(self.method, nested)
        return self

    @property
    def _resources(self) -> Resources:
        return Resources.checked(self.backend, self.workers, self.max_memory)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit")

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(preserves_dtype=["float64", "float32"]),
            input_tags=InputTags(three_d_array=True, allow_nan=True),
        )

    def __getstate__(self) -> dict[str, Any]:
        return self.get_params(False) | {"fit": self.to_dict() if hasattr(self, "_fit") else None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in _PARAMETERS})
        if state["fit"] is not None:
            self._fit = self.from_dict(state["fit"])._fit

    def __repr__(self) -> str:
        usual = Cleaner().get_params()
        shown = {k: v for k, v in self.get_params(False).items() if repr(v) != repr(usual[k])}
        return f"Cleaner({', '.join(f'{key}={value!r}' for key, value in shown.items())})"


def fit_of(cleaner: Cleaner) -> _Fit:
    """Return what a cleaner has learnt, or raise scikit-learn's error if it is not fitted."""
    if not cleaner.__sklearn_is_fitted__():
        from sklearn.exceptions import NotFittedError

        raise NotFittedError("this Cleaner is not fitted yet; call fit on training data first")
    return cleaner._fit


def transform(cleaner: Cleaner, data: Data, is_repeated: bool) -> Data:
    """Return what `Cleaner.transform` does. See `arrays.Request` for `is_repeated`."""
    fit = fit_of(cleaner)
    names = [channel.name for channel in fit.channels] if fit.channels else None
    if is_mne(data):
        given = open_data(data, None, None)
        if given.stream.sfreq != fit.sfreq or (names and names != given.container.ch_names):
            raise ValueError(
                f"the cleaner was fitted to {names} at {fit.sfreq:g} Hz, but the data has "
                f"{given.container.ch_names} at {given.stream.sfreq:g} Hz"
            )
    else:
        given = open_data(data, fit.sfreq, names)
    given = given._replace(channels=fit.channels, stream=_with_newly_bad_marked(given, fit))
    request = arrays.Request(
        Chain.of(method=fit.method), fit.picks, cleaner._resources, fit.fits, is_repeated
    )
    if isinstance(fit.method, Adaptive) and given.container is None:
        return cast(Data, arrays.replay(given, request, fit))
    cleaned, _ = arrays.clean(given, request)
    return cast(Data, cleaned)


def _stored(fit: _Fit) -> dict[str, Any]:
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "sfreq": fit.sfreq,
        "method": settings.to_dict(fit.method),
        "revision": fit.revision,
        "model": fit.model,
        "channels": fit.channels and [_stored_channel(channel) for channel in fit.channels],
        "picks": fit.picks,
        "models": [each and each.stored() for each in fit.fits],
    }
