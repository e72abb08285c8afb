"""Turns what was done to a recording, or would be, into the fields of its record or result."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuclean.findings.checker import with_louder
from gpuclean.findings.events import Event, Events
from gpuclean.io.groups import Group
from gpuclean.io.recording import FileRecording
from gpuclean.methods.none import NoMethod
from gpuclean.pipeline.engine import group_channels
from gpuclean.pipeline.files import Outcome, Settings
from gpuclean.pipeline.packing import Packer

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


def _listed(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def _skipped(recording: FileRecording, groups: Sequence[Group]) -> list[list[str]]:
    """Return the name of each channel that stays as it is, and why."""
    cleaned = {group.stream.indices[row] for group in groups for row in group.picks}
    cleaned |= set(recording.changes.repaired)
    reasons = {"eeg": "not picked", "eog": "EOG", "other": "not EEG"}
    return [
        [c.name, "marked bad" if c.bad else reasons[c.kind] + f": {c.doubt}" * bool(c.doubt)]
        for index, c in enumerate(recording.channels)
        if index not in cleaned
    ]


def _notes(recording: FileRecording, groups: Sequence[Group]) -> list[str]:
    notes = list(recording.notes)
    if doubted := [name for name, why in _skipped(recording, groups) if why.startswith("not EEG:")]:
        notes.append(f"left alone as probably not EEG: {_listed(doubted)} (--picks overrides this)")
    if heads := max(channel.head for channel in recording.channels):
        notes.append(f"its electrodes repeat, so it is cleaned as {heads + 1} heads")
    if bad := max(sum(b - a for a, b in g.stream.ignored) / g.stream.sfreq for g in groups):
        notes.append(f"{bad:.1f} s that are marked as bad stay as they are")
    for stream in {id(group.stream): group.stream for group in groups}.values():
        if names := [recording.channels[stream.indices[row]].name for row in stream.ignored_by_row]:
            notes.append(f"parts of {_listed(names)} that are marked as bad stay as they are")
    if recording.states_filters and recording.changes.filtered:
        notes.append("what its header says of filters is now stale")
    return notes


def duration(groups: Sequence[Group]) -> float:
    """Return the seconds of all of a recording's items together."""
    return max(g.stream.items * g.stream.samples / g.stream.sfreq for g in groups)


def preview(
    recording: FileRecording, groups: Sequence[Group], settings: Settings
) -> dict[str, Any]:
    """Return the fields of a `Result` that say what would be done."""
    parts, skipped = [], _skipped(recording, groups)
    for group in groups:
        settings.method.check_rate(group.stream.sfreq)
        how = "together" if group_channels(settings.method, *group[1:]).together else "one by one"
        parts.append(f"{_listed(group.names, 64)} at {group.stream.sfreq:g} Hz, {how}")
    if skipped:
        parts.append("left out: " + _listed([f"{name} ({why})" for name, why in skipped], 64))
    return {
        "message": "; ".join([*parts, *recording.notes]),
        "duration": duration(groups),
        "channels_cleaned": sum(len(group.picks) for group in groups),
        "channels_skipped": len(skipped),
    }


def describe(recording: FileRecording, outcome: Outcome) -> dict[str, Any]:
    """Return the fields of a `Record` that tell what was found and removed."""
    totals, groups = outcome.totals, [run.group for run in outcome.runs]
    together, alone = (
        [
            recording.channels[run.group.stream.indices[row]].name
            for run in outcome.runs
            for row in getattr(run.engine.grouping, how)
        ]
        for how in ("together", "alone")
    )
    names = np.array(
        [recording.channels[g.stream.indices[r]].name for g in groups for r in g.picks], object
    )
    before, after = np.concatenate([each.variances() for each in totals], axis=1)
    events = _merged([event for each in totals for event in each.events()])
    notes = _notes(recording, groups)
    if (
        not recording.named
        and len(alone) > 1
        and outcome.runs[0].method.together(recording.channels)
        and not isinstance(outcome.runs[0].method, NoMethod)
    ):
        notes.append("its rows have no names, so they were cleaned one by one; --names joins them")
    if recording.clipped:
        notes.append(f"{recording.clipped} cleaned samples were clipped to the file's range")
    first_maps = [found for found in outcome.maps if found.onset == outcome.maps[0].onset]
    return {
        "backend": outcome.runs[0].backend.name,
        "duration": duration(groups),
        "unit": recording.unit,
        "cleaned_together": together,
        "cleaned_alone": alone,
        "skipped": _skipped(recording, groups),
        "flat": names[np.concatenate([each.flat() for each in totals])].tolist(),
        "saturated": names[np.concatenate([each.saturated() for each in totals])].tolist(),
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
        "findings": with_louder(outcome.findings, names.tolist(), before, after),
        "mains": recording.changes.filtering.mains,
        "repaired": [recording.channels[index].name for index in recording.changes.repaired],
        "quality": outcome.quality,
        "corpus": recording.entry if isinstance(recording, Packer) else None,
    }
