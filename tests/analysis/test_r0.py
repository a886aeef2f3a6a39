"""Reproduction numbers and their elasticities, against published figures and closed forms."""

import math

import numpy as np
import pytest
from pytest import approx
from textbook_models import (
    FIRST_SET,
    INFECTIOUS,
    SECOND_SET,
    cholera,
    closed_morocco,
    deaths,
    leaky_vaccine,
    malaria,
    sir,
    sis,
    tuberculosis,
    two_strains,
    varied,
)
from typed_models import own_copy

import epicore as ec
from epicore._model.model import description_of
from epicore.models import (
    CovidDiabetes,
    DiabetesLifestyle,
    MoroccoCovid,
    MultiStrain,
    SeverityCovid,
)

each_infectious = pytest.mark.parametrize("model", INFECTIOUS, ids=lambda model: model.name)


@pytest.mark.parametrize(
    ("model", "expected", "decimals"),
    [
        (CovidDiabetes(), 2.142064, 6),
        (FIRST_SET, 0.156190, 6),
        (SECOND_SET, 1.826531, 6),
        (SeverityCovid(), 3.05395, 5),
        (SeverityCovid(a=0.304), 116.05, 2),
        (MultiStrain(), 9.590749, 6),
        (MultiStrain(beta=0.1), 1.0656, 4),
        (tuberculosis(), 2.7656579437, 10),
        (tuberculosis(new_infections=["infections", "reinfections", "relapses"]), 2.627, 3),
        (leaky_vaccine(), 0.8736167734, 10),
        (leaky_vaccine(1e9), 0.8736167734, 10),
    ],
)
def test_known_figures(model, expected, decimals):
    assert round(ec.r0(model), decimals) == expected


def test_morocco_without_imports():
    expected = 2e6 / (0.02 * 37_000_150) * (0.2 + 0.1 * 0.8 / 0.72) / 1.22
    assert ec.r0(closed_morocco()) == approx(expected, rel=1e-14)
    assert ec.r0(MoroccoCovid(Lambda2=0, Lambda3=0), {"u": 1}) == approx(expected, rel=1e-14)


def test_the_published_formula_for_strains_is_no_threshold():
    assert round(MultiStrain().published_r0(), 6) == 2.895058
    model = MultiStrain(beta=0.1)
    assert round(model.published_r0(), 3) == 0.965
    exposed = ec.simulate(model, 1000, 1000, rtol=1e-6)["E"]
    assert (np.diff(exposed[200:]) > 0).all()


@each_infectious
@pytest.mark.parametrize("seed", range(3))
def test_closed_form_matrix_and_typed_model_agree(model, seed):
    model, controls = varied(model, seed)
    value, parts = ec.r0(model, controls), dict(ec.r0_parts(model, controls))
    found = ec.next_generation(model, controls)
    assert found.r0 == approx(value, rel=1e-11)
    assert found.matrix @ found.V == approx(found.F, abs=1e-12)
    assert ec.r0(own_copy(model), controls) == approx(value, rel=1e-11)
    assert dict(ec.r0_parts(own_copy(model), controls)) == approx(parts, rel=1e-10)
    assert sum(parts.values()) == approx(value, rel=1e-14)


def awareness(people, kind):
    """Beside counts of people stands a level A between 0 and 1, which cuts contacts."""
    x0 = {"S": 0.99 * people, "A": 0.2, "I": 0.01 * people, "R": 0}
    new, rise = f"0.5*(1-A)*S*I/{people}", f"0.1*I/{people}"
    if kind is ec.Equations:
        equations = {"S": f"-{new}", "A": f"{rise} - A", "I": f"{new} - I/4", "R": "I/4"}
        return kind(x0, equations=equations, infected=["I"], new_infections={"I": new})
    flows = {"new": ("S", "I", new), "cures": ("I", "R", "I/4"), "up": (None, "A", rise)}
    return kind(x0, flows=flows | {"down": ("A", None, "A")}, infected=["I"])


WITH_COUNTER = ec.Equations(
    {"S": 990, "cases": 10, "I": 10, "R": 0},
    equations={"S": "-new", "cases": "new", "I": "new - I/4", "R": "I/4"},
    derived={"new": "0.5*S*I/1000"},
    infected=["I"],
    new_infections={"I": "new"},
)
TWO_GROUPS = ec.Compartmental(
    {"S1": 290, "S2": 700, "I1": 10, "I2": 0},
    flows={
        "new1": ("S1", "I1", "S1*(0.6*I1 + 0.1*I2)/1000"),
        "new2": ("S2", "I2", "S2*(0.1*I1 + 0.3*I2)/1000"),
        **deaths(["I1", "I2"], 0.1),
    },
    infected=["I1", "I2"],
)
RELAPSE = {"births": (None, "S", "10"), "relapses": ("R", "I", "0.01*R"), **deaths("SIR", 0.01)}
BY_HAND = {
    "no births": (sir(), 2),
    "half immune at the start": (sir(x0={"S": 500, "I": 10, "R": 490}), 2),
    "mass action": (sir("beta*S*I/1000"), 2),
    "a map": (sis("S*(1 - exp(-beta*I/N))", discrete=True), 2),
    "saturation": (sis("beta*S*I/N/(1 + I)"), 2),
    "two cases needed": (sis("beta*S*I^2/N^2"), 0),
    "relapse of the recovered": (sir(more=RELAPSE), 0.5 / (0.26 - 0.25 * 0.01 / 0.02)),
    "two groups": (TWO_GROUPS, (3.9 + math.sqrt(0.3**2 + 4 * 0.3 * 0.7)) / 2),
    "a vector": (malaria(), math.sqrt(2 * 0.3**2 * 0.5 * 0.4 / (0.05 * 0.1))),
    "shedding as a transition": (cholera(["I"]), 0.8 + 1.6),
    "shedding as an infection": (cholera(["I", "W"]), 0.4 + math.sqrt(0.4**2 + 1.6)),
    "two strains": (two_strains(), 3),
    "a counter": (WITH_COUNTER, 2),
    "awareness in flows": (awareness(1e8, ec.Compartmental), 2),
    "awareness in equations": (awareness(1e8, ec.Equations), 2),
}


@pytest.mark.parametrize("case", BY_HAND)
def test_own_models_worked_by_hand(case):
    model, expected = BY_HAND[case]
    assert ec.r0(model) == approx(expected, rel=1e-12)
    assert sum(ec.r0_parts(model).values()) == approx(expected, rel=1e-12)


def test_controls_and_a_chosen_population():
    assert ec.r0(sir(), {"u": 0.25}) == approx(1.5)
    assert ec.r0(sir(), at={"S": 600, "R": 400}) == approx(1.2)
    assert ec.next_generation(sir()).x == approx([1000, 0, 0])


def test_parts():
    mild, severe = 0.28 / 0.901, 0.66 * 0.2 / 0.08 / 0.901
    assert dict(ec.r0_parts(CovidDiabetes())) == approx({"Dc": mild, "Dcp": severe})
    assert dict(ec.r0_parts(cholera(["I"]))) == approx({"I": 0.8, "W": 1.6})
    assert dict(ec.r0_parts(two_strains().replace(beta_B=0.6))) == approx({"A": 1.5, "B": 1.5})
    assert dict(ec.r0_parts(malaria())) == approx(dict.fromkeys("xy", math.sqrt(7.2) / 2))


def test_a_strain_that_the_leading_one_feeds_has_no_part():
    flows = {
        "new_A": ("S", "A", "0.6*S*A"),
        "new_B": ("S", "B", "0.1*S*B"),
        "resistance": ("A", "B", "0.1*A"),
    }
    x0 = {"S": 1, "A": 0, "B": 0}
    model = ec.Compartmental(x0, flows=flows | deaths("AB", 0.1), infected=["A", "B"])
    assert dict(ec.r0_parts(model)) == approx({"A": 3, "B": 0})


def test_elasticities_of_the_severity_model():
    found = ec.elasticities(SeverityCovid())
    expected = {"a": 1, "beta": 1, "rho[1]": 0.1003, "rho[0]": -0.0429, "gamma[0]": -0.2942}
    assert {name: round(found[name], 4) for name in expected} == expected


@each_infectious
def test_elasticities_against_differences_of_the_matrix(model):
    model, controls = varied(model, 7)
    model = model.replace(mu_strain=[1e-4, 2e-4, 3e-4]) if "mu_strain" in model.params else model
    found, own = ec.elasticities(model, controls), ec.elasticities(own_copy(model), controls)
    entries = [
        (name + "".join(f"[{i}]" for i in index), entry)
        for name, value in model.params.items()
        for index, entry in np.ndenumerate(value)
    ]
    assert list(found) == [name for name, _ in entries]
    for name, entry in entries:
        down, up = (
            ec.next_generation(model.replace(**{name: entry * math.exp(step)}), controls).r0
            for step in (-1e-4, 1e-4)
        )
        expected = approx(math.log(up / down) / 2e-4, abs=1e-7)
        assert found[name] == expected, name
        assert own[description_of(model).plain_name(name)] == expected, name


def test_elasticities_of_own_models_by_hand():
    expected = {"a": 1, "b": 0.5, "c": 0.5, "m": 0.5, "r": -0.5, "g": -0.5}
    assert dict(ec.elasticities(malaria())) == approx(expected, abs=1e-9)
    # Vaccination acts on R0 only through the disease-free state.
    through_state = 0.07 * 0.1 / (0.002 + 0.07 * 0.1) - 0.1 / (0.002 + 0.1)
    assert ec.elasticities(leaky_vaccine())["phi"] == approx(through_state, abs=1e-9)


def test_tied_strains_have_no_elasticity():
    with pytest.warns(ec.EpicoreWarning, match="beta_A, beta_B"):
        found = ec.elasticities(two_strains().replace(beta_B=0.6))
    assert math.isnan(found["beta_A"])
    assert found["gamma"] == approx(-0.9, abs=1e-9)


def test_a_map_of_a_built_in_model():
    beta2, u = np.linspace(0, 0.4, 5), np.linspace(0, 1, 4)
    found = ec.r0_map(CovidDiabetes(), {"beta2": beta2, "u": u})
    assert found.r0 == approx(np.outer((0.28 + 0.66 * beta2 / 0.08) / 0.901, 1 - u))


def test_a_map_along_a_parameter_that_moves_the_disease_free_state():
    beta, phi = np.linspace(0, 2, 5), np.linspace(0, 1, 6)
    found = ec.r0_map(leaky_vaccine(), {"beta": beta, "phi": phi})
    assert found.r0 == approx(np.outer(beta / 0.101, (0.002 + 0.07 * phi) / (0.002 + phi)))


def test_a_map_is_nan_where_nobody_recovers():
    found = ec.r0_map(sir(), {"beta": [0.5, 1], "gamma": [0, 0.25, 0.5]})
    assert found.r0 == approx(np.array([[np.nan, 2, 1], [np.nan, 4, 2]]), nan_ok=True)
    assert "1 to 4" in repr(found)


def test_the_effective_number_follows_controls_and_schedules():
    u, beta = np.linspace(0, 0.3, 100), np.linspace(0.5, 0.7, 100)
    run = ec.simulate(sir(), 50, 100, {"u": u}, {"beta": beta})
    contacts = np.append(beta * (1 - u), 0.7 * 0.7)
    assert ec.effective_r(run) == approx(contacts / 0.25 * run["S"] / 1000, rel=1e-12)


@pytest.mark.parametrize("incidence", ["beta*S*I/N/(1 + I/100)", "50*beta*S*I^2/N^2"])
def test_the_effective_number_is_infections_over_recoveries(incidence):
    run = ec.simulate(sis(incidence), 20, 200)
    change = np.array([run.model.rhs(x)[1] for x in run.x])
    assert ec.effective_r(run) == approx(1 + change / (0.25 * run["I"]), rel=1e-10)


@each_infectious
def test_the_effective_number_of_a_typed_model(model):
    controls = {model.controls[0]: 0.2}
    ours, own = (
        ec.effective_r(ec.simulate(m, 20, controls=controls)) for m in (model, own_copy(model))
    )
    assert own == approx(ours, rel=1e-10)


def test_the_effective_number_is_one_at_an_endemic_state():
    model = CovidDiabetes()
    assert ec.effective_r(ec.simulate(model, 1500))[-1] == approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (DiabetesLifestyle(), "nothing in it is infectious"),
        (MoroccoCovid(), "Lambda2 = Lambda3 = alpha3 = 0"),
        (own_copy(MoroccoCovid()), "Iw gains cases even when nobody is infected"),
        (sir(infected=None), r"infected=\["),
        (ec.Equations({"I": 1}, equations={"I": "-I"}, infected=["I"]), "new_infections="),
        (sis("beta*(1 + cos(t))*S*I/N"), "change with the time"),
        (sis("beta*S*sqrt(I)"), "no finite slope"),
        (sis().replace(gamma=0), "infinite"),
        (sis().replace(beta=-1), "negative number of infections"),
        (sir(more={"vaccinations": ("S", "R", "0.1*S")}), "nobody to infect"),
        (sir(more={"births": (None, "S", "1")}), "settles at no"),
    ],
)
def test_a_model_without_r0_says_why(model, reason):
    for function in (ec.r0, ec.r0_parts, ec.elasticities):
        with pytest.raises(ec.InputError, match=reason):
            function(model)


def test_too_many_states_are_refused_before_any_matrix(monkeypatch):
    x0 = {f"I{k}": 1 for k in range(3000)} | {"S": 1}
    model = ec.Compartmental(x0, flows={"new": ("S", "I0", "S*I0")}, infected=["I0"])
    run = ec.simulate(model, 0.01, 1)
    monkeypatch.delattr("epicore._analysis.system.System.field")
    for function in (ec.r0, ec.next_generation, ec.elasticities, lambda _: ec.effective_r(run)):
        with pytest.raises(ec.InputError, match="limited to 3,000 states"):
            function(model)
