"""Which format a new file has."""

import os
from pathlib import Path

from gpuclean.io.bids_files import DESCRIPTION, modality
from gpuclean.io.formats import ending
from gpuclean.support.names import with_ending

_DEEPEST_BIDS_FILE = 4  # Folders below the root: subject, session and modality.


def converted_name(path: Path) -> str:
    """Return the name of a new file: BrainVision in a BIDS data set, which has no FIF for EEG."""
    stem = path.name[: len(path.name) - len(ending(path))]
    roots = path.parents[:_DEEPEST_BIDS_FILE]
    # Unlike `Path.exists`, this never raises.
    in_data_set = any(os.path.exists(root / DESCRIPTION) for root in roots)  # noqa: PTH110
    if modality(path) == "eeg" and in_data_set:
        return f"{stem}.vhdr"
    return path.name if ending(path).startswith(".fif") else with_ending(stem, "_raw.fif")
