"""What is known of devices whose exports name no columns. It is data, and adds no branch."""

import re
from pathlib import Path
from typing import NamedTuple

from gpuclean.io.text.encoding import read_text


class Device(NamedTuple):
    """An export, known by a pattern in its file's name or first lines, and by its width.

    Attributes
    ----------
    eeg : dict
        For each number of columns, those that hold EEG.
    labels : (str, str) or None
        The ending of a file beside it, and the pattern of each label there.
    """

    name: str
    sign: str
    eeg: dict[int, range]
    labels: tuple[str, str] | None = None


DEVICES = (
    Device(
        "OpenBCI",
        r"%OpenBCI Raw EEG Data",
        {10: range(1, 5)}
        | dict.fromkeys((12, 13, 14), range(1, 9))
        | dict.fromkeys((20, 21, 22), range(1, 17)),
    ),
    Device("BrainFlow", r"BrainFlow", {15: range(1, 5), 24: range(1, 9), 32: range(1, 17)}),
    Device(
        "Enobio",
        r"\.easy$",
        {count + more: range(count) for count in (8, 20, 32) for more in (2, 3, 5, 6)},
        (".info", r"Channel \d+: *(\S+)"),
    ),
)


def known_columns(path: Path, above: list[str], width: int) -> dict[int, str] | None:
    """Return the EEG columns of a known export, with any labels that it gives them."""
    heading = "\n".join([path.name, *above[:9]])
    for device in DEVICES:
        if width in device.eeg and re.search(device.sign, heading, re.IGNORECASE | re.MULTILINE):
            columns = device.eeg[width]
            labels = []
            if device.labels:
                suffix, pattern = device.labels
                if path.with_suffix(suffix).is_file():
                    labels = re.findall(pattern, read_text(path.with_suffix(suffix)))
            return dict(
                zip(columns, labels if len(labels) == len(columns) else [""] * width, strict=False)
            )
    return None
