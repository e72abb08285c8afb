"""Gives functions, PyTorch modules, peers and our own methods one way of being called."""

import contextlib
import dataclasses
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import to_host
from gpuclean.backends.selection import Resources
from gpuclean.benchmarking.peers import PEERS, UnsuitableError, require_peer
from gpuclean.io.recording import Stream
from gpuclean.methods import METHODS, Adaptive, Method
from gpuclean.montage.channels import Channel
from gpuclean.montage.labels import interpret_all
from gpuclean.pipeline import arrays
from gpuclean.pipeline.inputs import Input
from gpuclean.steps.chain import Chain
from gpuclean.support import validate

Signals = NDArray[np.float64]
#: Takes ``(..., channels, samples)``, the rate and the labels, and returns the cleaned signals.
Cleaning = Callable[[Signals, float, Sequence[str] | None], Signals]

NAMES = (*METHODS, "none", *PEERS)
_BATCH = 256  # Items that a module gets at once.


class DenoiserError(ValueError):
    """A denoiser did not give a result that can be scored."""


class _Call(NamedTuple):
    """`items` are ``(items, channels, samples)``, of which the `picks` are to be cleaned."""

    items: Signals
    sfreq: float
    names: Sequence[str] | None
    channels: Sequence[Channel] | None
    picks: list[int]


def _own(method: Method | None, resources: Resources, call: _Call) -> Any:
    count, width, samples = call.items.shape
    channels = call.channels or (call.names and interpret_all(call.names))
    stream = Stream.unbroken(width, call.sfreq, samples, count)
    given = Input(call.items, list(channels) if channels else None, stream)
    request = arrays.Request(Chain.of(method=method), call.picks, resources, is_repeated=True)
    try:
        return arrays.clean(given, request)[0][:, call.picks]
    except ValueError as error:
        if type(method) in METHODS.values():  # Ours refuse what they cannot do.
            raise UnsuitableError(str(error)) from None
        raise


def _checked(result: Any, given: Any, before: Any) -> NDArray[Any]:
    """Return a result on the host, if it has the shape of an input that is still as `before`."""
    if not np.array_equal(to_host(given), before, equal_nan=True):
        raise DenoiserError("it wrote to its input")
    if not hasattr(result, "shape"):
        raise DenoiserError(f"it returned {type(result).__name__}, and not an array")
    if tuple(result.shape) != before.shape:
        raise DenoiserError(f"it returned the shape {tuple(result.shape)} for {before.shape}")
    values = to_host(result)
    if values.dtype.kind not in "fiu":
        raise DenoiserError(f"it returned {values.dtype} values")
    return np.array(values, float)  # A copy, since it may fill the same buffer again.


def _function(function: Callable[..., Any], call: _Call) -> Any:
    results = []
    for item in call.items[:, call.picks]:
        given = item.copy()
        names = call.names and [call.names[row] for row in call.picks]
        results.append(_checked(function(given, call.sfreq, names), given, item))
    return np.stack(results)


def _module(module: Any, call: _Call) -> Any:
    torch = sys.modules["torch"]
    tensors = [
        each for each in (*module.parameters(), *module.buffers()) if each.is_floating_point()
    ]
    like = tensors[0] if tensors else torch.empty(0, dtype=torch.float32)
    modes = {part: part.training for part in module.modules()}
    results = []
    try:
        with torch.no_grad():
            module.eval()
            for batch in torch.from_numpy(call.items[:, call.picks]).split(_BATCH):
                given = batch.to(like, copy=True)
                before = to_host(given).copy()
                results.append(_checked(module(given), given, before))
    finally:
        for part, was_training in modes.items():
            part.training = was_training
    return np.concatenate(results)


def is_module(candidate: Any) -> bool:
    """Return whether something is a PyTorch module, without importing PyTorch."""
    return "torch" in sys.modules and isinstance(candidate, sys.modules["torch"].nn.Module)


@dataclass(frozen=True)
class Denoiser:
    """A `Cleaning` that checks and times what it wraps.

    Attributes
    ----------
    description : str
    is_default : bool
        Whether it is our trained method, whose advantages a table must state.
    channels, picks : sequence or None
        What a file says of its channels, and which of them to clean and to return.
    seconds : list of float
        The time that each call has taken.
    """

    _run: Callable[[_Call], Any]
    description: str
    is_default: bool = False
    channels: Sequence[Channel] | None = None
    picks: list[int] | None = None
    seconds: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, method: Any, resources: Resources | None = None) -> "Denoiser":
        """Return the denoiser for a name, a `Method`, a function or a module."""
        if isinstance(method, str):
            name = validate.choice("a method's name", method, NAMES)
            if name in PEERS:
                return cls(partial(_function, PEERS[name].function), require_peer(name))
            method = None if name == "none" else METHODS[name]()
        own = partial(_own, method, resources or Resources("auto", None, None))
        if method is None:
            return cls(own, "no cleaning")
        if isinstance(method, Method):
            model = f", model {method.model_digest}" if method.model_digest else ""
            description = f"{method!r}, revision {method.revision}{model}"
            return cls(own, description, isinstance(method, Adaptive))
        if is_module(method):
            count = sum(parameter.numel() for parameter in method.parameters())
            description = f"the module {type(method).__qualname__}, with {count} parameters"
            return cls(partial(_module, method), description)
        if not callable(method) or isinstance(method, type):
            raise TypeError(
                "a method must be a name, an instance of a Method or of a torch.nn.Module, or a "
                f"function of (x, sfreq, ch_names), got {method!r}"
            )
        name = getattr(method, "__qualname__", type(method).__qualname__)
        return cls(partial(_function, method), f"the function {name}")

    def on(self, channels: Sequence[Channel] | None, picks: list[int] | None = None) -> "Denoiser":
        """Return the same denoiser for a recording's channels, with no times yet."""
        return dataclasses.replace(self, channels=channels, picks=picks, seconds=[])

    def __call__(self, signals: Signals, sfreq: float, names: Sequence[str] | None) -> Signals:
        items = signals.reshape(-1, *signals.shape[-2:])
        picks = self.picks or list(range(items.shape[1]))
        began = time.perf_counter()
        try:
            cleaned = self._run(_Call(items, sfreq, names, self.channels, picks))
        except (UnsuitableError, DenoiserError):
            raise
        except (Exception, SystemExit) as error:
            cause = " ".join(str(error).split())[:300]
            raise DenoiserError(f"it raised {type(error).__name__}: {cause}") from error
        self.seconds.append(time.perf_counter() - began)
        if (np.isfinite(items[:, picks]) & ~np.isfinite(cleaned)).any():
            raise DenoiserError("it returned NaN or infinite values")
        return np.asarray(cleaned, float).reshape(*signals.shape[:-2], len(picks), -1)

    def warm_up(self, signals: Signals, sfreq: float, names: Sequence[str] | None) -> None:
        """Clean a small part, so that imports and compilation are not timed."""
        part = signals[:3] if signals.ndim > 2 else signals
        with contextlib.suppress(UnsuitableError, DenoiserError):  # The whole may suit it better.
            self(part[..., : round(21 * sfreq)], sfreq, names)
        self.seconds.clear()
