import dataclasses
import json

import pytest

from gpuclean import methods
from tests.helpers import ROOT


@pytest.mark.parametrize("name", methods.METHODS)
def test_round_trip(name, tmp_path):
    method = methods.resolve(name)
    methods.save(method, tmp_path / "settings.json")
    assert methods.load(tmp_path / "settings.json") == method
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(method, dataclasses.fields(method)[0].name, 1)


def test_version_1_still_opens():
    stored = json.loads((ROOT / "tests/stored/methods-v1.json").read_text())
    assert [methods.from_dict(one) for one in stored] == [
        methods.Adaptive(0.5, False, False),
        methods.Stockwell(0.7, (1, 12), 1.5, 2),
        methods.DWT("db4", 6, 8, 0.2, "std", 1),
        methods.SWTZones("db4", 6, 8, 0, 1.2, 2),
        methods.SWTTuned("db2", 2, 4, (0.1, 0.2, 0.3), "soft"),
        methods.CycleSpin("db4", 4, 8, "hard", 2, True),
        methods.ICA("radical", (0, 2), 0.5, 10, 2, 7),
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_as_windows_saves_it(encoding, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps(methods.to_dict("dwt")), encoding=encoding)
    assert methods.load(tmp_path / "s.json") == methods.DWT()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "upgrade"),
        ({"method": "asr"}, "one of"),
        ({"settings": {"factr": 1}}, "'factor'"),
        ({"settings": {"factor": 7}}, "from 0 to 1"),
        ({"format": "x"}, "not of the right kind"),
    ],
)
def test_bad_files_name_the_cause(change, cause, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps(methods.to_dict("stockwell") | change))
    with pytest.raises(ValueError, match=cause):
        methods.load(tmp_path / "s.json")
