"""Each mistake gets an InputError that names the argument and the rule."""

import math

import numpy as np
import pytest

import epicore as ec
from epicore.models import CovidDiabetes, DiabetesLifestyle, MoroccoCovid, MultiStrain

COVID = CovidDiabetes()
PROBLEM = ec.Problem(COVID)


def cases(function, *rows):
    return [pytest.param(function, *row, id=row[1]) for row in rows]


def simulate(**arguments):
    return ec.simulate(**{"model": COVID} | arguments)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        *cases(
            CovidDiabetes,
            ({"beta1": -0.1}, "beta1 must be at least 0"),
            ({"beta1": math.nan}, "beta1 must be a finite number"),
            ({"beta1": 10**400}, "beta1 must be a real number"),
            ({"beta1": "0.3"}, "beta1 must be a real number"),
            ({"beta1": 0.3j}, "beta1 must be a real number"),
            ({"beta1": [0.1, 0.2]}, "beta1 must be one number"),
            ({"bta1": 0.1}, "did you mean 'beta1'"),
            ({"Dc": 3}, "Dc is a state"),
            ({"x0": {"dcp": 1}}, "did you mean 'Dcp'"),
            ({"x0": {"H": -1}}, r"x0\['H'\] must be at least 0"),
            ({"x0": [1, 2]}, "each of the 5 states"),
        ),
        *cases(
            MultiStrain,
            ({"phi": [0.1, 0.2]}, "gamma_strain .* equal length"),
            ({"phi": []}, "phi must be a list"),
            ({"phi": np.ones(10_001)}, "limit of 10,000"),
            ({"phi": [0.1, -1, 0.3]}, r"phi \(at index 1\)"),
            ({"alpha": 1.5}, "alpha must be between 0 and 1"),
            ({"phi[3]": 1}, "no entry phi"),
        ),
        *cases(
            DiabetesLifestyle,
            ({"groups": 0}, "groups must be between 1"),
            ({"groups": 2.5}, "groups must be a whole number"),
            ({"groups": 10**9}, "limit of 1,000"),
            ({"groups": 2, "alpha": [1, 2]}, r"alpha must .* shape \(2, 2\)"),
            ({"groups": 2, "alpha": [[1, 2], [3]]}, "regular array"),
            ({"N": 0}, "N must be above 0"),
        ),
        *cases(
            simulate,
            ({"model": CovidDiabetes}, "with brackets"),
            ({"model": "covid"}, "model must be a Model"),
            ({"horizon": 0}, "horizon must be above 0"),
            ({"horizon": math.inf}, "horizon must be a finite"),
            ({"horizon": 1e300}, "past the limit"),
            ({"steps": 0}, "steps must be between 1"),
            ({"steps": 10**12}, "limit of 10,000,000"),
            ({"steps": True}, "steps must be a whole"),
            ({"model": DiabetesLifestyle(groups=500), "steps": 10**6}, "use fewer steps"),
            ({"model": MoroccoCovid(), "horizon": 10.5}, "whole number"),
            ({"model": MoroccoCovid(), "horizon": 10, "steps": 40}, "equal to steps"),
            ({"controls": {"U": 0.1}}, "did you mean 'u'"),
            ({"controls": {"u": 1.5}}, "between 0 and 1"),
            ({"controls": {"u": [0.1] * 261}}, "each of the 260 steps"),
            ({"controls": {"u": lambda t: None}}, "must be a real number"),
            ({"controls": {"u": np.ma.masked_less(np.arange(260) / 300, 0.1)}}, "real number"),
            ({"controls": np.zeros((3, 260))}, r"\(260, 3\)"),
            ({"controls": np.full((260, 3), -0.1)}, "controls: u"),
            ({"schedule": {"beta": 0.1}}, "unknown parameter"),
            ({"schedule": {"beta1": lambda t: 1 - t}}, r"schedule\['beta1'\].*at least 0"),
            ({"model": DiabetesLifestyle(), "schedule": {"groups": 2}}, "size"),
            ({"resume": 3}, "resume must be"),
            ({"resume": ec.simulate(MoroccoCovid())}, "the run has states"),
            ({"progress": True}, "progress must be a function"),
        ),
        *cases(
            PROBLEM.replace,
            ({"bounds": {"u": (0.8, 0.2)}}, "crossed"),
            ({"bounds": {"u": 0.8}}, "must be a pair"),
            ({"bounds": {"u": (0, math.nan)}}, r"bounds\['u'\]"),
            ({"effort": {"u": -1}}, r"effort\['u'\] must be at least 0"),
            ({"effort": {"Dc": 1}}, "unknown control"),
            ({"running": {"Dcpp": 1}}, "did you mean 'Dcp'"),
            ({"running": ["Dc"]}, "running must map names"),
            ({"terminal": {"Dc": [1, 2]}}, "one number"),
            ({"limits": {"H": (5, 1)}}, "crossed"),
            ({"limits": {"H": None}}, r"limits\['H'\]"),
            ({"budgets": {"u": np.ones(260)}}, "cannot vary in time"),
            ({"steps": 10**7}, "use fewer steps"),
            ({"horizn": 3}, "did you mean 'horizon'"),
        ),
        *cases(
            lambda **arguments: ec.solve(**{"problem": PROBLEM} | arguments),
            ({"problem": COVID}, "problem must be a Problem"),
            ({"method": "lbfg"}, "did you mean 'lbfgs'"),
            ({"tol": 0}, "tol must be above 0"),
            ({"max_iter": -1}, "max_iter must be between"),
            ({"guess": np.zeros((10, 3))}, "guess must"),
            ({"guess": ec.simulate(MultiStrain())}, "guess has controls"),
            ({"starts": 0}, "starts must be between"),
        ),
        *cases(
            PROBLEM.cost,
            ({"u": np.zeros((260, 2))}, r"u must .*\(260, 3\)"),
            ({"u": np.full((260, 3), math.nan)}, "u .* finite"),
        ),
        *cases(
            lambda **arguments: ec.simulate_many(COVID, **{"vary": {"mu": [0.1]}} | arguments),
            ({"vary": {}}, "at least one"),
            ({"vary": {"mu": []}}, "one row for each member"),
            ({"vary": {"mu": 0.1}}, "one row for each member"),
            ({"vary": {"mu": [0.1], "lam": [0.1, 0.2]}}, "unequal"),
            ({"vary": {"mu": [0.1, math.nan]}}, "at index 1"),
            ({"vary": {"mu": [[0.1, 0.2]]}}, "must have shape"),
            ({"vary": {"Dcq": [1]}}, "unknown parameter or state"),
            ({"schedule": {"mu": 0.1}}, "also in schedule"),
            ({"save": "last"}, "choose from final, all"),
            ({"save": 0}, "save must be between"),
            ({"threads": 0}, "threads must be between"),
            ({"vary": {"mu": np.ones(10**6)}, "save": "all"}, "save fewer times"),
        ),
        *cases(COVID.rhs, ({"x": [1, 2]}, "one value for each state")),
    ],
)
def test_refused(function, arguments, message):
    with pytest.raises(ec.InputError, match=message):
        function(**arguments)


def test_unknown_names_in_results():
    with pytest.raises(ec.InputError, match="did you mean 'Dcp'"):
        ec.simulate(COVID)["dcp"]
    with pytest.raises(ec.InputError, match="unknown control"):
        PROBLEM.only("x")
    assert COVID.params.get("nothing") is None


def test_errors_share_a_base():
    assert issubclass(ec.InputError, ValueError)
    assert issubclass(ec.InputError, ec.EpicoreError)
    assert issubclass(ec.SimulationError, ec.EpicoreError)


def test_models_and_problems_are_immutable():
    for owner, name in ((COVID, "states"), (PROBLEM, "horizon")):
        with pytest.raises(AttributeError, match="immutable"):
            setattr(owner, name, 1)
    with pytest.raises(TypeError):
        COVID.params["beta1"] = 1
