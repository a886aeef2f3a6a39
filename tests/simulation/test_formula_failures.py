"""What a typed model says when its run or its gradient fails."""

import pytest

import epicore as ec


def draining(formula, **options):
    flows = {"fine": (None, "R", "1"), "drain": ("S", "R", formula)}
    return ec.Compartmental({"S": 990, "R": 0}, {"k": 0}, {"u": (0, 1)}, flows, **options)


def test_constant_doses_name_the_state_and_the_day():
    with pytest.raises(ec.SimulationError, match=r"^S turns negative .* t = 99 and t = 99.25"):
        ec.simulate(draining(10), 200)


def test_a_forgotten_population_is_an_error_in_a_run_and_in_a_solve():
    flows = {"infections": ("S", "I", "0.3*(1-u)*S*I")}
    model = ec.Compartmental({"S": 1e8, "I": 1}, {}, {"u": (0, 0.9)}, flows, horizon=50, steps=200)
    message = r"[SI] (turns negative|is not finite).* t = 0 and .* needs its / N"
    with pytest.raises(ec.SimulationError, match=message):
        ec.simulate(model)
    with pytest.raises(ec.SimulationError, match=message):
        ec.solve(ec.Problem(model, running={"I": 1}, effort={"u": 1}))


@pytest.mark.parametrize(
    ("formula", "discrete", "found"),
    [
        ("S/R", False, r"is inf at t = 0 \(with S = 990, R = 0\)"),
        ("1/k", False, r"is inf at t = 0 \(with k = 0\)"),
        ("log(u - 1)", False, r"is nan at t = 0 \(with u = 0\)"),
        ("1/(t - 3)^2", False, "is inf at t = 3;"),
        ("log(3.25 - t)^2", False, "is nan at t = 3.5;"),
        ("log(3.25 - t)^2", True, "is nan at t = 4;"),
    ],
)
def test_the_flow_and_the_time_are_named(formula, discrete, found):
    with pytest.raises(ec.SimulationError, match=f"where flow 'drain', '.*', {found}"):
        ec.simulate(draining(formula, discrete=discrete), 10, 10)


def test_a_scheduled_zero_is_found():
    with pytest.raises(ec.SimulationError, match=r"'drain', '1/k', is inf at t = 2 \(with k = 0"):
        ec.simulate(draining("1/k"), 4, 4, schedule={"k": [1, 1, 0, 1]})


def test_the_flow_is_named_with_the_definition_at_fault():
    derived = {f"d{i}": f"d{i + 1} + 1" for i in range(9)} | {"d9": "S/R"}
    message = r"flow 'drain', 'd0', is inf since derived\['d9'\], 'S/R', is inf at t = 0"
    with pytest.raises(ec.SimulationError, match=message):
        ec.simulate(draining("d0", derived=derived), 1, 1)


def test_a_definition_that_does_no_harm_is_not_blamed():
    derived = {"unused": "k/k", "capped": "1/k"}
    blamed = r"where flow 'drain', '[^']*', is nan at t = 2.5 \(with ones = 1\);"
    with pytest.raises(ec.SimulationError, match=blamed):
        ec.simulate(
            draining("sqrt(2 - t)*ones", derived=derived | {"ones": "min(capped, 1)"}), 3, 3
        )


def test_a_map_that_forgets_an_infinite_value_still_fails():
    model = ec.Equations({"x": 0}, equations={"x": "1/x"}, discrete=True)
    with pytest.raises(ec.SimulationError, match=r"equation 'x', '1/x', is inf at t = 0"):
        ec.simulate(model, 2)


def test_long_steps_are_told_from_wrong_rates():
    with pytest.raises(ec.SimulationError, match="raise steps from 10"):
        ec.simulate(draining("5*S"), 10, 10)


def with_roots(infection="(1-u)*S*I", discharge="H", rtol=None):
    flows = {
        "infections": ("S", "E", f"0.6*{infection}"),
        "onsets": ("E", "I", "0.3*E"),
        "admissions": ("I", "H", "(0.2 + u)*I"),
        "discharges": ("H", None, f"0.01*{discharge}"),
    }
    model = ec.Compartmental({"S": 0.99, "E": 0.01, "I": 0, "H": 0}, {}, {"u": (0, 1)}, flows)
    return ec.Problem(model, 30, 60, rtol=rtol, running={"I": 1, "H": 0.01}, effort={"u": 1})


def assert_no_nudge_helps(best):
    assert best.converged
    for step in (0, 1, 20, 50):
        for nudge in (-1e-3, 1e-3):
            u = best.u.copy()
            u[step] = (u[step] + nudge).clip(0, 1)
            assert best.problem.cost(u) >= best.cost


@pytest.mark.parametrize(
    "infection", ["(1-u)*S*I^0.9", "(1-u)*S*sqrt(I)", "(1-u)*S*I/(1 + exp(2000*(0.5 - S)*(-1)))"]
)
def test_solve_copes_with_a_root_of_a_state_that_leaves_0_and_with_a_steep_switch(infection):
    assert_no_nudge_helps(ec.solve(with_roots(infection, rtol=1e-6)))


def test_the_root_of_a_control_is_explained_and_the_advice_works():
    problem = with_roots("(1 - sqrt(u))*S*I")
    with pytest.raises(ec.SimulationError, match=r"flow 'infections'.* root of 0 at t = 0.* guess"):
        ec.solve(problem)
    assert_no_nudge_helps(ec.solve(problem.replace(bounds={"u": (1e-9, 1)}), guess=0.1))


def test_the_root_of_a_state_that_lingers_at_0_is_explained_and_the_advice_works():
    with pytest.raises(ec.SimulationError, match=r"flow 'discharges'.* root of 0 .*max\(x - 1e-12"):
        ec.solve(with_roots(discharge="H^0.9"))
    assert_no_nudge_helps(ec.solve(with_roots(discharge="max(H - 1e-12, 0)^0.9")))
