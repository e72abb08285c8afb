"""PyTorch modules for cleaning and for the S-transform.

The modules hold settings and no tensors, so they pickle, and follow their input to any device and
precision. Only a fitted one adds to a ``state_dict``.
"""

import functools
import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch

import gpuclean.methods as methods
from gpuclean.backends import inputs, selection
from gpuclean.backends.containers import result_dtype
from gpuclean.dsp.resampling import Resampler
from gpuclean.findings.finding import CleaningWarning
from gpuclean.io.groups import choose
from gpuclean.io.memory import MemoryRecording
from gpuclean.io.recording import Stream
from gpuclean.methods.settings import optional_to_dict
from gpuclean.montage.channels import pick
from gpuclean.montage.labels import interpret_all
from gpuclean.pipeline import arrays
from gpuclean.pipeline.cleaner import Cleaner, transform
from gpuclean.pipeline.inputs import open_data
from gpuclean.steps.chain import Chain
from gpuclean.support import validate
from gpuclean.transforms.stockwell import select_band, stockwell

_FIT = "fit"  # Its key in a `state_dict`.
# An operator may wait for the host and upload tables. PyTorch has had this tag since 2.8.
_UNSAFE_TAG = getattr(torch.Tag, "cudagraph_unsafe", None)
_NOT_IN_GRAPHS: dict[str, Any] = {} if _UNSAFE_TAG is None else {"tags": (_UNSAFE_TAG,)}


class _Layer(torch.nn.Module):
    """A module that is defined by a JSON text, which is how its settings cross the compiler."""

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self._settings = json.dumps(settings)

    def forward(self, signals: torch.Tensor) -> torch.Tensor:
        if torch.compiler.is_compiling():
            return _opaque(signals, self._settings)  # type: ignore[no-any-return]
        return _apply(signals, self._settings)

    def extra_repr(self) -> str:
        settings = json.loads(self._settings)
        if "cleaner" in settings:
            return repr(_cleaner(self._settings))
        return ", ".join(f"{key}={value}" for key, value in settings.items() if value is not None)


class Clean(_Layer):
    """`gpuclean.clean` as a module: ``(..., channels, samples)`` in, and the same out.

    With `resample`, the result has ``ceil(samples * resample / sfreq)`` samples.

    Parameters
    ----------
    sfreq : float
        The sampling rate in hertz.
    method, ch_names, picks, workers, max_memory
        As for `gpuclean.clean`. Without `ch_names` every row is cleaned alone. With them, short
        trials in a batch share their scalp maps: see `from_cleaner` to keep trials apart.
    mains, highpass, lowpass, reference, resample
        As for `gpuclean.clean`. They are batched and differentiable, as the eyes are.
    backend : str
        As for `gpuclean.clean`. A layer is called many times, so "auto" takes the tuned CPU
        kernels for a batch of any size.
    """

    __module__ = "gpuclean.nn"  # A pickle then names nothing internal.

    def __init__(
        self,
        sfreq: float,
        *,
        method: str | methods.Method | None = "adaptive",
        ch_names: Sequence[str] | None = None,
        picks: Any = None,
        mains: float | str | None = None,
        highpass: float | None = None,
        lowpass: float | None = None,
        reference: str | Sequence[str] | None = None,
        resample: float | None = None,
        backend: str = "auto",
        workers: int | None = None,
        max_memory: int | str | None = None,
    ) -> None:
        rate = inputs.sampling_rate(sfreq)
        chain = Chain.of(
            method=method,
            mains=mains,
            highpass=highpass,
            lowpass=lowpass,
            reference=reference,
            resample=resample,
        )
        chain.check_rate(rate)
        names = None if ch_names is None else inputs.channel_names(ch_names)
        if picks is not None and names is not None:
            picks = pick(picks, interpret_all(names), len(names))
        elif isinstance(picks, slice):
            raise TypeError(f"without ch_names, picks must be a list of indices, got {picks!r}")
        if names is not None:  # So that a channel that does not suit a step is an error now.
            stream = Stream.unbroken(len(names), rate, 0)
            empty = MemoryRecording(np.empty(0), interpret_all(names), stream)
            chain.select(empty, choose(empty, picks))
        steps = {option: value for option, value in chain.stored().items() if value is not None}
        super().__init__(
            sfreq=rate,
            method=optional_to_dict(chain.method),
            ch_names=names,
            picks=None if picks is None else np.asarray(picks).tolist(),
            **steps,
            **vars(selection.Resources.checked(backend, workers, max_memory)),
        )

    @classmethod
    def from_cleaner(cls, cleaner: Cleaner) -> "Clean":
        """Return a layer that does what a fitted `gpuclean.Cleaner` does.

        It holds a copy of the fit, so each trial's result depends on that trial alone. Its
        ``state_dict`` has the fit as one tensor of bytes.
        """
        layer = cls.__new__(cls)
        _Layer.__init__(layer, method=cleaner.to_dict()["method"], cleaner=cleaner.to_dict())
        return layer

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if fit := json.loads(self._settings).get("cleaner"):
            content = bytearray(json.dumps(fit).encode())
            destination[prefix + _FIT] = torch.frombuffer(content, dtype=torch.uint8)

    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        """Take a checkpoint's fit. One from an earlier release has none, and leaves this one."""
        key = prefix + _FIT
        unexpected_keys += [each for each in state_dict if each.startswith(prefix) and each != key]
        if key not in state_dict:
            return
        own = json.loads(self._settings)
        try:
            content = state_dict[key].to("cpu", torch.uint8).numpy().tobytes()
            cleaner = Cleaner.from_dict(json.loads(content))
            if "cleaner" not in own and (_chain(own).has_options or own["sfreq"] != cleaner.sfreq):
                raise ValueError("this layer has other steps or another rate than that fit")
        except ValueError as error:
            error_msgs.append(f"{key} cannot be loaded: {error}")
        else:
            self._settings = self.from_cleaner(cleaner)._settings


class Stockwell(_Layer):
    """`gpuclean.stockwell` as a module: ``(..., samples)`` to ``(..., frequencies, samples)``.

    Parameters
    ----------
    sfreq : float
        The sampling rate in hertz.
    fmin, fmax, gamma, analytic, backend, workers, max_memory
        As for `gpuclean.stockwell`.
    output : {"complex", "magnitude", "power"}
    """

    __module__ = "gpuclean.nn"

    def __init__(
        self,
        sfreq: float = 1.0,
        *,
        fmin: float = 0.0,
        fmax: float | None = None,
        gamma: float = 1.0,
        analytic: bool = False,
        output: str = "complex",
        backend: str = "auto",
        workers: int | None = None,
        max_memory: int | str | None = None,
    ) -> None:
        super().__init__(
            sfreq=inputs.sampling_rate(sfreq),
            fmin=validate.number("fmin", fmin, 0),
            fmax=None if fmax is None else validate.number("fmax", fmax, 0),
            gamma=validate.positive("gamma", gamma),
            analytic=validate.flag("analytic", analytic),
            output=validate.choice("output", output, ("complex", "magnitude", "power")),
            **vars(selection.Resources.checked(backend, workers, max_memory)),
        )


@functools.lru_cache(maxsize=64)
def _cleaner(settings: str) -> Cleaner | None:
    stored = json.loads(settings).get("cleaner")
    return stored and Cleaner.from_dict(stored)


def _chain(options: Mapping[str, Any]) -> Chain:
    return Chain.of(**{**options, "method": methods.from_dict(options["method"])})


def _clean(signals: torch.Tensor, options: Mapping[str, Any]) -> torch.Tensor:
    resources = selection.Resources(options["backend"], options["workers"], options["max_memory"])
    request = arrays.Request(_chain(options), options["picks"], resources, is_repeated=True)
    given = open_data(signals, options["sfreq"], options["ch_names"])
    cleaned, findings = arrays.clean(given, request)
    for finding in findings:
        warnings.warn(CleaningWarning(finding), stacklevel=2)
    return cast(torch.Tensor, cleaned)


def _apply(signals: torch.Tensor, settings: str) -> torch.Tensor:
    if cleaner := _cleaner(settings):
        cleaned: torch.Tensor = transform(cleaner, signals, is_repeated=True)
        return cleaned
    options = json.loads(settings)
    if "method" in options:
        return _clean(signals, options)
    output = options.pop("output")
    values: torch.Tensor = stockwell(signals, **options).values
    if output == "complex":
        return values
    return abs(values) if output == "magnitude" else values.real**2 + values.imag**2


# The compiler sees one operator, so it never breaks the graph and keeps the fused kernels.
@torch.library.custom_op("gpuclean::apply", mutates_args=(), **_NOT_IN_GRAPHS)
def _opaque(signals: torch.Tensor, settings: str) -> torch.Tensor:
    return _apply(signals.detach(), settings).contiguous()


@_opaque.register_fake
def _describe(signals: torch.Tensor, settings: str) -> torch.Tensor:
    options = json.loads(settings)
    dtype = result_dtype(signals)
    if "method" in options:
        samples = signals.shape[-1]
        if new_rate := _chain(options).output_rate:
            samples = Resampler(options["sfreq"], new_rate).first_after(int(samples))
        return signals.new_empty((*signals.shape[:-1], samples), dtype=dtype)
    length = int(signals.shape[-1])
    band = select_band(length, *(options[key] for key in ("sfreq", "fmin", "fmax", "gamma")))
    dtype = torch.promote_types(dtype, torch.float32)
    if options["output"] == "complex":
        dtype = torch.promote_types(dtype, torch.complex64)
    return signals.new_empty((*signals.shape[:-1], band.rows, length), dtype=dtype)


@torch.library.custom_op("gpuclean::apply_backward", mutates_args=(), **_NOT_IN_GRAPHS)
def _opaque_backward(gradient: torch.Tensor, signals: torch.Tensor, settings: str) -> torch.Tensor:
    # An operator runs with autograd switched off, but `torch.func` brings its own.
    pull_back = torch.func.vjp(lambda leaf: _apply(leaf, settings), signals.detach())[1]
    return pull_back(gradient)[0].clone().contiguous()  # type: ignore[no-any-return]


@_opaque_backward.register_fake
def _describe_backward(
    gradient: torch.Tensor, signals: torch.Tensor, settings: str
) -> torch.Tensor:
    return signals.new_empty(signals.shape)


def _remember(ctx: Any, inputs: tuple[torch.Tensor, str], output: torch.Tensor) -> None:
    ctx.save_for_backward(inputs[0])
    ctx.settings = inputs[1]


def _backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
    return _opaque_backward(gradient, ctx.saved_tensors[0], ctx.settings), None


_opaque.register_autograd(_backward, setup_context=_remember)
