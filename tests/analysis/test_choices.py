"""The disease-free state where it is a matter of choice: what is taken, what is said, and `at`."""

import itertools
import json
import pickle

import numpy as np
import pytest
from model_zoo import ZOO, compartmental, deaths, equations, written
from pytest import approx
from textbook_models import INFECTIOUS, leaky_vaccine, sir, sis

import epicore as ec
from epicore._cli import main

START = {"S": 0.99, "V": 0, "I": 0.01, "R": 0}
LEAKY = "S>I: b*S*I; V>I: 0.1*b*V*I; I>R: 0.2*I; "
SLOW = written(START, LEAKY + "S>V: v*S", params={"b": 0.5, "v": 1e-9})
GROWING = written(
    {"S": 990, "I": 10, "R": 0},
    ">S: k*N; S>I: b*S*I/N; I>R: 0.2*I" + deaths("S I R"),
    params={"k": 3e-5, "mu": 2e-5, "b": 0.5},
    N="S + I + R",
)


def test_a_virus_is_not_counted_as_cells():
    rates = {"T": "-b*T*V", "I": "b*T*V - I", "V": "0.5*I - 0.1*V"}
    x0, new = {"T": 1e5, "I": 0, "V": 1e5}, {"I": "b*T*V"}
    model = ec.Equations(x0, {"b": 1e-5}, None, rates, infected=["I", "V"], new_infections=new)
    assert ec.r0(model) == approx(5, rel=1e-12)


def test_a_counter_of_onsets_in_every_order():
    flows = "S>E: 0.5*S*I/1000; E>I: s*E; I>R: 0.2*I; >C: s*E"
    for x0 in itertools.permutations({"S": 990, "E": 0, "I": 10, "R": 0, "C": 500}.items()):
        assert ec.r0(written(dict(x0), flows, "E I", {"s": 0.3}, equations)) == approx(2.5)


def test_a_state_that_may_be_a_counter_warns_with_both_values():
    flows = "S>I: 0.0005*S*I; I>R: 0.2*I; >C: 0.2*I"
    model = written({"S": 590, "I": 10, "R": 0, "C": 400}, flows, form=equations)
    with pytest.warns(ec.EpicoreWarning, match="1.5 at S = 600, but 2.5 at S = 1000.* in C .*at="):
        assert ec.r0(model) == approx(1.5)
    assert ec.r0(model, at={"S": 1000}) == approx(2.5)


def test_a_stated_size_tells_the_recovered_from_a_counter():
    flows = "S>I: 0.5*S*I/N; I>R: 0.2*I; >C: 0.2*I"
    model = written({"S": 590, "I": 10, "R": 400, "C": 7}, flows, "I", {"N": 1000}, equations)
    assert ec.r0(model) == approx(2.5)
    assert ec.elasticities(model)["N"] == approx(-1)


def test_a_cost_that_earns_interest_is_a_counter_too():
    model = written({"S": 0.9, "I": 0.1, "C": 5}, "S>I: 0.5*S*I; I>S: 0.2*I; >C: 1 + I + 0.03*C")
    assert ec.r0(model) == approx(2.5)


@pytest.mark.parametrize("function", [ec.r0, ec.r0_parts, ec.next_generation, ec.elasticities])
def test_a_state_reached_only_in_the_end_warns_with_both_values(function):
    with pytest.warns(ec.EpicoreWarning, match=r"0\.25 at S = 0, V = 1.* 2\.5 at S = 1") as caught:
        function(SLOW)
    assert [each.filename for each in caught] == [__file__]


def test_maps_and_diagrams_warn_once():
    with pytest.warns(ec.EpicoreWarning, match="at some of these values") as caught:
        ec.r0_map(SLOW, {"b": [0.5, 1], "v": [0, 1e-9, 1e-8]})
    with pytest.warns(ec.EpicoreWarning, match="at some of these values") as more:
        ec.bifurcation(SLOW, "b", [0.5, 1])
    assert len(caught) == len(more) == 1


def test_a_slow_exchange_warns_but_slow_births_do_not():
    with pytest.warns(ec.EpicoreWarning, match=r"1\.375 at .* 2\.5 at"):
        ec.r0(written(START, LEAKY + "S>V: 1e-9*S; V>S: 1e-9*V", params={"b": 0.5}))
    flows = LEAKY + ">S: mu/2; >V: mu/2" + deaths("S V I R")
    assert ec.r0(written(START, flows, params={"b": 0.5, "mu": 3e-5})) == approx(0.275 / 0.20003)
    few = written({"S": 1, "I": 0}, ">S: 0.01*S; S>: 1e-11*S^2; S>I: 1e-9*S*I; I>: 0.5*I")
    assert ec.r0(few) == approx(2)


def test_a_population_that_never_rests_warns():
    rates = {"S": "3.5*S*(1 - S) - S*I", "I": "S*I + 0.5*I"}
    options = {"infected": ["I"], "new_infections": {"I": "S*I"}, "discrete": True}
    with pytest.warns(ec.EpicoreWarning, match="leaves that state"):
        ec.r0(ec.Equations({"S": 0.6, "I": 0.01}, None, None, rates, **options))


@pytest.mark.parametrize("more", ["", "; S>V: v*S", "; S>V: 0"])
def test_a_flow_of_zero_is_not_there(more):
    x0, flows = {"S": 0.39, "V": 0.6, "I": 0.01, "R": 0}, "S>I: 0.5*S*I; I>R: 0.25*I"
    assert ec.r0(written(x0, flows + more, params={"v": 0})) == approx(0.8)


def test_a_growing_population():
    assert ec.r0(GROWING) == approx(0.5 / 0.20002, rel=1e-12)
    expected = {"k": 0, "mu": -2e-5 / 0.20002, "b": 1}
    for at in (None, {"S": 5}):
        assert dict(ec.elasticities(GROWING, at=at)) == approx(expected, abs=1e-9)
    assert "grows or shrinks" in ec.next_generation(GROWING).notes[-1]


def test_a_map_follows_the_shares_of_a_growing_population():
    w, v = np.array([0.002, 0.004, 0.01]), np.array([0.001, 0.02])
    found = ec.r0_map(compartmental(ZOO["growing and vaccinated"]), {"w": w, "v": v})
    assert found.r0 == approx(0.5 / 0.204 * (w[:, None] + 0.4 * v) / (w[:, None] + v), rel=1e-9)


def test_under_mass_action_a_growing_population_has_no_r0():
    with pytest.raises(ec.InputError, match="at="):
        ec.r0(written({"S": 1, "I": 0}, ">S: 0.01*S; S>I: S*I; I>: I"))


def test_every_analysis_takes_a_state():
    model, at = leaky_vaccine(), {"S": 1}
    found = ec.elasticities(model, at=at)
    assert (found["phi"], found["g"]) == approx((0, -0.1 / 0.101), abs=1e-9)
    grid = ec.r0_map(model, {"beta": [1, 2], "phi": [0, 0.1, 0.2]}, at=at)
    assert grid.r0 == approx(np.outer([1, 2], [1, 1, 1]) / 0.101)
    # Vaccination moves the population off that state, so no branch starts there.
    diagram = ec.bifurcation(model, "beta", [0.05, 0.2], at=at)
    assert (diagram.critical, diagram.direction) == (approx(0.101), "degenerate")
    assert ec.elasticities(ec.models.SeverityCovid(), at={"s": 1})["a"] == 0


def test_the_state_sets_the_totals_and_the_member_of_a_continuum():
    assert [point["I"] for point in ec.equilibria(sis(), at={"S": 50})] == approx([0, 25])
    [point] = ec.equilibria(sir(), at={"S": 400, "R": 600})
    assert (list(point.x), point.stable) == ([400, 0, 600], True)
    diagram = ec.bifurcation(sis("beta*S*I/1000"), "beta", [0.1, 1], at={"S": 500})
    assert (diagram.critical, diagram.direction) == (approx(0.5), "forward")
    with pytest.raises(ec.InputError, match="with 0 in I"):
        ec.bifurcation(sis(), "beta", [0.1, 1], at={"I": 1})


def test_the_notes_say_what_was_chosen():
    found = ec.next_generation(compartmental(ZOO["births"]))
    split, returned, moved = found.notes
    assert "flow1 into E" in split
    assert "start in R" in returned
    assert "settles" in moved
    assert len(found) == 6
    assert pickle.loads(pickle.dumps(found)).notes == found.notes
    assert ec.next_generation(sis()).notes == ()


@pytest.mark.parametrize("model", INFECTIOUS, ids=lambda model: model.name)
def test_no_built_in_model_warns(model):
    for level in (0, 0.5):
        controls = dict.fromkeys(model.controls, level)
        assert ec.next_generation(model, controls).r0 == approx(ec.r0(model, controls))


def test_the_command_takes_a_state(capsys):
    line = ["analyze", "severity-covid", "--at", "s=1"]
    assert main([*line, "--json", "--vary", "beta=0.1:0.3:2", "--vary", "a=0.1:1:2"]) == 0
    data = json.loads(capsys.readouterr().out)
    assert data["r0"] == approx(3.05395 * 0.0192 / 0.008, rel=2e-6)
    assert data["r0_map"]["r0"][1] == approx([data["r0"]] * 2)
    assert data["disease_free"]["s"] == 1
    assert main(line) == 0
    assert "Disease-free state: s = 1\n" in capsys.readouterr().out
    assert main([*line, "--at", "e=1"]) == 2


def test_a_map_follows_where_the_population_ends():
    """Every value of v leaves the same states at rest, but leads to another of them."""
    flows = "W>S: v*W; W>R: 0.1*W; S>I: b*S*I; I>: 0.2*I"
    model = written({"W": 1, "S": 0, "I": 0, "R": 0}, flows, params={"b": 1, "v": 0.1})
    v = np.array([0.05, 0.1, 0.3])
    found = ec.r0_map(model, {"b": [1, 2], "v": v})
    assert found.r0 == approx(np.outer([5, 10], v / (v + 0.1)))
    assert ec.elasticities(model)["v"] == approx(0.5)


@pytest.mark.parametrize("start", [20.001, 21, 300])
def test_hosts_just_above_their_allee_threshold_settle_at_capacity(start):
    flows = ">S: S^2*(1.2 - S/100)/100; S>: 0.2*S; S>I: 0.01*S*I; I>: 0.5*I"
    assert ec.r0(written({"S": start, "I": 0}, flows)) == approx(2)


def test_without_infection_nobody_goes_on_vaccinating():
    flows = ">S: mu*(1 - x); S>I: 365*S*I; I>: 36.5*I; >x: 0.5*x*(1 - x)*(5000*I - 1)"
    x0 = {"S": 0.05, "I": 1e-4, "x": 0.95}
    model = written(x0, flows + deaths("S I"), "I", {"mu": 0.02}, equations)
    assert ec.r0(model) == approx(365 / 36.52)


def test_the_recovered_warn_if_the_susceptible_are_only_implied():
    rates, new = {"I": "0.5*I*(1 - I - R) - 0.2*I", "R": "0.2*I"}, {"I": "0.5*I*(1 - I - R)"}
    model = ec.Equations({"I": 0.01, "R": 0.3}, equations=rates, infected=["I"], new_infections=new)
    with pytest.warns(ec.EpicoreWarning, match=r"1\.75 at R = 0\.3, but 2\.5 at R = 0: .* in R "):
        assert ec.r0(model) == approx(1.75)
    assert ec.r0(model, at={"R": 0}) == approx(2.5)


def test_a_note_says_when_shedding_is_a_generation():
    flows = {"new": ("T", "I", "1e-5*T*V"), "shed": (None, "V", "0.5*I")}
    flows |= {"deaths": ("I", None, "I"), "decay": ("V", None, "0.1*V")}
    model = ec.Compartmental({"T": 1e5, "I": 0, "V": 1e5}, flows=flows, infected=["I", "V"])
    found = ec.next_generation(model)
    assert found.r0 == approx(5**0.5)
    assert "by shed counts as a generation" in found.notes[1]
