"""The sources that may be the eyes, with the quantities that their features are made of."""

from gpuclean.backends.containers import Array, inverse, namespace
from gpuclean.methods.adaptive.covariances import Covariances
from gpuclean.methods.adaptive.estimator import TINY
from gpuclean.methods.adaptive.matrices import diagonal, loaded, total
from gpuclean.methods.adaptive.sources import Filters
from gpuclean.methods.adaptive.statistics import RegressionSums, WaveformSums
from gpuclean.methods.adaptive.unmixing import Components
from gpuclean.montage import eyes

#: The ridge of the regression that gives the maps, as a share of the power that the eye activity
#: leaves in its source. It shrinks a map where little was found.
_RIDGE = 0.02
#: The eyes' fields may change a channel's artifact by at most this share of its own amplitude.
_MOST_CORRECTION = 0.25


def least_squares_fit(maps: Array, basis: Array, weights: Array) -> Array:
    """Return the nearest maps in the span of ``(fields, channels)``, by weights on the channels."""
    weighted = basis * weights.mT
    normal = weighted @ basis.mT
    return basis.mT @ (inverse(loaded(normal, 1e-3 * diagonal(normal) + 1e-4)) @ (weighted @ maps))


class Candidates:
    """Arrays broadcast to ``(fits, channels, sources)``.

    Attributes
    ----------
    known : Covariances
    filters
        For channels in units of their levels.
    lateral : array, shape (fits, 1, sources)
        As in `Filters`.
    geometry : array
        As `gpuclean.montage.eyes.geometry` gives it.
    seconds : float
        A frame's duration.
    reliability, placed, nearness, height, is_eog
        Of each channel. `placed` is its reliability if it has a position, and else 0.
    channel_count, placed_count
        The sums of `reliability` and `placed`.
    gram, normal : array, shape (fits, sources, sources)
    cross, dipole_cross
        Times the inverse of `normal`, they give the maps in a unit that all channels share, and
        the nearest maps that eye dipoles could make.
    map, dipole_map
        Those maps, scaled so that the first has unit length.
    energy : array, shape (fits, 1, sources)
        The weighted power of the activity's slow band, summed over time.
    waveform : WaveformSums
        Shaped like `energy`.
    noise : array, shape (fits, channels, channels)
        The slow covariance that the activity does not explain, in units of each channel's level.
    snr
        The activity's power in each channel over that noise, times the channel's reliability.
    """

    def __init__(
        self,
        known: Covariances,
        components: Components,
        filters: Filters,
        sums: RegressionSums,
        geometry: Array,
        seconds: float,
    ) -> None:
        xp = namespace(geometry)
        reliability = known.reliability
        self.known = known
        self.geometry = geometry
        self.seconds = seconds
        self.filters = filters.full
        self.lateral = filters.lateral.mT
        self.has_position = geometry[eyes.PLACED, :, None]
        self.nearness = geometry[eyes.NEAR, :, None]
        self.height = geometry[eyes.HIGH, :, None]
        self.is_eog = geometry[eyes.EOG, :, None]
        self.reliability = reliability
        self.placed = self.has_position * reliability
        self.channel_count = total(reliability) + 1e-3
        self.placed_count = total(self.placed)
        self.gram = sums.gram
        self.energy = diagonal(sums.gram).mT
        self.waveform = WaveformSums(*(term.mT for term in sums.waveform))

        self.contrast = components.contrast
        self.component_map = components.patterns * known.relative_levels

        ridge = _RIDGE * self.waveform.residual.mT + 1e-4 * (diagonal(sums.gram) + known.weight)
        self.normal = loaded(sums.gram, ridge)
        solver = inverse(self.normal)
        # A channel that drops out gets its map from the times when it is there.
        coverage = ((sums.observed + 1e-6) / (self.energy + 1e-6)).clip(0.1)
        self.cross = sums.cross / coverage * known.relative_levels
        dipole_cross = least_squares_fit(self.cross, geometry[: eyes.PLACED], self.placed)
        self.dipole_cross = xp.where(self.has_position > 0, self._bounded(dipole_cross), self.cross)
        maps = self.cross @ solver
        length = (total(maps * maps * reliability) + TINY) ** 0.5
        self.map = maps / length
        self.dipole_map = dipole_cross @ solver / length

        relative_maps = sums.cross @ solver * (reliability > 0)
        unexplained = known.slow - relative_maps @ (sums.gram / known.weight) @ relative_maps.mT
        self.noise = loaded(unexplained, 1e-3 * diagonal(known.slow) + 1e-4)
        power = relative_maps**2 * reliability * (self.energy / known.weight)
        self.snr = power / diagonal(self.noise).clip(1e-4)

    def _bounded(self, dipole_cross: Array) -> Array:
        """Return the dipoles' products held near `cross`, so a dead channel gains no blinks."""
        xp = namespace(dipole_cross)
        known = self.known
        channel_energy = diagonal(known.slow) * known.weight
        # This is the largest product that a channel can have with the activity.
        largest = (channel_energy * self.energy + TINY) ** 0.5 * known.relative_levels
        limit = _MOST_CORRECTION * largest
        correction = xp.minimum(xp.maximum(dipole_cross - self.cross, -limit), limit)
        return xp.where(channel_energy > 0, self.cross + correction, dipole_cross)
