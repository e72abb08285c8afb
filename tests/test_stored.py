"""A sample of each version of each stored format, as the release that wrote it left it."""

import json
import pickle

import numpy as np
import pytest

import gpuclean
from gpuclean import methods
from gpuclean.batch import clean_files, load_record, sidecars
from tests.helpers import ROOT, assert_close, write_edf

STORED = ROOT / "tests/stored"


def test_layers_version_1(eeg):
    torch = pytest.importorskip("torch")
    layers = pickle.loads((STORED / "layers-v1.pickle").read_bytes())
    print(layers)
