"""Turns what other libraries raise on reading into errors that name the true cause."""

import contextlib
import errno
import re
from collections.abc import Iterator

from gpuclean.io.recording import FormatError

_PACKAGES = re.compile("antio|curryreader|defusedxml|h5py|mffpy|pymatreader")
#: What the system may lack, through no fault of the file that is being read.
_SHORTAGES = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EACCES)


@contextlib.contextmanager
def needing_extra() -> Iterator[None]:
    """Name the extra to install, if the block fails for want of one of its packages."""
    try:
        yield
    except (ImportError, RuntimeError, NotImplementedError) as error:  # MNE raises each of these.
        found = _PACKAGES.search(str(error))
        if not found and "v7.3" not in str(error):
            raise
        raise FormatError(
            f"this format needs {found[0] if found else 'pymatreader'}: "
            "pip install 'gpuclean[formats]'"
        ) from None


@contextlib.contextmanager
def blaming_the_file(cause: str) -> Iterator[None]:
    """Give this cause for whatever a reader raises, unless the system is at fault."""
    try:
        with needing_extra():
            yield
    except (FormatError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _SHORTAGES:
            raise
        raise FormatError(f"{cause} ({str(error) or 'a part is missing'})") from None
