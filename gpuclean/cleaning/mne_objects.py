"""Cleans MNE's Raw and Epochs."""

from dataclasses import replace
from typing import Any

import mne

from gpuclean.cleaning.arrays import Request, split_array
from gpuclean.cleaning.results import Separation
from gpuclean.io.mne_info import channels_of, stretches_of


def _expand_types(picks: Any, info: Any) -> Any:
    """Replace channel types that only MNE knows, such as "ecg", by their good channels."""
    if not isinstance(picks, str | list | tuple):
        return picks
    kinds, expanded = info.get_channel_types(), []
    for item in [picks] if isinstance(picks, str) else picks:
        if item in kinds and item not in ("eeg", *info.ch_names):
            typed = zip(info.ch_names, kinds, strict=True)
            expanded += [name for name, kind in typed if kind == item and name not in info["bads"]]
        else:
            expanded.append(item)
    return expanded


def split_mne(given: Any, sfreq: float | None, ch_names: Any, request: Request) -> Separation[Any]:
    """Clean a copy of a Raw or Epochs, which need not be preloaded."""
    if not isinstance(given, mne.io.BaseRaw | mne.BaseEpochs):
        raise TypeError(f"data must be an array, or MNE Raw or Epochs, got {type(given).__name__}")
    info = given.info
    if sfreq is not None and sfreq != info["sfreq"]:
        raise ValueError(f"sfreq={sfreq}, but the data is at {info['sfreq']:g} Hz; leave sfreq out")
    if ch_names is not None and list(ch_names) != info.ch_names:
        raise ValueError(f"ch_names={ch_names} differs from the data's own; leave ch_names out")
    with mne.use_log_level("warning"):
        cleaned = given.copy().load_data()
    stretches = stretches_of(cleaned) if isinstance(cleaned, mne.io.BaseRaw) else None
    request = request._replace(picks=_expand_types(request.picks, info))
    parts = split_array(cleaned._data, float(info["sfreq"]), channels_of(info), request, stretches)
    cleaned._data, artifact = parts.cleaned, None
    if request.keep_artifact:
        artifact = cleaned.copy()
        artifact._data = parts.artifact
    return replace(parts, cleaned=cleaned, artifact=artifact)
