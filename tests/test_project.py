"""The manual, the wheel and the direction of imports."""

import ast
import importlib
import importlib.util
import os
import re
import shlex
import subprocess
import sys
import types
import zipfile

import pytest
from typer.main import get_command

from gpuclean.cli.app import app
from tests.helpers import ROOT, run

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "__main__ cli nn",
    "benchmarking",
    "batch live",
    "report",
    "plot",
    "pipeline",
    "steps",
    "findings assessment",
    "io methods corpus",
    "preprocess",
    "dsp",
    "transforms metrics simulate",
    "backends",
    "montage",
    "support",
]


def examples(page):
    blocks = re.findall(
        r"(<!-- not run -->\n)?```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL
    )
    return [(language, code) for skipped, language, code in blocks if not skipped]


@pytest.fixture
def stand_ins(monkeypatch):
    """The calling conventions of braindecode and torcheeg."""

    class Preprocessor:
        def __init__(self, fn, *, apply_on_array):
            assert not apply_on_array
            self.apply = fn

    class Lambda:
        def __init__(self, lambd, targets):
            self.function, self.targets = lambd, targets

        def __call__(self, **parts):
            return {
                key: self.function(part) if key in self.targets else part
                for key, part in parts.items()
            }

    for package, module, member in (
        ("braindecode", "preprocessing", Preprocessor),
        ("torcheeg", "transforms", Lambda),
    ):
        if not importlib.util.find_spec(package):
            inner = types.SimpleNamespace(**{member.__name__: member})
            monkeypatch.setitem(sys.modules, package, types.SimpleNamespace(**{module: inner}))
            monkeypatch.setitem(sys.modules, f"{package}.{module}", inner)


@pytest.mark.usefixtures("stand_ins")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page, "exec"), names)
            continue
        for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
            done = run(*arguments)
            assert (program, done.returncode) == ("gpuclean", 0), done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.replace(" ", "-")) for h in headings]


def test_the_reference_lists_every_public_name_and_option():
    text = (ROOT / "docs/reference.md").read_text()
    for module, listed in re.findall(r"^\| `(gpuclean[.\w]*)` \| (.*)", text, re.MULTILINE):
        public = set(importlib.import_module(module).__all__) - {"__version__", "methods"}
        assert set(re.findall(r"`(\w+)`", listed)) == public
    commands = get_command(app).commands.values()
    flags = {
        flag for command in commands for p in command.params for flag in p.opts if flag[:2] == "--"
    }
    assert flags - set(re.findall(r"--[\w-]+", text)) == {"--output"}


def imports(path):
    """Yield each imported module, and each name that is taken from one, with dots between."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (start + alias.name for alias in node.names)


def test_imports_point_down_and_never_at_the_root():
    level = {name: index for index, layer in enumerate(LAYERS) for name in layer.split()}
    for path in set((ROOT / "gpuclean").rglob("*.py")) - {ROOT / "gpuclean/__init__.py"}:
        own = path.relative_to(ROOT / "gpuclean").parts[0].removesuffix(".py")
        assert "from gpuclean import" not in path.read_text(), path
        for name in imports(path):
            if name.split(".")[0] == "gpuclean":
                assert level[name.split(".")[1]] >= level[own], f"{path} imports {name}"


def test_no_private_name_of_another_library_is_used():
    for path in (ROOT / "gpuclean").rglob("*.py"):
        foreign = {
            name for name in imports(path) if not name.startswith(("gpuclean", "__future__"))
        }
        assert not [name for name in foreign if re.search(r"\._[^_]", name)], path
        roots = "|".join({"np", *(name.split(".")[0] for name in foreign)})
        # `os._exit` is public, despite its name.
        assert {"os._exit"} >= set(
            re.findall(rf"(?<![\w.])(?:{roots})(?:\.\w+)*\._[^_]\w*", path.read_text())
        ), path


def test_the_wheel_works_outside_the_checkout_and_without_torch(tmp_path):
    builder = pytest.importorskip("hatchling.builders.wheel").WheelBuilder(str(ROOT))
    with zipfile.ZipFile(next(builder.build(directory=str(tmp_path)))) as wheel:
        assert {name.split("/")[0].split("-")[0] for name in wheel.namelist()} == {"gpuclean"}
        wheel.extractall(tmp_path / "site")
    code = """
import atexit, sys
sys.modules["numba"] = None
atexit.register(lambda: print("torch loaded:", "torch" in sys.modules))
from gpuclean.backends.cupy import sources
assert "site" in sources.__file__ and "block_join" in sources.STOCKWELL.code
from gpuclean.cli import main
sys.argv[1:] = ["demo"]
main()
"""
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, "torch loaded: False" in done.stdout) == (0, True), done.stderr
