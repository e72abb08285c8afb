"""A traced stage gives what NumPy gives, or is refused."""

import ast
import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuclean
from gpuclean.backends import selection
from gpuclean.backends.numba.backend import NumbaBackend
from gpuclean.backends.rowwise import rowwise
from tests.helpers import ROOT, hum, through

LENGTH = 21
UNARY = {
    "-a": lambda xp, a, x: -a,
    "~a": lambda xp, a, x: ~a,
    "abs": lambda xp, a, x: xp.abs(a),
    "sqrt": lambda xp, a, x: xp.sqrt(a),
    "exp": lambda xp, a, x: xp.exp(a),
    "log": lambda xp, a, x: xp.log(a),
    "a**2": lambda xp, a, x: a**2,
    "a*1": lambda xp, a, x: a * 1,
    "a/0": lambda xp, a, x: a / 0.0,
    "2-a": lambda xp, a, x: 2 - a,
    "a>=1": lambda xp, a, x: a >= 1,
    "a>0": lambda xp, a, x: a > 0,
    "clip": lambda xp, a, x: a.clip(-1, 2),
    "isfinite": lambda xp, a, x: xp.isfinite(a),
    "isnan": lambda xp, a, x: xp.isnan(a),
    "ones": lambda xp, a, x: xp.ones_like(a),
    "float": lambda xp, a, x: xp.astype(a, x.dtype),
    "int": lambda xp, a, x: xp.astype(a, int),
    "max": lambda xp, a, x: xp.max(a, axis=-1, keepdims=True),
    "max-": lambda xp, a, x: xp.max(-1 - abs(a), axis=-1, keepdims=True),
    "sum": lambda xp, a, x: xp.sum(a, axis=-1, keepdims=True),
    "cumulate": lambda xp, a, x: xp.cumulative_sum(a, axis=-1),
    "cumulate 1": lambda xp, a, x: xp.cumulative_sum(a, axis=1),
    "diff": lambda xp, a, x: xp.diff(a, axis=-1),
    "diff 1": lambda xp, a, x: xp.diff(a, axis=1),
    "reverse": lambda xp, a, x: a[..., ::-1],
    "every": lambda xp, a, x: a[..., 1::3],
    "rows": lambda xp, a, x: a[:, 1:3],
    "shape": lambda xp, a, x: a * a.shape[0],
}
OPERATORS = "add sub mul truediv and_ or_ gt ge lt le".split()
BINARY = {
    **{name: lambda xp, a, b, name=name: getattr(operator, name)(a, b) for name in OPERATORS},
    "maximum": lambda xp, a, b: xp.maximum(a, b),
    "minimum": lambda xp, a, b: xp.minimum(a, b),
    "clip to": lambda xp, a, b: a.clip(b),
    "where": lambda xp, a, b: xp.where(a, b, -3.0),
}
expressions = st.recursive(
    st.sampled_from("xy"),
    lambda inner: (
        st.tuples(st.sampled_from(list(UNARY)), inner)
        | st.tuples(st.sampled_from(list(BINARY)), inner, inner)
    ),
    max_leaves=4,
)


def awkward(seed):
    """Powers of two, whose arithmetic is exact, with ties, zeros, NaN and infinities."""
    rng = np.random.default_rng(seed)
    values = rng.choice([-4, -2, -1, -0.5, 0, 0.5, 1, 2], (2, 4, LENGTH))
    values[0, 0] = -abs(values[0, 0]) - 1
    values[1, [1, 2, 3], rng.integers(LENGTH, size=3)] = np.nan, np.inf, -np.inf
    return values


def evaluate(expression, xp, x, y):
    if isinstance(expression, str):
        return x if expression == "x" else y
    name, *operands = expression
    values = [evaluate(operand, xp, x, y) for operand in operands]
    return UNARY[name](xp, *values, x) if name in UNARY else BINARY[name](xp, *values)


def traced_and_plain(backend, expression):
    def stage(backend, x, y):
        return backend.xp.astype(evaluate(expression, backend.xp, x, y), x.dtype)

    x, y = awkward(0), awkward(1)
    try:
        traced = through(backend, rowwise(stage), x, y)
    except (TypeError, ValueError) as error:
        if "rowwise stage" in str(error) or "cannot be combined" in str(error):
            return None, None
        raise
    with np.errstate(all="ignore"):
        return traced, stage(selection.create("numpy"), x, y)


@pytest.fixture(params=["numba", "cupy"])
def tracer(request):
    if request.param == "cupy":
        request.getfixturevalue("cupy")
    return request.param


@settings(max_examples=300)
@given(expression=expressions)
def test_any_expression_gives_numpys_result_or_is_refused(tracer, expression):
    traced, plain = traced_and_plain(tracer, expression)
    if traced is not None:
        np.testing.assert_allclose(traced, plain, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    "expression",
    [
        *((name, "x") for name in ("max", "max-", "sqrt", "abs", "a>=1", "isnan", "reverse")),
        *((name, "x", "y") for name in ("ge", "le", "maximum", "minimum")),
    ],
    ids=str,
)
def test_these_are_followed(tracer, expression):
    traced, plain = traced_and_plain(tracer, expression)
    np.testing.assert_array_equal(traced, plain)
    assert traced is not None


@pytest.mark.parametrize(
    "expression",
    [
        *((name, "x") for name in ("rows", "cumulate 1", "diff 1", "int", "shape", "~a")),
        ("add", ("a>0", "x"), ("a>0", "y")),
        ("where", "x", "y"),
    ],
    ids=str,
)
def test_these_are_refused(expression):
    assert traced_and_plain("numba", expression) == (None, None)


def stages_in_the_package():
    for path in (ROOT / "gpuclean").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if "rowwise" in map(ast.unparse, getattr(node, "decorator_list", ())):
                yield f"{module}.{node.name}"


def test_each_stage_agrees_with_its_plain_form(monkeypatch):
    run_traced = NumbaBackend.run_rowwise
    plain_backend = selection.create("numpy")
    compared = set()

    def both(backend, stage, arguments):
        traced = run_traced(backend, stage, arguments)
        with np.errstate(all="ignore"):
            plain = stage(plain_backend, *arguments)
        pairs = zip(traced, plain, strict=True) if isinstance(plain, tuple) else [(traced, plain)]
        for ours, expected in pairs:
            expected = np.broadcast_to(expected, ours.shape)
            tolerance = 1e-6 * abs(expected[np.isfinite(expected)]).max(initial=0) + 1e-12
            np.testing.assert_allclose(ours, expected, atol=tolerance, err_msg=stage.__name__)
            compared.add(f"{stage.__module__}.{stage.__name__}")
        return traced

    monkeypatch.setattr(NumbaBackend, "run_rowwise", both)
    made = gpuclean.simulate.recording(40, 256.0, seed=2)
    whole = made.data + hum(made.data.shape, 256.0)
    whole[0, 3000:] += 900 * np.exp(-np.arange(whole.shape[1] - 3000) / 50)  # A pop.
    gapped = whole.copy()
    gapped[2:4, 5000:5300] = np.nan
    gapped[6, 7000:8000] = 0
    named = {"ch_names": made.ch_names, "backend": "numba"}
    steps = {"mains": 50, "highpass": 1, "lowpass": 60, "repair": ["Pz"], "reference": "average"}
    gpuclean.clean(whole, 256.0, backend="numba")
    gpuclean.clean(whole, 256.0, **named, **steps)
    gpuclean.clean(whole, 256.0, **named, method=gpuclean.methods.ICA("fastica", max_components=4))
    gpuclean.clean(whole, 1024.0, **named, lowpass=40)  # It works at a lower rate.
    gpuclean.Cleaner(256.0, **named).fit(whole).transform(whole)
    gpuclean.assess(gapped, 256.0, ch_names=made.ch_names)
    # A device takes no shortcut for signals without gaps, and so it uses the remaining stages.
    monkeypatch.setattr(NumbaBackend, "is_host", False)
    gpuclean.clean(gapped[None], 256.0, **named, **steps)
    assert set(stages_in_the_package()) - compared == set()
