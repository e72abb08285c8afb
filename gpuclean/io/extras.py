"""Turns a missing reader into advice."""

import contextlib
import re
from collections.abc import Iterator

from gpuclean.io.recording import FormatError

_PACKAGES = re.compile("antio|curryreader|defusedxml|h5py|mffpy|pymatreader")


@contextlib.contextmanager
def needing_extra() -> Iterator[None]:
    """Name the extra to install, if the block fails for want of one of its packages."""
    try:
        yield
    except (ImportError, RuntimeError, NotImplementedError) as error:  # MNE raises each of these.
        if not (found := _PACKAGES.search(str(error))) and "v7.3" not in str(error):
            raise
        raise FormatError(
            f"this format needs {found[0] if found else 'pymatreader'}: "
            "pip install 'gpuclean[formats]'"
        ) from None
