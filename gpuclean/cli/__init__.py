"""The command line: parse, call, print."""

import signal
import sys

from gpuclean.cli.commands import app
from gpuclean.cli.options import gather_picks


def main() -> None:
    """Run the ``gpuclean`` command."""
    # A job scheduler's request to stop gets the same tidy exit as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    app(gather_picks(sys.argv[1:]), prog_name="gpuclean")
