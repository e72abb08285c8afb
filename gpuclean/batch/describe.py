"""Turns what was done to a recording, or would be, into the fields of its record or result."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from gpuclean.corpus.writer import CorpusWriter
from gpuclean.findings.checker import with_louder
from gpuclean.findings.events import Event, Events
from gpuclean.findings.scalp_map import ScalpMap
from gpuclean.io.bad_spans import BadSpans
from gpuclean.io.groups import Group
from gpuclean.io.recording import FileRecording
from gpuclean.methods.base import Method
from gpuclean.methods.grouping import Grouping, group_channels
from gpuclean.montage.channels import Channel
from gpuclean.pipeline.files import Outcome, Settings
from gpuclean.support.wording import listed

_MOST_MAPS = 3
_NAMES_IN_A_NOTE = 6
_NAMES_IN_A_PREVIEW = 64
_WHY_SKIPPED = {"eeg": "not picked", "eog": "EOG", "other": "not EEG"}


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


def _names(recording: FileRecording, group: Group, rows: Collection[int]) -> list[str]:
    return [recording.channels[group.stream.indices[row]].name for row in rows]


def _grouping(method: Method | None, group: Group) -> Grouping:
    if method is not None:
        return group_channels(method, group.channels, group.picks)
    return Grouping(group.picks, [], []) if group.channels else Grouping([], [], group.picks)


def _skipped(
    recording: FileRecording, groups: Sequence[Group], repaired: Collection[int] = ()
) -> list[Channel]:
    """Return the channels that are not cleaned."""
    cleaned = {group.stream.indices[row] for group in groups for row in group.picks}
    cleaned.update(repaired)
    return [channel for index, channel in enumerate(recording.channels) if index not in cleaned]


def _why_skipped(channel: Channel) -> str:
    if channel.bad:
        return "marked bad"
    reason = _WHY_SKIPPED[channel.kind]
    return f"{reason}: {channel.doubt}" if channel.doubt else reason


def _notes(recording: FileRecording, outcome: Outcome, method: Method | None) -> list[str]:
    groups = outcome.groups
    notes = [*dict.fromkeys(recording.notes), *outcome.writer.notes]
    doubted = [
        channel.name
        for channel in _skipped(recording, groups, outcome.changes.repaired)
        if channel.kind == "other" and channel.doubt and not channel.bad
    ]
    if doubted:
        names = listed(doubted, _NAMES_IN_A_NOTE)
        notes.append(f"left alone as probably not EEG: {names} (--picks overrides this)")
    heads = 1 + max(channel.head for channel in recording.channels)
    if heads > 1:
        notes.append(f"its electrodes repeat, so it is cleaned as {heads} heads")
    marked_seconds = max(
        sum(stop - start for start, stop in group.stream.ignored) / group.stream.sfreq
        for group in groups
    )
    if marked_seconds:
        notes.append(f"{marked_seconds:.1f} s that are marked as bad were not cleaned")
    for group in {id(group.stream): group for group in groups}.values():
        if marked := _names(recording, group, group.stream.ignored_by_row):
            names = listed(marked, _NAMES_IN_A_NOTE)
            notes.append(f"parts of {names} that are marked as bad were not cleaned")
    has_several_rows = sum(len(group.picks) for group in groups) > 1
    if not recording.named and has_several_rows and method and method.together(recording.channels):
        notes.append("its rows have no names, so they were cleaned one by one; --names joins them")
    if recording.clipped:
        notes.append(f"{recording.clipped} cleaned samples were clipped to the file's range")
    return notes


def duration(groups: Sequence[Group]) -> float:
    """Return the seconds of all of a recording's items together."""
    return max(group.stream.seconds for group in groups)


def preview(
    recording: FileRecording, groups: Sequence[Group], settings: Settings
) -> dict[str, Any]:
    """Return the fields of a `Result` that say what would be done."""
    parts = []
    for group in groups:
        how = "together" if _grouping(settings.chain.method, group).together else "one by one"
        names = listed(group.names, _NAMES_IN_A_PREVIEW)
        parts.append(f"{names} at {group.stream.sfreq:g} Hz, {how}")
    skipped = [f"{each.name} ({_why_skipped(each)})" for each in _skipped(recording, groups)]
    if skipped:
        parts.append(f"left out: {listed(skipped, _NAMES_IN_A_PREVIEW)}")
    return {
        "message": "; ".join([*parts, *recording.notes]),
        "duration": duration(groups),
        "channels_cleaned": sum(len(group.picks) for group in groups),
        "channels_skipped": len(skipped),
    }


def _stored_map(scalp_map: ScalpMap) -> dict[str, Any]:
    return {
        "onset": scalp_map.onset,
        "duration": scalp_map.duration,
        "channels": list(scalp_map.ch_names),
        "weights": _rounded(scalp_map.weights, 3),
    }


def describe(recording: FileRecording, outcome: Outcome, settings: Settings) -> dict[str, Any]:
    """Return the fields of a `Record` that tell what was found and removed."""
    method = settings.chain.method
    totals = outcome.totals
    picked = []
    together = []
    alone = []
    for group in outcome.groups:
        grouping = _grouping(method, group)
        picked += _names(recording, group, group.picks)
        together += _names(recording, group, grouping.together)
        alone += _names(recording, group, grouping.alone)
    names = np.array(picked, object)
    before, after = np.concatenate([each.variances() for each in totals], axis=1)
    shares = _rounded(_share_removed(before, after))
    events = _merged([event for each in totals for event in each.events()])
    first_maps = [each for each in outcome.maps if each.onset == outcome.maps[0].onset]
    skipped = _skipped(recording, outcome.groups, outcome.changes.repaired)
    bad_spans = outcome.changes.bad_spans
    return {
        "backend": outcome.backend,
        "duration": duration(outcome.groups),
        "unit": recording.unit,
        "cleaned_together": together,
        "cleaned_alone": alone,
        "skipped": [[channel.name, _why_skipped(channel)] for channel in skipped],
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
        "variance_removed_by_channel": [list(pair) for pair in zip(picked, shares, strict=True)],
        "scalp_maps": [_stored_map(each) for each in first_maps[:_MOST_MAPS]],
        "notes": _notes(recording, outcome, method),
        "findings": with_louder(outcome.findings, picked, before, after),
        "mains": outcome.changes.filtering.mains,
        "repaired": list(outcome.changes.repaired.values()),
        "quality": outcome.quality,
        "bad_spans": None if bad_spans is None else BadSpans(bad_spans),
        "skipped_steps": list(outcome.changes.skipped),
        "removals": {option: each.stored() for option, each in outcome.changes.removals.items()},
        "corpus": outcome.writer.entry if isinstance(outcome.writer, CorpusWriter) else None,
    }
