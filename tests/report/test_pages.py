import html
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pytest

import gpuclean
from gpuclean import plot
from gpuclean.batch import clean_files
from tests.helpers import need, write_edf

NAME, LABEL = '<img src=x>#"%41 é.edf', r"<b>$\bad{$</b>"


@pytest.fixture(scope="module")
def report(tmp_path_factory, eeg):
    folder = tmp_path_factory.mktemp("report")
    flat = eeg.clean.copy()
    flat[3] = 0
    write_edf(folder / "in/sub" / NAME, eeg.data, 128, [LABEL, *eeg.ch_names[1:]])
    write_edf(folder / "in/flat.edf", flat, 128, eeg.ch_names)
    (folder / "in/broken.edf").write_text("<script>alert(1)</script>")
    clean_files(folder / "in", folder / "out")
    results = clean_files(folder / "in", folder / "out", report=True)  # Pages can come later.
    assert [result.status for result in results] == ["failed", "already done", "already done"]
    return folder / "out/gpuclean-report"


def test_the_index_sorts_and_flags(report):
    page = (report / "index.html").read_text()
    assert (
        page.index("broken.edf")
        < page.index("&lt;img src=x&gt;")
        < page.index("flat.edf")
        < page.index("flat channels")
    )
    assert "<script" not in page


def test_a_page_is_self_contained_and_keeps_labels_as_text(report):
    page = (report / "sub" / f"{NAME}.html").read_text()
    assert LABEL not in page
    assert LABEL in html.unescape(page)
    assert {target[:14] for target in re.findall(r'(?:src|href)="([^"]*)"', page)} == {
        "data:image/svg",
        "../index.html",
    }


def test_in_a_browser(report, tmp_path):
    browser = need(shutil.which("chromium") or shutil.which("google-chrome"), "Chromium")
    probe = tmp_path / "probe.html"
    # It opens the index, follows the first link, and reports what the browser made of the page.
    probe.write_text(f"""<iframe src="{(report / "index.html").as_uri()}" width=900></iframe>
<script>
const frame = document.querySelector("iframe");
frame.onload = () => {{
  const page = frame.contentDocument, images = [...page.images];
  if (!images.length) return page.querySelector("table a").click();
  const drawn = images.filter(image => image.naturalWidth > 200).length;
  const fits = page.documentElement.scrollWidth <= 900;
  const title = page.querySelector("h1").textContent;
  document.body.textContent = [title, images.length, drawn, fits].join("|");
}};</script>""")
    options = (
        "--headless --no-sandbox --disable-gpu --disable-background-networking "
        "--allow-file-access-from-files --virtual-time-budget=20000 --dump-dom"
    )
    command = [browser, *options.split(), f"--user-data-dir={tmp_path / 'profile'}", probe.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert f"sub/{NAME}|11|11|true" in html.unescape(shown)


def test_every_figure_draws_with_units_and_literal_labels(eeg, tmp_path):
    names, x = [LABEL, *eeg.ch_names[1:]], eeg.data.copy()
    x[1, 100:120] = np.nan
    parts = gpuclean.separate(x, 128.0, ch_names=names)
    pairs = (
        plot.traces,
        plot.mean_blink,
        plot.spectra,
        plot.stockwell_maps,
        plot.correlation_by_frequency,
        plot.cross_correlation,
    )
    figures = [draw(x, parts.cleaned, 128.0, ch_names=names) for draw in pairs]
    figures.append(plot.factor_sweep(x, 128.0, ch_names=names))
    for figure in figures:
        assert any(re.search(r"\((s|Hz)\)", axes.get_xlabel()) for axes in figure.axes)
    figures.append(plot.scalp_maps(parts.maps))
    for figure in figures:
        figure.savefig(tmp_path / "figure.png", dpi=30)  # The label is broken as mathematics.
    drawn = figures[0].axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(np.diff(drawn), np.diff(x[0, :1280]), atol=1e-9)
    plt.close("all")
