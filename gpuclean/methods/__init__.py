"""The cleaning methods: frozen dataclasses, with parameters in seconds and hertz."""

from gpuclean.methods.adaptive import Adaptive
from gpuclean.methods.base import Method
from gpuclean.methods.cycle_spin import CycleSpin
from gpuclean.methods.dwt import DWT
from gpuclean.methods.ica import ICA, Components
from gpuclean.methods.settings import METHODS, configure, from_dict, load, resolve, save, to_dict
from gpuclean.methods.stockwell import Stockwell
from gpuclean.methods.swt_tuned import SWTTuned
from gpuclean.methods.swt_zones import SWTZones

__all__ = [
    "DWT",
    "ICA",
    "METHODS",
    "Adaptive",
    "Components",
    "CycleSpin",
    "Method",
    "SWTTuned",
    "SWTZones",
    "Stockwell",
    "configure",
    "from_dict",
    "load",
    "resolve",
    "save",
    "to_dict",
]
