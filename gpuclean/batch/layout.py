"""Where things go in an output folder."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from gpuclean.support import names

RECORDS = "gpuclean-records"
REPORT = "gpuclean-report"
SUMMARY = "gpuclean-summary.csv"
OTHERS = "gpuclean-other-files.csv"
METHODS = "gpuclean-methods.txt"
STAGING = ".gpuclean-partial"
OWN_NAMES = (RECORDS, REPORT, SUMMARY, OTHERS, METHODS)


def with_ending(name: PurePosixPath, ending: str) -> PurePosixPath:
    """Return a path whose last part has an ending added."""
    return name.with_name(names.with_ending(name.name, ending))


@dataclass(frozen=True)
class Place:
    """One recording's input, and its name under the output folder `root`."""

    source: Path
    root: Path
    name: PurePosixPath

    @property
    def target(self) -> Path:
        """The cleaned file."""
        return self.root / self.name

    @property
    def record(self) -> Path:
        """The record of what was done."""
        return self.root / RECORDS / with_ending(self.name, ".json")

    @property
    def page(self) -> Path:
        """The report's page."""
        return self.root / REPORT / with_ending(self.name, ".html")

    @property
    def staging(self) -> Path:
        """The folder in which attempts write, until they are complete."""
        return self.root / STAGING / hashlib.sha256(os.fsencode(self.name)).hexdigest()[:24]
