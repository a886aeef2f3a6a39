"""A model's equations as text and LaTeX, and its diagram."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epicore as ec
from epicore._formulas.notation import as_latex, as_text
from epicore._formulas.parser import parse

BUILT_IN = [getattr(ec.models, name)() for name in ec.models.__all__]
BUILT_IN += [ec.models.DiabetesLifestyle(groups=2, alpha=[[0.1, 0.2], [0.3, 0.4]])]
SIR = ec.Compartmental(
    {"S": 990, "I": 10, "R": 0},
    {"beta": 0.5, "gamma_1": 0.2},
    flows={"infections": ("S", "I", "beta*S*I/N"), "got well": ("I", "R", "gamma_1*I")},
    derived={"N": "S+I+R"},
)


def test_text():
    assert SIR.equations() == (
        "dS/dt = -beta * S * I / N\n"
        "dI/dt = beta * S * I / N - gamma_1 * I\n"
        "dR/dt = gamma_1 * I\n"
        "N     = S + I + R"
    )
    assert "R(t + 1) = R + gamma_1 * I" in SIR.edit(discrete=True).equations()


def test_latex_in_a_notebook():
    line = r"\frac{dI}{dt} &= \frac{\beta \, S \, I}{N} - \gamma_{1} \, I"
    assert line in SIR.equations(latex=True)
    assert SIR._repr_latex_() == f"$${SIR.equations(latex=True)}$$"
    many = ec.Equations({f"x{i}": 0 for i in range(99)}, equations={f"x{i}": 1 for i in range(99)})
    assert many._repr_latex_() is None
    grouped = BUILT_IN[-1].equations(latex=True)
    assert r"D_{k} \, \left(\sum_{k'} \alpha_{k,k'} \, E_{k'}\right)" in grouped


@pytest.mark.parametrize("model", BUILT_IN, ids=repr)
def test_printed_equations_are_the_model(model):
    """Read back as `Equations`, the lines give the right-hand side of the kernel."""
    own = model.edit()
    rights = [line.partition(" = ") for line in own.equations().splitlines()]
    again = ec.Equations(
        own.x0,
        own.params,
        own.bounds,
        {state: right for state, (*_, right) in zip(own.states, rights, strict=False)},
        derived={left.strip(): right for left, _, right in rights[len(own.states) :]},
    )
    x, u = np.arange(1.0, len(own.states) + 1), np.linspace(0.1, 0.3, len(own.controls))
    assert_allclose(again.rhs(x, u), model.rhs(x, u), rtol=1e-12)


@pytest.mark.parametrize("model", BUILT_IN, ids=repr)
def test_latex_is_well_formed(model):
    mathtext = pytest.importorskip("matplotlib.mathtext").MathTextParser("path")
    for line in model.equations(latex=True).splitlines()[1:-1]:
        assert mathtext.parse(f"${line.replace('&', '').removesuffix(chr(92) * 2)}$").width > 0


@pytest.mark.parametrize(
    "text",
    [
        "a - (b - c)",
        "a / (b * c) * (a / b) / c",
        "-a ** 2 + (-a) ** 2 - -b",
        "a ** b ** c + (a ** b) ** c + a ** -b",
        "-(a + b) * -(c) + +a",
        "a + (-b + c) + (-c * a)",
        "max(a, b, 1e-7 * c) / sqrt(abs(a - b)) + 1e22 / 1e21",
    ],
)
def test_writing_keeps_the_value(text):
    names = {"a": 1.3, "b": 0.7, "c": 2.1, "sqrt": np.sqrt}
    written = as_text(parse(text, "test")).replace("^", "**")
    assert eval(written, dict(names)) == pytest.approx(eval(text, dict(names)), rel=1e-14)


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("2 * 3", r"2 \cdot 3"),
        ("2 * (1 / x)", r"2 \cdot \frac{1}{x}"),
        ("(a / b) ^ 2.5e-7", r"{\left(\frac{a}{b}\right)}^{2.5 \cdot 10^{-7}}"),
        (
            "exp(-t) - (R0 + I_mild_2)",
            r"\exp\left(-t\right) - \left(R_{0} + I_{\mathrm{mild},2}\right)",
        ),
        ("_x + y_ + _", r"\mathrm{\_x} + \mathrm{y\_} + \mathrm{\_}"),
    ],
)
def test_latex_of_a_formula(text, latex):
    assert as_latex(parse(text, "test"), {}) == latex


def texts_of(figure):
    return {text.get_text() for axes in figure.axes for text in axes.texts}


def test_diagrams(tmp_path):
    pytest.importorskip("matplotlib")
    assert texts_of(SIR.plot(tmp_path / "sir.png")) >= {"S", "I", "R", "beta S I/N", "gamma_1 I"}
    assert (tmp_path / "sir.png").read_bytes().startswith(b"\x89PNG")
    strains = ec.models.MultiStrain(phi=np.full(500, 1e-3), gamma_strain=0.1)
    assert texts_of(strains.plot()) >= {*"SDEICR", "alpha phi E"}
    spring = ec.Equations({"x": 1, "v": 0}, equations={"x": "v", "v": "F"}, derived={"F": "-x"})
    assert texts_of(spring.plot()) >= {"x", "v"}
    with pytest.raises(ec.InputError, match="limit of 60 states"):
        strains.edit().plot()
