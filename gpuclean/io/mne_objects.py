"""Makes MNE's Raw and Epochs of new samples. Call these within `quiet_mne`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.io import timeline
from gpuclean.io.bad_spans import BadSpan, newly_found
from gpuclean.io.mne_info import baseline_shift, is_epochs
from gpuclean.io.recording import Mark


def info_at_rate(info: Any, sfreq: float) -> Any:
    """Return a copy of a measurement's info, for data at this rate in hertz."""
    changed = info.copy()
    lowpass = min(info["lowpass"] or sfreq / 2, sfreq / 2)
    dict.update(changed, sfreq=sfreq, lowpass=lowpass)  # Info lets only MNE itself set these.
    return changed


def _set_annotations(raw: Any, annotations: Any, first_time: float) -> None:
    """Give a Raw annotations whose onsets put its first sample at `first_time` seconds."""
    shifted = annotations.copy()
    shifted.onset -= first_time
    if shifted.orig_time is not None:  # Without a date, MNE counts from the first sample.
        shifted.onset += raw.first_time
    raw.set_annotations(shifted)


def annotate(raw: Any, marks: Sequence[Mark]) -> None:
    """Add marks to a Raw's annotations."""
    annotations = raw.annotations.copy()
    annotations.append(
        [mark.onset + raw.first_time for mark in marks],
        [mark.duration for mark in marks],
        [mark.text for mark in marks],
        [[name for name in mark.channels if name in raw.ch_names] for mark in marks],
    )
    _set_annotations(raw, annotations, raw.first_time)


def _annotate_epochs(epochs: Any, spans: Sequence[BadSpan]) -> None:
    import mne

    samples = epochs.events[:, 0]
    if (np.diff(samples) <= 1).any():  # Such events only number the epochs, and tell no time.
        return
    starts = samples / getattr(epochs, "_raw_sfreq", epochs.info["sfreq"]) + epochs.tmin
    annotations = mne.Annotations([], [], []) if epochs.annotations is None else epochs.annotations
    annotations = annotations.copy().append(
        [starts[span.item] + span.onset for span in spans],
        [span.duration for span in spans],
        [span.description for span in spans],
    )
    epochs.set_annotations(annotations)


def add_bad_spans(data: Any, spans: Sequence[BadSpan]) -> None:
    """Add annotations to a Raw or Epochs for the spans that it does not yet mark."""
    spans = newly_found(spans)
    if spans and is_epochs(data):
        _annotate_epochs(data, spans)
    elif spans:
        annotate(data, [Mark(span.onset, span.duration, span.description) for span in spans])


def raw_like(template: Any, values: NDArray[Any], info: Any) -> Any:
    """Return a Raw of ``(channels, samples)``, whose annotations lie where the template's do."""
    import mne

    first_sample = round(template.first_samp * info["sfreq"] / template.info["sfreq"])
    raw = mne.io.RawArray(values, info, first_sample)
    raw.buffer_size_sec = template.buffer_size_sec
    annotations = template.annotations.copy()
    if info["sfreq"] < template.info["sfreq"]:  # The last sample may now be a little earlier.
        last_time = template.first_time + (raw.n_times - 1) / info["sfreq"]
        annotations.onset = annotations.onset.clip(max=last_time)
    _set_annotations(raw, annotations, template.first_time)
    return raw


def _epochs_like(template: Any, values: NDArray[Any], info: Any) -> Any:
    """Return Epochs whose first sample has the template's time, and whose events are its own."""
    import mne

    # MNE keeps the events of resampled epochs at the rate of the recording that they came from.
    epochs = mne.EpochsArray(
        values,
        info,
        template.events,
        template.tmin,
        template.event_id,
        proj=False,
        on_missing="ignore",
        metadata=template.metadata,
        selection=template.selection,
        drop_log=template.drop_log,
        raw_sfreq=getattr(template, "_raw_sfreq", template.info["sfreq"]),
    )
    epochs.shift_time(template.tmin, relative=False)
    if template.baseline is not None:
        # Each channel's mean over the baseline stays what it was, which is nearly always zero.
        epochs.baseline = template.baseline
        shift = baseline_shift(template, template.get_data(copy=False))
        shift -= baseline_shift(epochs, values)
        is_trigger = np.equal(epochs.get_channel_types(), "stim")
        epochs.get_data(copy=False)[:, ~is_trigger] += shift[:, ~is_trigger]
    if template.annotations is not None:
        epochs.set_annotations(template.annotations)
    return epochs


def at_new_rate(template: Any, values: NDArray[Any], sfreq: float) -> Any:
    """Return a Raw or Epochs like the template, of ``(..., channels, samples)`` at this rate."""
    info = info_at_rate(template.info, sfreq)
    if is_epochs(template):
        return _epochs_like(template, values, info)
    return raw_like(template, values.reshape(values.shape[-2:]), info)


def raw_of(values: NDArray[Any], info: Any, marks: Sequence[Mark]) -> Any:
    """Return a Raw of ``(channels, samples)`` with these marks."""
    import mne

    raw = mne.io.RawArray(values, info)
    annotations = []
    for mark in marks:
        if mark.onset <= raw.duration:
            annotations.append(mark._replace(onset=min(mark.onset, raw.times[-1])))
        if timeline.is_break(mark.text) and mark.onset > 0:  # MNE's filters stop only at these.
            annotations.append(Mark(min(mark.onset, raw.times[-1]), 0.0, "EDGE boundary"))
    annotate(raw, annotations)
    return raw


def epochs_of(values: NDArray[Any], info: Any, marks: Sequence[Mark]) -> Any:
    """Return Epochs of ``(items, channels, samples)``, which lie end to end in the marks' time."""
    import mne

    items, _, samples = values.shape
    events = np.column_stack(
        [np.arange(items) * samples, np.zeros(items, int), np.ones(items, int)]
    )
    epochs = mne.EpochsArray(values, info, events)
    annotations = mne.Annotations(
        [mark.onset for mark in marks],
        [mark.duration for mark in marks],
        [mark.text for mark in marks],
    )
    return epochs.set_annotations(annotations)
