"""Opens a file, and decides what its channels are. Every command uses it."""

import importlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

from gpuclean.io import bids_tables, evidence, limits
from gpuclean.io.formats import FORMATS, format_of
from gpuclean.io.recording import FileRecording, FormatError, NotARecordingError
from gpuclean.montage.labels import interpret_all


def read_file(path: Path, sfreq: float | None) -> FileRecording:
    """Return a recording just as its format describes it."""
    kind = format_of(path)
    if kind is None:
        known = " ".join(end for end in sorted(FORMATS) if not end.endswith(".gz"))
        raise FormatError(f"unknown format {path.suffix!r}; known are {known}")
    if path.is_symlink() and not path.exists():
        raise FormatError(f"it is a link to {path.readlink()}, which is not there")
    if path.exists() and not (path.is_file() or path.is_dir()):  # Reading might wait for ever.
        raise NotARecordingError("it is a pipe, a socket or a device")
    if path.stat().st_size == 0 and not path.is_dir():
        raise (NotARecordingError if kind.module.startswith("text") else FormatError)(
            "the file is empty"
        )
    module = importlib.import_module(f"gpuclean.io.{kind.module}")
    recording = cast(FileRecording, module.open_file(path, sfreq))
    for stream in recording.streams:
        limits.check_rate(stream.sfreq)
        limits.check_channels(len(stream.indices))
    return recording


def _relabel(recording: FileRecording, names: Sequence[str]) -> None:
    """Give the names to all channels, or else to those that are EEG."""
    channels = recording.channels
    targets = list(range(len(channels)))
    if len(names) != len(channels):
        targets = [n for n, c in enumerate(evidence.vetted(recording)) if c.kind == "eeg"]
        if len(names) != len(targets):
            raise FormatError(
                f"--names has {len(names)} names, but the file has {len(channels)} channels, "
                f"of which {len(targets)} are EEG"
            )
    recording.channels = evidence.vetted(recording) if len(names) != len(channels) else channels
    for index, new in zip(targets, interpret_all(names), strict=True):
        old = channels[index]
        kind = old.kind if old.typed and old.kind != "eeg" else new.kind
        recording.channels[index] = replace(new, kind=kind, bad=old.bad, typed=True)
    recording.named = recording.labelled = True


def open_recording(
    path: Path, sfreq: float | None = None, names: Sequence[str] | None = None
) -> FileRecording:
    """Open a recording.

    Parameters
    ----------
    sfreq : float, optional
        In hertz, for a file that does not state its rate.
    names : sequence of str, optional
        Labels for all of its channels, or for its EEG channels, in place of any that it has.
    """
    recording = read_file(path, sfreq)
    bids_tables.apply_tables(recording)
    if names:
        _relabel(recording, names)
    recording.channels = evidence.vetted(recording)
    if not all(stream.sfreq for stream in recording.streams):
        if cause := evidence.no_recording(recording):
            raise NotARecordingError(cause)
        raise recording.no_rate
    return recording
