"""Lets pickles from earlier releases open, although their classes have since moved."""

import sys
import types

#: The module that a pickle may name, and the module that holds its classes now.
_MOVED = {
    "gpuclean.checks.events": "gpuclean.findings.events",
    "gpuclean.checks.findings": "gpuclean.findings.finding",
    "gpuclean.cleaning.results": "gpuclean.findings.scalp_map",
    "gpuclean.quality.results": "gpuclean.assessment.quality",
}


def register_former_names() -> None:
    """Make each former module name stand for the present module, which must be imported."""
    for former, present in _MOVED.items():
        package = former.rpartition(".")[0]
        sys.modules[package] = types.ModuleType(package)
        sys.modules[package].__path__ = []
        sys.modules[former] = sys.modules[present]
