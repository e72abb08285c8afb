import edfio
import numpy as np

from gpuclean import simulate
from gpuclean.batch import clean_files, load_record


def test_a_marked_stretch_keeps_its_counts_though_the_result_just_outgrows_its_range(tmp_path):
    made = simulate.recording(60, 256.0)
    x = made.data.copy()
    x[0] = np.maximum(x[0], made.clean[0].min() + 5)
    blink = np.argmax(made.artifact[0, : 30 * 256])
    x[0, blink] = x[0].min() + made.artifact[0, blink] - 10  # Cleaning takes it out of range.
    named = zip(x, made.ch_names, strict=True)
    signals = [
        edfio.EdfSignal(row, 256, label=name, physical_dimension="uV") for row, name in named
    ]
    marks = [edfio.EdfAnnotation(40, 10, "BAD_talking")]
    edfio.Edf(signals, annotations=marks).write(tmp_path / "a.edf")
    (result,) = clean_files(tmp_path / "a.edf", tmp_path / "out")
    assert load_record(result.record).clipped_samples > 0
    for given, written in zip(signals, edfio.read_edf(result.output).signals, strict=True):
        np.testing.assert_array_equal(
            *(each.data[41 * 256 : 49 * 256] for each in (given, written))
        )
