"""The protocol for a user's own files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.batch.search import find_recordings
from gpuclean.benchmarking import planted
from gpuclean.benchmarking.blinks import FEWEST_BLINKS, find_blinks
from gpuclean.benchmarking.denoisers import Signals
from gpuclean.benchmarking.excerpts import Excerpt, read_excerpt
from gpuclean.benchmarking.peers import butterworth
from gpuclean.benchmarking.protocol import Options, Protocol, chosen, digests_of
from gpuclean.benchmarking.untouched import Untouched, background
from gpuclean.io import scratch, timeline
from gpuclean.io.bids_files import entities
from gpuclean.io.recording import MICROVOLTS, NotARecordingError
from gpuclean.montage.channels import Channel, as_electrodes
from gpuclean.pipeline.files import Settings
from gpuclean.steps.chain import Chain
from gpuclean.support.wording import counted, listed

_USUAL_SECONDS = 180.0
_FEWEST_SECONDS = 12.0  # Each kind of wave then comes at least once.
_LEAST_SEEN = 0.2  # Of a map's peak, for a wave to count as reaching a cap.
_HARM = (
    "With no truth, harm is the change in the quietest seconds. It is an upper bound, since small "
    "eye movements that were rightly removed count too."
)
_ADVANTAGE = (
    "was trained on other simulated responses and signs, and on people of PhysioNet's EEG Motor "
    "Movement/Imagery and Mental Arithmetic sets, Mumtaz's set and public Muse recordings. It has "
    "an advantage if these files are among those"
)


def _unbroken(excerpt: Excerpt) -> tuple[Signals, list[Channel]]:
    """Return the longest finite part of the channels that have a signal, in µV if that is known."""
    signals = excerpt.items[0, excerpt.picks]
    is_finite = np.isfinite(signals)
    is_live = (is_finite.mean(axis=1) > 0.5) & (np.diff(np.nan_to_num(signals)) != 0).any(axis=1)
    runs = timeline.runs_of(is_finite[is_live].all(axis=0) & is_live.any())
    start, stop = max(runs, key=lambda run: run[1] - run[0], default=(0, 0))
    if stop - start < _FEWEST_SECONDS * excerpt.sfreq:
        raise ValueError(f"it has no {_FEWEST_SECONDS:g} s of signal without a break or a mark")
    channels = [excerpt.channels[row] for row in np.array(excerpt.picks)[is_live]]
    scale = MICROVOLTS.get(excerpt.recording.unit.lower(), 1.0)
    return scale * signals[is_live, start:stop], channels


def _own_weights(signals: Signals, sfreq: float, rng: np.random.Generator) -> NDArray[Any]:
    """Return maps for channels with no position: how the EEG of some channels reaches the rest."""
    rhythms = butterworth(signals, sfreq, (7, min(20, 0.47 * sfreq)))
    covariance = np.atleast_2d(np.cov(rhythms))
    rows = rng.integers(len(signals), size=len(planted.CAP))
    fields = covariance[:, rows]
    return np.asarray(fields / abs(fields).max(axis=0))


def _case(excerpt: Excerpt, seed: Sequence[int]) -> Untouched:
    signals, channels = _unbroken(excerpt)
    sfreq = excerpt.sfreq
    rng = np.random.default_rng(seed)
    times = np.arange(signals.shape[1]) / sfreq
    waves = planted.responses(times, rng)
    waves |= {kind: planted.sign(kind, times, rng) for kind in planted.SIGNS}

    is_placed = 2 * sum(each.position is not None for each in channels) > len(channels)
    weights = planted.weights_for(as_electrodes(channels))
    own_weights = _own_weights(signals, sfreq, rng)
    size = background(signals, sfreq)
    seen = {}
    for kind, (field, course) in waves.items():
        peak = abs(field).max()
        own_field = weights @ field if is_placed else peak * own_weights[:, field.argmax()]
        if abs(own_field).max() > _LEAST_SEEN * peak:
            seen[kind] = planted.Wave(size * own_field, course)

    is_named = excerpt.recording.named
    names = [channel.name for channel in channels] if is_named else None
    case = Untouched(signals, sfreq, names, find_blinks(signals, sfreq, channels), seen)
    case.channels = channels if is_named else None
    case.identity["placed"] = is_placed
    return case


def recordings(options: Options) -> Protocol:
    """Return the start of each recording, with planted waves. A bad file costs only itself."""
    if not options.data:
        raise ValueError("the protocol 'recordings' needs data: files, or folders to search")
    places = find_recordings([path.absolute() for path in options.data], None).places
    indices = chosen(options.cases, len(places), "files")
    settings = Settings.checked(Chain.of(), None, options.sfreq, None)
    protocol = Protocol(len(indices), _ADVANTAGE, notes=[_HARM])
    short_names = [str(place.name) for place, _ in places]
    are_distinct = len(set(short_names)) == len(places)

    def load(path: Path, name: str, named: bool, index: int) -> Untouched:
        with scratch.scope():
            excerpt = read_excerpt(path, settings, options.seconds or _USUAL_SECONDS, named)
        case = _case(excerpt, [options.seed, index])
        subject = entities(path.name).get("sub")
        case.identity |= {"case": name, "group": f"sub-{subject}" if subject else name}
        parts = [each for each in (path, *excerpt.recording.companions) if each.is_file()]
        protocol.digests |= digests_of({str(Path(name).with_name(p.name)): p for p in parts})
        return case

    def cases() -> Iterator[Untouched]:
        few_blinks = []
        unplaced = []
        for index in indices:
            place, named = places[index]
            name = short_names[index] if are_distinct else str(place.source)
            try:
                case = load(place.source, name, named, index)
            except (ValueError, OSError) as error:
                if named or not isinstance(error, NotARecordingError):
                    protocol.notes.append(f"{name} was left out: {error}.")
                continue
            few_blinks += [name] * (not case.blinks.are_plain)
            unplaced += [name] * (not case.identity.pop("placed"))
            yield case
        for names, what in (
            (few_blinks, f"had under {FEWEST_BLINKS} plain blinks, and gave only figures of harm"),
            (
                unplaced,
                "had no positions, so the planted waves took scalp maps from the EEG itself",
            ),
        ):
            if names:
                protocol.notes.append(f"{counted(len(names), 'file')} {what}: {listed(names, 4)}.")

    protocol.cases = cases()
    return protocol
