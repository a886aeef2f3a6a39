"""A model's equations as text and LaTeX, and its diagram."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epicore as ec
from epicore._formulas.notation import Indices, as_latex, as_text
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
    assert as_latex(parse(text, "test"), Indices({}, {}, lambda name: ())) == latex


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


MOVES = np.array([[0.0, 0.2], [0.5, 0.0]])
GROUPED = ec.Compartmental(
    groups={"place": ["a, b", "$5_%"], "age": ["0-4", "5-9", "10+"], "stage": 2},
    x0={"S[place, age]": 9, "E[age, stage]": 1, "D": 0},
    params={"M[place, place]": MOVES, "C[age, age]": 1, "g": 0.1},
    derived={"Q[age, age]": "C @ C", "z": "S['a, b', age + 1] / sum(S, age)"},
    flows={
        "infections": ("S", "E[stage=0]", "g * S"),
        "S-S": ("S", "S[age + 1]", "2 * S"),
        "trips": ("S", "S", "M @ S"),
        "deaths": ("E[stage=-1]", "D", "g"),
    },
    infected=["E[stage=1]"],
)


def test_text_with_groups():
    lines = [" ".join(line.split()) for line in GROUPED.equations().splitlines()]
    assert lines[:7] == [
        'dS[place, age]/dt = "S-S"[age - 1] + M @ S - g * S - "S-S" - colsum(M) * S',
        "dE[age, stage]/dt = (stage == 0) * sum(g * S, place) - (stage == 1) * g",
        "dD/dt = sum(deaths)",
        "Q[age, age] = C @ C",
        "z[place, age] = S['a, b', age + 1] / sum(S, age)",
        "\"S-S\"[place, age] = (age <= '5-9') * (2 * S)",
        "deaths[age] = g",
    ]
    # Those lines, in NumPy.
    S = np.arange(1.0, 7).reshape(2, 3)
    aged = [1, 1, 0] * (2 * S)
    dS = np.pad(aged, [(0, 0), (1, 0)])[:, :-1] + MOVES @ S - 0.1 * S - aged
    dS -= MOVES.sum(axis=0)[:, None] * S
    dE = np.outer(0.1 * S.sum(axis=0), [1, 0]) - [0, 0.1]
    assert_allclose(GROUPED.rhs({"S": S}), [*dS.flat, *dE.flat, 0.3])


def test_latex_with_groups():
    latex = GROUPED.equations(latex=True)
    for part in (
        r"\text{S-S}_{p,a-1} + \sum_{p'} M_{p,p'} \, S_{p',a}",
        r"- \left(\sum_{p'} M_{p',p}\right) \, S_{p,a}",
        r"\frac{dE_{a,s}}{dt} &= \left[s = 0\right] \, \left(\sum_{p} g \, S_{p,a}\right)",
        r"Q_{a,a'} &= \sum_{a''} C_{a,a''} \, C_{a'',a'}",
        r"\frac{S_{\text{a, b},a+1}}{\sum_{a'} S_{p,a'}}",
        r"p &\in \{\text{a, b}, \$\text{5}\_\%\}",
    ):
        assert part in latex
    assert "k" not in ec.models.DiabetesLifestyle(groups=1).equations(latex=True)


def test_every_axis_has_an_index_that_is_no_name():
    axes = [f"k{i}" for i in range(6)]
    x0 = {f"x[{', '.join(axes)}]": 1}
    model = ec.Equations(x0, {"k": 1}, equations={"x": "k"}, groups=dict.fromkeys(axes, 2))
    assert r"\frac{dx_{m,n,p,q,i,j}}{dt} &= k" in model.equations(latex=True)


def test_a_diagram_with_groups():
    pytest.importorskip("matplotlib")
    labels = {"g S\nto stage 0", "2 S\nto age + 1", "M @ S\ntravel by place", "g\nfrom stage 1"}
    assert texts_of(GROUPED.plot()) >= labels | {"place, age"}
