"""Turns the outcome of cleaning a recording into the fields of its record."""

from typing import Any

import numpy as np

from gpuclean.cleaning.events import Event, Events
from gpuclean.cleaning.files import Outcome
from gpuclean.io.recording import Recording

_MOST_MAPS = 3


def _rounded(values: Any, digits: int = 4) -> list[float]:
    return [float(f"{value:.{digits}g}") for value in np.nan_to_num(values)]


def _merged(events: list[Event]) -> Events:
    """Join the events that channels at different rates found at the same time."""
    kept: list[Event] = []
    for event in sorted(events, key=lambda event: (event.item, event.onset)):
        last = kept[-1] if kept else None
        if last and last.item == event.item and event.onset < last.onset + last.duration:
            duration = max(last.duration, event.onset + event.duration - last.onset)
            kept[-1] = last._replace(duration=duration, size=max(last.size, event.size))
        else:
            kept.append(event)
    return Events.of(kept)


def _share_removed(before: Any, after: Any) -> Any:
    return np.divide(before - after, before, out=np.zeros_like(before), where=before > 0)


def describe(recording: Recording, outcome: Outcome) -> dict[str, Any]:
    """Return the fields of a `Record` that tell what was found and removed."""
    channels, tallies = recording.channels, outcome.tallies
    names = np.array(
        [channels[t.stream.indices[row]].name for t in tallies for row in t.picks], object
    )
    before, after = np.concatenate([tally.variances() for tally in tallies], axis=1)
    events = _merged([event for tally in tallies for event in tally.events()])
    cleaned, notes = {*outcome.together, *outcome.alone}, list(recording.notes)
    if unplaced := sum(channels[index].position is None for index in outcome.alone):
        notes.append(f"channels with no scalp position were cleaned one by one ({unplaced})")
    if recording.clipped:
        notes.append(f"{recording.clipped} cleaned samples were clipped to the file's range")
    reasons = {"eeg": "not picked, or sampled too slowly", "eog": "EOG", "other": "not EEG"}
    first_maps = [found for found in outcome.maps if found.onset == outcome.maps[0].onset]
    return {
        "backend": outcome.backend,
        "duration": max(t.stream.items * t.stream.samples / t.stream.sfreq for t in tallies),
        "unit": recording.unit,
        "cleaned_together": [channels[index].name for index in outcome.together],
        "cleaned_alone": [channels[index].name for index in outcome.alone],
        "skipped": [
            [channel.name, "marked bad" if channel.bad else reasons[channel.kind]]
            for index, channel in enumerate(channels)
            if index not in cleaned
        ],
        "flat": names[np.concatenate([tally.flat() for tally in tallies])].tolist(),
        "saturated": names[np.concatenate([tally.saturated() for tally in tallies])].tolist(),
        "clipped_samples": recording.clipped,
        "artifacts": {
            "onset": events.onset.round(3).tolist(),
            "duration": events.duration.round(3).tolist(),
            "size": _rounded(events.size),
            "item": events.item.tolist(),
        },
        "variance_removed": _rounded(_share_removed(before.sum(keepdims=True), after.sum()))[0],
        "variance_removed_by_channel": [
            list(pair) for pair in zip(names, _rounded(_share_removed(before, after)), strict=True)
        ],
        "scalp_maps": [
            {
                "onset": m.onset,
                "duration": m.duration,
                "channels": list(m.ch_names),
                "weights": _rounded(m.weights, 3),
            }
            for m in first_maps[:_MOST_MAPS]
        ],
        "notes": notes,
    }
