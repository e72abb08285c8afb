"""The cleaning methods: frozen dataclasses, with parameters in seconds and hertz."""

from gpuclean.methods.base import Method
from gpuclean.methods.stockwell import Stockwell

METHODS = {"stockwell": Stockwell}


def resolve(method):
    return METHODS[method]() if isinstance(method, str) else method
