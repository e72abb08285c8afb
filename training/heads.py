"""Whole montages: caps, references and faults, with the eye activity in them known."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpuclean.montage import eyes
from gpuclean.montage.channels import Channel
from gpuclean.montage.labels import interpret
from gpuclean.simulate import MONTAGE_19, MONTAGE_64
from training import signs
from training.recordings import HEADBAND, RESTING_NAMES, Split
from training.waves import Waves, unit

NAMES = [*MONTAGE_64, "TP9", "TP10", "T9", "T10", "Nz"]
PLACES = np.array([interpret(name).position for name in NAMES])
_CHAINS = "Fp1 F7 T7 P7 O1, Fp2 F8 T8 P8 O2, Fp1 F3 C3 P3 O1, Fp2 F4 C4 P4 O2, Fz Cz Pz"
_BIPOLAR = [
    pair for chain in map(str.split, _CHAINS.split(", ")) for pair in itertools.pairwise(chain)
]
_EARS = [NAMES.index("TP9"), NAMES.index("TP10")]
_EYE_CENTRE = np.array([0.33, 0.82, -0.19])
_REAL_SHARE = 0.55  # Of the heads, those whose background is an untouched recording.
_SMALL_CAPS = (
    "AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4",
    "Fp1 Fp2 C3 C4 P7 P8 O1 O2",
    "Fz C3 Cz C4 Pz PO7 Oz PO8",
    "Fp1 Fp2 F7 F8",
    "AF3 AF4 T7 T8 Pz",
    "Fp1 Fp2",
    "F3 F4 C3 C4 O1 O2",
    "F4 C4 O2",
    "C3 Cz C4",
    "Fz Cz Pz",
    "F3 Fz F4 C3 Cz C4 P3 P4",
)


class Head(NamedTuple):
    """``(channels, samples)`` to keep and to remove.

    They are judged on the `scored` channels. `calm` weighs the samples, since a jolt is no brain
    signal, and it matters little what becomes of it. `planted` is the part of `kept` that is large
    waves or responses of the brain, or a patient's signs.
    """

    kept: np.ndarray
    eyes: np.ndarray
    channels: tuple[Channel, ...]
    scored: np.ndarray
    calm: np.ndarray
    planted: np.ndarray

    def cut(self, start: int, stop: int) -> "Head":
        """Return a part of the recording."""
        timed = ("kept", "eyes", "calm", "planted")
        return self._replace(**{name: getattr(self, name)[..., start:stop] for name in timed})


def _patch(centre: np.ndarray, tightness: float) -> np.ndarray:
    return np.exp(tightness * (PLACES @ centre.T / np.linalg.norm(centre, axis=-1) - 1))


@functools.cache
def _interpolation(names: tuple[str, ...]) -> np.ndarray:
    """Return the matrix that takes a recording with these channels to every electrode."""
    known = np.array([interpret(name).position for name in names])
    kernel = np.exp(2 * (PLACES @ known.T - 1))
    own = np.exp(2 * (known @ known.T - 1))
    matrix = kernel @ np.linalg.inv(own + 1e-3 * np.eye(len(known)))
    measured = (PLACES @ known.T > 0.9999).astype(float)
    return np.where(measured.any(axis=1, keepdims=True), measured, matrix)


def _cap(waves: Waves) -> tuple[np.ndarray, list[str]]:
    """Return ``(channels, electrodes)`` weights, and the labels."""
    rng = waves.rng
    kind = waves.rng.random()
    eye = np.eye(len(NAMES))
    if kind < 0.1:
        pairs = _BIPOLAR if kind < 0.06 else rng.permutation(_BIPOLAR)[: rng.integers(1, 9)]
        pairs = [("Fpz", "Cz"), ("Pz", "Oz")][: rng.integers(1, 3)] if kind > 0.085 else pairs
        rows = [eye[NAMES.index(a)] - eye[NAMES.index(b)] for a, b in pairs]
        return np.array(rows), [f"{a}-{b}" for a, b in pairs]
    if kind < 0.19:  # A headband, against the forehead.
        names = waves.one_of(["TP9 AF7 AF8 TP10", "TP9 AF7 AF8 TP10", "TP9 F7 F8 TP10"]).split()
        names = names if waves.chance(0.8) else list(rng.permutation(names)[: rng.integers(1, 4)])
        return eye[[NAMES.index(name) for name in names]] - eye[NAMES.index("Fpz")], names
    if kind < 0.33:
        names = [waves.one_of("Fp1 Fp2 Fpz AF7 Fp1 F7 F3 Fz C3 C4 Cz Cz C3 C4 Cz Pz O1".split())]
    elif kind < 0.45:
        names = waves.one_of(_SMALL_CAPS).split()
    elif kind < 0.55:  # Over the motor strip, far from the eyes.
        rows = waves.one_of((("FC", "C", "CP"), ("F", "C", "P"), ("F", "FC", "C", "CP", "P")))
        names = [row + column for row in rows for column in waves.one_of(("3z4", "31z24"))]
    elif kind < 0.62:  # A few of the usual electrodes, often with none on the forehead.
        usual = [name for name in MONTAGE_19 if name[:2] != "Fp" or waves.chance(0.4)]
        names = list(rng.permutation(usual)[: rng.integers(4, 17)])
    elif kind < 0.83:
        names = list(MONTAGE_19)
    elif kind < 0.89:
        names = list(MONTAGE_64)
    else:
        names = list(rng.permutation(MONTAGE_64)[: round(waves.between(2, 40))])
    weights = eye[[NAMES.index(name) for name in names]]
    if len(names) > 5 and waves.chance(0.25):
        return weights - weights.mean(axis=0), names
    reference = waves.one_of(
        ["Cz", "Cz", "FCz", "TP9", "TP10", "Pz", "Fz", "AFz", "Fpz", "Nz", "Nz"]
    )
    if len(names) > 1 and waves.chance(0.28):
        kept = [name for name in names if name != reference]
        return eye[[NAMES.index(name) for name in kept]] - eye[NAMES.index(reference)], kept
    return weights, names


def _varied_dipoles(waves: Waves, usual: eyes.Dipoles) -> eyes.Dipoles:
    """Return one head's dipoles. Some lie towards the eyes' true place, as in a plain sphere."""
    towards = waves.rng.uniform(0, 1) if waves.chance(0.3) else waves.rng.uniform(0, 0.15)
    centre = (1 - towards) * np.array(usual.centre) + towards * _EYE_CENTRE
    centre += waves.rng.normal(0, (0.04, 0.04, 0.06))
    return eyes.Dipoles(centre, waves.between(0.008, 0.08 + 0.3 * towards))


def _eye_map(waves: Waves, dipoles: eyes.Dipoles, moment: tuple[float, ...]) -> np.ndarray:
    """Return the map of one direction of eye activity, against the ears."""
    rng = waves.rng
    fields = eyes.dipole_fields(PLACES + rng.normal(0, 0.025, 3), dipoles)
    fields *= rng.lognormal(0, 0.1, (2, 1))
    values = fields.sum(axis=1) @ (np.array(moment) + rng.normal(0, 0.05, 3))
    values -= values[_EARS].mean() * rng.uniform(0.3, 1.1)
    steepness = rng.uniform(0.85, 1.2) if waves.chance(0.75) else rng.uniform(1.2, 1.8)
    values = np.sign(values) * abs(values) ** steepness
    # A real head is no sphere, so its maps bend away from the model's over whole regions.
    bends = _patch(rng.standard_normal((12, 3)), 4) @ rng.standard_normal(12)
    values *= np.exp(rng.uniform(0, 0.28) * bends / bends.std())
    values /= abs(values[: len(MONTAGE_64)]).max()
    return values * rng.normal(1, rng.uniform(0.02, 0.14), len(values))


def eye_maps(waves: Waves) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the maps of a blink, of looking up and of looking aside, for one head and cap."""
    vertical = _varied_dipoles(waves, eyes.BLINK_DIPOLES)
    forward = waves.rng.uniform(-0.3, 0.3) if waves.chance(0.65) else waves.rng.uniform(0.3, 1.2)
    blink = _eye_map(waves, vertical, (0, forward, 1))
    upward = blink if waves.chance(0.5) else _eye_map(waves, vertical, (0, forward - 0.4, 1))
    return blink, upward, _eye_map(waves, _varied_dipoles(waves, eyes.GLANCE_DIPOLES), (1, 0, 0))


def _background(waves: Waves) -> np.ndarray:
    rng = waves.rng
    resting = waves.recordings.resting
    real, other = (
        unit(waves.replayed(waves.one_of(resting), rng.lognormal(0, 0.05))) for _ in "ab"
    )
    shifts = rng.integers(waves.samples, size=len(NAMES))
    local = np.array([np.roll(other[n % len(other)], shift) for n, shift in enumerate(shifts)])
    patches = _patch(rng.normal((0, 0, 0.5), 1, (24, 3)), waves.between(2, 8))
    low = waves.between(0.1, 1.5)
    slope = rng.uniform(0.4, 1)
    simulated = unit(patches @ waves.noise(low, waves.between(4, 40), slope, (24,)))
    x = (
        _interpolation(tuple(RESTING_NAMES)) @ real * waves.chance(0.85)
        + waves.between(0.1, 1.2) * simulated
    )
    x = unit(x) + waves.between(0.05, 0.5) * local * rng.lognormal(0, 0.3, (len(NAMES), 1))
    if waves.chance(0.35):  # Slow noise at each electrode, and most at the forehead.
        sizes = rng.lognormal(0, 0.6, len(NAMES)) * (1 + 2 * _patch(np.array([0, 1, 0.2]), 5))
        x += waves.between(0.1, 1) * sizes[:, None] * waves.noise(low / 3, 20, 1, (len(NAMES),))
    if waves.chance(0.2):  # At the reference.
        x += waves.between(0.3, 2) * waves.awake()
    return unit(x)


def _brain_events(waves: Waves) -> np.ndarray:
    """Return large slow waves, which are often largest over the frontal lobes."""
    rng = waves.rng
    total = np.zeros((len(NAMES), waves.samples))
    usual = rng.normal((0, 0.35, 0.85), (0.15, 0.4, 0.15))
    usual = rng.normal((0, 0, 0.6), 0.6) if waves.chance(0.15) else usual
    kind = rng.random()
    for _ in range(rng.integers(2, 5) if kind < 0.45 else 1):
        if kind < 0.45:
            course = waves.between(0.5, 2) * waves.asleep() / 2
        elif kind < 0.57:  # Some have a blink's very shape, and only their place tells them apart.
            shaped = waves.high_passed(waves.blinks(waves.between(1, 10)), waves.between(0.2, 1))
            course = waves.between(4, 15) * waves.low_passed(shaped, waves.between(2.5, 6))
        elif kind < 0.86:
            course = waves.between(4, 15) * waves.slow_waves(waves.between(3, 30))
        else:
            course = waves.between(4, 20) * waves.discharges()
        patch = _patch(usual + rng.normal(0, 0.2, 3), waves.between(1, 3.5))
        total += np.outer(patch * (1 + rng.normal(0, 0.06, len(NAMES))), course)
    return total


def _evoked(waves: Waves) -> np.ndarray:
    """Return responses that come again and again, anywhere but at the forehead."""
    rng = waves.rng
    total = np.zeros((len(NAMES), waves.samples))
    for _ in range(1 + waves.chance(0.25)):
        field = _patch(rng.normal((0, -0.1, 0.8), (0.25, 0.55, 0.2)), waves.between(0.7, 3.5))
        field = field * rng.normal(1, waves.between(0.02, 0.12), len(NAMES))
        total += np.outer(field, waves.between(0.7, 7) * waves.evoked())
    return total


def _patient(waves: Waves) -> np.ndarray:
    """Return spikes or slowing, from one or two places."""
    places = 1 + waves.chance(0.2)
    return sum(np.outer(signs.field(waves, PLACES), signs.course(waves)) for _ in range(places))


def _sideways_gaze(waves: Waves) -> np.ndarray:
    """Return glances, or gaze that never rests, in units of the background."""
    course = waves.glances(waves.between(6, 30)) if waves.chance(0.2) else waves.eyes(False)[0]
    if waves.chance(0.5):  # Most amplifiers let held gaze decay.
        course = waves.high_passed(course, waves.between(0.03, 0.3))
    return waves.between(1.5, 20) * course


def _vertical_activity(
    waves: Waves, blink: np.ndarray, upward: np.ndarray, incessant: bool
) -> np.ndarray:
    """Return blinks and looks up and down, given their maps."""
    rng = waves.rng
    size = waves.between(5, 45) if waves.chance(0.72) else waves.between(3, 8)
    course = waves.eyes(vertical=True)[0] * waves.chance(0.9)
    if incessant:
        course = waves.blinks(waves.between(20, 50), steady=True)
    elif waves.chance(0.15):  # Someone who concentrates seldom blinks.
        course = waves.blinks(waves.between(2, 12))
    elif waves.chance(0.08):
        course = waves.blinks(60 * waves.rate / waves.samples)  # About one in all.
    elif waves.chance(0.07):
        course = waves.on_command()
    total = np.outer(blink, course)
    total += np.outer(blink * rng.normal(0, 0.05, len(NAMES)), course * waves.noise(0.1, 0.5))
    if waves.chance(0.4):  # The lids and the eyes move at different times, with different maps.
        later_map = blink * rng.normal(0, waves.between(0.04, 0.35), len(NAMES))
        total += np.outer(later_map, waves.out_of_phase(course))
    if waves.chance(0.25):
        total += np.outer(upward, waves.between(0.1, 0.6) * waves.glances(waves.between(3, 30)))
    return size * total


def _loose(waves: Waves, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return loose electrodes and drift, and which channels are still sound."""
    rng = waves.rng
    noise = np.zeros((count, waves.samples))
    sound = np.ones(count, bool)
    for _ in range(rng.poisson(0.2 + count / 100) if count > 2 else 0):
        row = rng.integers(3 if waves.chance(0.3) else count)
        swings = waves.noise(waves.between(0.1, 1), waves.between(2, 8)) * waves.swell(0.8)
        noise[row] += waves.between(1.5, 15) * (swings + rng.uniform(0, 0.5) * waves.noise(1, 99))
        sound[row] = False
    if waves.chance(0.15):
        noise += waves.between(0.5, 30) * np.array([waves.drift() for _ in range(count)])
    return noise, sound if sound.any() else ~sound


def _electrode_decays(waves: Waves, count: int, eyes: np.ndarray) -> np.ndarray:
    """Return one electrode's pops, or a stimulator's pulses and the decays that follow them."""
    rng = waves.rng
    if waves.chance(0.65):
        row = abs(eyes).max(axis=1).argmax() if waves.chance(0.4) else rng.integers(count)
        course = waves.decays(waves.onsets(waves.between(1, 10)), rng.uniform(0, 0.5))
        return np.outer(np.arange(count) == row, waves.between(6, 80) * course)
    onsets = waves.pulses()
    pattern = rng.normal(rng.uniform(0, 1), 1, count)
    course = waves.decays(onsets, rng.uniform(0, 0.1))
    course[(onsets[onsets < waves.times[-1]] * waves.rate).astype(int)] += waves.between(0.1, 30)
    pattern *= rng.lognormal(0, rng.uniform(0.3, 1.5), count)
    return np.outer(pattern / abs(pattern).max(), waves.between(4, 60) * course)


def _restlessness(waves: Waves, count: int) -> np.ndarray:
    """Return jolts of single electrodes, of references and of the whole cap, often together."""
    rng = waves.rng
    total = np.zeros((count, waves.samples))
    jolts = waves.onsets(waves.between(3, 25))
    for _ in range(rng.integers(1, 8)):
        kind = rng.random()
        if kind < 0.35:
            pattern = np.arange(count) == rng.integers(count)
        elif kind < 0.65:  # A reference that serves half of the channels, or all.
            pattern = (rng.random(count) < waves.one_of((0.5, 0.5, 1))) + rng.normal(0, 0.08, count)
        else:
            pattern = rng.normal(rng.normal(0, 0.3), 0.4, count) * rng.lognormal(0, 0.6, count)
        onsets = [*jolts[rng.random(len(jolts)) < 0.4], *waves.onsets(waves.between(0.5, 8))]
        width = waves.between(0.15, 0.8)
        bursts = waves.events(
            onsets, lambda t, w=width: rng.lognormal(0, 0.5) * np.exp(-((t / w) ** 2))
        )
        course = bursts * waves.noise(waves.between(0.2, 1.5), waves.between(1.5, 12))
        if waves.chance(0.3):  # A tug on a cable can be as brief as a blink, but goes either way.
            course = waves.decays(np.array(onsets[::2]), 0.6) + waves.decays(
                np.array(onsets[1::2]), 0.6
            )
            course = waves.low_passed(course, waves.between(2, 10))
        course = course if waves.chance(0.85) else waves.movement()
        total += waves.between(2, 15) * np.outer(pattern, course)
    return total


def _replayed(waves: Waves, split: Split, part: str, start: int | None) -> np.ndarray:
    course = waves.replayed(getattr(split, part), 1.0, start)
    return course if split.names == HEADBAND else _interpolation(tuple(split.names)) @ course


def _real_parts(waves: Waves, headband: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return a real background, and the same person's eyes or another's."""
    splits = [each for each in waves.recordings.splits if (each.names == HEADBAND) == headband]
    own = waves.one_of(splits)
    start = waves.rng.integers(2**20)
    other = (own, start) if waves.chance(0.6) else (waves.one_of(splits), None)
    kept = _replayed(waves, own, "kept", start)
    # Interpolated electrodes would otherwise give any added artifact away.
    own_noise = waves.between(0.02, 0.3) * waves.noise(0.3, 25, 0.6, (len(kept),))
    return kept + own_noise, _replayed(waves, other[0], "eyes", other[1])


class Scalp:
    """One person at every electrode. Each part is drawn when a cap first needs it.

    A `hard` one often has what is otherwise rare: blinks that never stop, and electrodes that pop.
    """

    def __init__(self, waves: Waves, hard: bool = False) -> None:
        self.waves = waves
        self.is_real = waves.chance(_REAL_SHARE)
        self.is_hard = hard

    @functools.cached_property
    def parts(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The background, and the eyes if they are real."""
        return _real_parts(self.waves, False) if self.is_real else (_background(self.waves), None)

    @functools.cached_property
    def eye_maps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return eye_maps(self.waves)

    @functools.cached_property
    def simulated_blinks(self) -> np.ndarray:
        blink, upward, _ = self.eye_maps
        return _vertical_activity(
            self.waves, blink, upward, self.is_hard and self.waves.chance(0.7)
        )

    @functools.cached_property
    def simulated_gaze(self) -> np.ndarray:
        return np.outer(self.eye_maps[2], _sideways_gaze(self.waves))


def _brain_and_eyes(scalp: Scalp) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """Return the background, the eyes and the brain's large waves on some cap, and its labels."""
    waves = scalp.waves
    rng = waves.rng
    weights, names = _cap(waves)
    if scalp.is_real and names == HEADBAND:
        kept, ocular = _real_parts(waves, headband=True)
    else:
        kept, ocular = (None if part is None else weights @ part for part in scalp.parts)
    if ocular is None or waves.chance(0.7 if scalp.is_hard else 0.25):
        ocular = weights @ scalp.simulated_blinks
        gaze_chance = 0.6
    else:
        ocular = ocular * (waves.between(0.25, 1.5) if waves.chance(0.4) else 1)
        gaze_chance = 0.35
    if waves.chance(0.06):  # The amplifier clips the largest blinks.
        limit = max(8, rng.uniform(0.35, 0.8) * abs(ocular).max())
        ocular = ocular.clip(-limit, limit)
    if waves.chance(gaze_chance):
        ocular = ocular + weights @ scalp.simulated_gaze
    # One to three channels far from the eyes are most often a sleep study.
    far = len(names) <= 3 and not any(name.startswith(("Fp", "AF", "TP")) for name in names)
    far &= weights[:, NAMES.index("Nz")].max() == weights[:, NAMES.index("Nz")].min() == 0
    if lookalike := waves.chance(0.7 if far else 0.27):
        planted = weights @ _brain_events(waves)
        if waves.chance(0.5 if far else 0.1):  # A sleeper who stirs moves the reference too.
            kept = kept + np.outer(weights @ rng.normal(1, 0.4, len(NAMES)), waves.arousal())
    else:
        planted = weights @ _evoked(waves) if waves.chance(0.4) else np.zeros_like(kept)
    if waves.chance(0.15 if len(names) <= 3 else 0.33):
        planted = planted * waves.chance(0.3) + weights @ _patient(waves)
    awake = waves.chance((0.08 if far else 0.55) if lookalike else 0.5 if far else 0.85)
    return kept, ocular * awake, planted, names


def _eog(waves: Waves, kept: np.ndarray, ocular: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return both parts of an electrode beside the eye. It may be loose, or be something else."""
    rng = waves.rng
    own = waves.between(0.5, 2) * waves.awake()
    strongest = ocular[abs(ocular).max(axis=1).argmax()] * waves.sign() * rng.uniform(1, 3)
    if waves.chance(0.7):
        return own + rng.uniform(0, 0.6) * kept[0], strongest
    fault = waves.one_of((waves.movement, waves.heartbeat, waves.asleep))()
    return own + waves.between(3, 60) * fault, strongest * waves.chance(0.3)


def draw(scalp: Scalp) -> Head:
    """Return one recording of the scalp."""
    waves = scalp.waves
    rng = waves.rng
    kept, ocular, planted, names = _brain_and_eyes(scalp)
    noise, sound = _loose(waves, len(names))
    kept = kept + planted + noise
    unrest = np.zeros(waves.samples)
    if waves.chance(0.36):
        jolts = _restlessness(waves, len(names))
        kept = kept + jolts
        ocular = ocular * rng.uniform(0.4, 1)
        unrest += 10 * (jolts**2).mean(axis=0) + 3 * (jolts**2).mean(axis=0) ** 2
    if waves.chance(0.45 if scalp.is_hard else 0.2):
        decays = _electrode_decays(waves, len(names), ocular)
        kept = kept + decays
        unrest = unrest + 0.03 * (decays**2).mean(axis=0)
    calm = 1 / (1 + ndimage.gaussian_filter1d(unrest, 0.2 * waves.rate))
    channels = [interpret(name) for name in names]
    if waves.chance(0.42):
        channels = [Channel(f"Ch{number}") for number in range(len(names))]
    elif len(names) > 5 and waves.chance(0.02):  # The cables were mixed up.
        channels = [channels[index] for index in rng.permutation(len(names))]
    parts = np.array([kept, ocular, planted])
    if len(names) > 2 and waves.chance(0.12):
        parts = np.hstack([parts, np.array([*_eog(waves, kept, ocular), 0 * calm])[:, None]])
        channels = [*channels, Channel("EOG", "eog")]
        sound = np.append(sound, False)
    if waves.chance(0.35):
        parts = waves.high_passed(parts, waves.between(0.15, 2))
    if waves.chance(0.1):
        parts = waves.low_passed(parts, waves.between(7, 16))
    if waves.chance(0.1):  # Gains that differ between channels.
        parts *= rng.lognormal(0, 0.15, (len(channels), 1))
    return Head(parts[0], parts[1], tuple(channels), sound, calm, parts[2])
