"""Says in words what was done, for a paper, a sidecar or an MNE object."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict

from gpuclean.dsp import filters
from gpuclean.methods.base import Method
from gpuclean.methods.none import NoMethod
from gpuclean.pipeline.repairs import MOST_BAD
from gpuclean.steps.settings import Steps
from gpuclean.support.version import __version__


def _filter(kind: str, cutoff: float, width: float) -> str:
    return (
        f"The data were {kind} filtered at {cutoff:g} Hz (zero-phase Hamming-windowed sinc, half "
        f"amplitude at the cutoff, transition width {cutoff * width:g} Hz)."
    )


def _eyes(method: Method) -> str:
    model = f", model {method.model_digest}" * bool(method.model_digest)
    settings = "".join(f", {key}={value}" for key, value in asdict(method).items())
    return (
        f"Blinks and eye movements were subtracted with the {method.name} method (revision "
        f"{method.revision}{model}{settings})."
    )


def _repair(wanted: bool | tuple[str, ...], repaired: Sequence[str] | None) -> str:
    how = "interpolated from the other channels by kriging"
    if repaired is not None:
        return f"These channels were {how}: {', '.join(repaired) or 'none'}."
    if not isinstance(wanted, bool):
        return f"These channels were {how}: {', '.join(wanted)}."
    return (
        "Channels that were marked as bad, were flat, or were poorly explained by the others "
        f"were {how}, unless over {MOST_BAD:.0%} of a recording's channels were bad."
    )


def sentences(method: Method, steps: Steps, repaired: Sequence[str] | None = None) -> Iterator[str]:
    """Yield a sentence for each step, in their order. One recording's names its `repaired`."""
    yield f"The EEG was preprocessed with gpuclean {__version__}."
    if steps.mains:
        hertz = "50 or 60" if steps.mains == "auto" else f"{steps.mains:g}"
        yield (
            f"Mains hum at {hertz} Hz and its harmonics was subtracted where present, as "
            "sinusoids of slowly changing amplitude and phase."
        )
    if steps.lowpass:
        yield _filter("low-pass", steps.lowpass, filters.LOWPASS_WIDTH)
    if not isinstance(method, NoMethod):
        yield _eyes(method)
    if steps.highpass:
        yield _filter("high-pass", steps.highpass, filters.HIGHPASS_WIDTH)
    if steps.repair:
        yield _repair(steps.repair, repaired)
