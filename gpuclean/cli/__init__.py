"""The command line: parse, call, print."""

import gc
import signal
import sys


def main() -> None:
    """Run the ``gpuclean`` command."""
    # Imports make many objects and little garbage, so collecting less starts much sooner.
    gc.set_threshold(200_000)
    # A job scheduler's request to stop gets the same tidy exit as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    from gpuclean.cli.app import app
    from gpuclean.cli.options import gather_lists

    # On Windows, Typer expands wildcards only in arguments that it reads itself.
    sys.argv[1:] = gather_lists(sys.argv[1:])
    try:
        app(prog_name="gpuclean")
    finally:
        gc.freeze()  # Spares the interpreter a last collection as it exits.
