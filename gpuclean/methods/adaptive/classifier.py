"""Decides how much of each source is removed, by a small network over its features."""

from gpuclean.backends import network
from gpuclean.backends.containers import Array, inverse, namespace
from gpuclean.methods.adaptive.candidates import Candidates
from gpuclean.methods.adaptive.features import measure
from gpuclean.methods.adaptive.matrices import diagonal, loaded
from gpuclean.methods.adaptive.model import Model

#: The network gives the log odds that a source is ocular, that its ungated estimate is better than
#: the gated one, and that the dipole map is better than the regressed one.
OUTPUTS = ("ocular", "ungated", "dipole_map")
#: The ridge that keeps a source which stays from taking a part of the others' maps.
_REJECTED_RIDGE = 10.0


def blend(normal: Array, ocular: Array, ungated: Array, dipole_map: Array) -> tuple[Array, Array]:
    """Turn ``(fits, sources, 1)`` probabilities of the `OUTPUTS` into what is taken.

    Returns ``(fits, 2 * sources, sources)``, which makes the maps of `Candidates.cross` beside
    `Candidates.dipole_cross`, and `Sources.shares`.
    """
    xp = namespace(normal)
    # Two filters often pass the same blink. If one stays, the other must take the whole of it.
    solver = inverse(loaded(normal, _REJECTED_RIDGE * diagonal(normal) * (1 - ocular) ** 2))
    mixing = xp.concat([solver * (1 - dipole_map.mT), solver * dipole_map.mT], axis=1)
    return mixing, xp.concat([ocular * ungated, ocular * (1 - ungated)], axis=-1)


def classify(candidates: Candidates, model: Model, bias: float) -> tuple[Array, Array]:
    """Return `Sources.maps` and `Sources.shares`. `bias` is added to the log odds of removal."""
    log_odds = network.run(model.classifier, measure(candidates, model.classifier.inputs))

    def probability(name: str, shift: float) -> Array:
        calibration = model.calibration[name].shifted(shift)
        return calibration.probability(log_odds[..., OUTPUTS.index(name), None])

    ocular = probability("ocular", bias)
    ungated = probability("ungated", bias)
    dipole_map = probability("dipole_map", 0.0)
    mixing, shares = blend(candidates.normal, ocular, ungated, dipole_map)
    both = namespace(mixing).concat([candidates.cross, candidates.dipole_cross], axis=-1)
    return both @ mixing, shares
