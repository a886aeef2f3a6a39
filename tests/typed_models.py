"""The built-in models typed as formulas. Each takes its parameters and start from a built-in."""

import epicore as ec


def typed(built_in):
    """The same equations as a Compartmental, in which ``rho[1]`` is called ``rho_1``."""
    flows, derived = _WRITERS[type(built_in)](built_in)
    params = {}
    for name, slot in built_in._slots.items():
        values = built_in._packed[slot.start : slot.stop].tolist()
        params |= dict(zip(_entries(name, slot.shape), values, strict=True))
    return ec.Compartmental(
        built_in.x0,
        params,
        built_in.bounds,
        flows,
        derived=derived,
        infected=built_in._infected,
        discrete=built_in.discrete,
        horizon=built_in._defaults.horizon,
        steps=built_in._defaults.steps,
    )


def typed_problem(problem):
    weights = {name: getattr(problem, name) for name in ("running", "terminal", "effort")}
    return ec.Problem(typed(problem.model), problem.horizon, problem.steps, **weights)


def total_flow(run, name):
    """A built-in's flow, which the typed model may split into ``name``, ``name_a`` and so on."""
    return sum(values for flow, values in run.flows.items() if f"{flow}_".startswith(f"{name}_"))


def _entries(name, shape):
    if not shape:
        return [name]
    return [entry for i in range(shape[0]) for entry in _entries(f"{name}_{i}", shape[1:])]


def _natural_deaths(states, rate="mu"):
    return {f"natural_{state}": (state, None, f"{rate}*{state}") for state in states}


def _covid_diabetes(model):
    flows = {
        "recruited": (None, "D", "recruitment"),
        "infections": ("D", "Dc", "(1-u)*D*(beta1*Dc + beta2*Dcp)/N"),
        "worsening": ("Dc", "Dcp", "alpha2*Dc"),
        "mild_admissions": ("Dc", "H", "(lam + v + w)*Dc"),
        "severe_admissions": ("Dcp", "H", "(alpha3 + w)*Dcp"),
        "recoveries": ("Dc", "R", "alpha1*Dc"),
        "discharges": ("H", "R", "alpha4*H"),
        "deaths": ("H", None, "delta*H"),
        "waning": ("R", "D", "sigma*R"),
    }
    return flows | _natural_deaths(model.states), {"N": " + ".join(model.states)}


def _morocco_covid(model):
    flows = {
        "births": (None, "S", "Lambda1"),
        "silent_imports": (None, "Iw", "Lambda2"),
        "imports": (None, "I", "Lambda3"),
        "infections": ("S", "Iw", "alpha3*(1-u)*S + (1-v)*S*(beta1*Iw + beta2*I)/N"),
        "onsets": ("Iw", "I", "alpha1*Iw"),
        "worsening": ("I", "C", "alpha2*I"),
        "deaths": ("C", None, "delta*C"),
    }
    for k, state in enumerate(("Iw", "I", "C"), 1):
        flows[f"recoveries_{state}"] = (state, "R", f"(gamma{k} + w)*{state}")
    return flows | _natural_deaths(model.states), {}


def _severity_covid(model):
    flows = {"births": (None, "s", "a"), "infections": ("s", "e", "beta*(1-xi1)*s*(i1 + i2 + i3)")}
    for k, ill in enumerate(("i1", "i2", "i3")):
        flows[f"onsets_{k}"] = ("e", ill, f"rho_{k}*e")
        flows[f"cures_{k}"] = (ill, "r", f"(gamma_{k} + gamma_star_{k}*xi2)*{ill}")
        flows[f"deaths_{k}"] = (ill, "d", f"death_{k}*{ill}")
    return flows | _natural_deaths(model.states[:-1]), {}


def _diabetes_lifestyle(model):
    groups, flows = model.params["groups"], {}
    for k in range(groups):
        P, E, D, C = states = model.states[k::groups]
        others = " + ".join(f"alpha_{k}_{j}*{model.states[groups + j]}" for j in range(groups))
        flows |= {
            f"genetic_{k}": (None, P, f"I1_{k}"),
            f"lifestyle_{k}": (None, E, f"I2_{k}"),
            f"onsets_{P}": (P, D, f"beta1_{k}*{P}"),
            f"onsets_{E}": (E, D, f"gamma_{k}*(1-w)*{E}"),
            f"complications_{P}": (P, C, f"beta3_{k}*{P}"),
            f"complications_{D}": (D, C, f"beta2_{k}*{D} + (1-v)*{D}*({others})/N"),
            f"treated_{k}": (C, D, f"u*{C}"),
            f"deaths_{k}": (C, None, f"delta_{k}*{C}"),
        } | _natural_deaths(states, f"mu_{k}")
    return flows, {}


def _multi_strain(model):
    strains = model.states[3:-2]
    derived = {
        "force": f"(1-u1)*beta*(C + {' + '.join(strains)})/N",
        "N": " + ".join(model.states),
        "Phi": " + ".join(f"phi_{j}" for j in range(len(strains))),
    }
    flows = {
        "births": (None, "S", "Omega"),
        "waning": ("R", "S", "delta*R"),
        "diabetes": ("S", "D", "lam*S"),
        "lost_to_diabetes": ("D", None, "delta2*D"),
        "onsets_C": ("E", "C", "(1-alpha)*Phi*E"),
        "recoveries_C": ("C", "D", "gamma*C"),
        "deaths_diabetic": ("C", None, "delta1*C"),
    }
    for state in "SD":
        flows[f"infections_{state}"] = (state, "E", f"force*{state}")
        flows[f"immunised_{state}"] = (state, "R", f"immunised*u2*{state}")
        flows[f"removed_{state}"] = (state, None, f"(1-immunised)*u2*{state}")
    for j, ill in enumerate(strains):
        flows[f"onsets_{j}"] = ("E", ill, f"alpha*phi_{j}*E")
        flows[f"recoveries_{j}"] = (ill, "R", f"gamma_strain_{j}*{ill}")
        flows[f"deaths_other_{j}"] = (ill, None, f"mu_strain_{j}*{ill}")
    return flows | _natural_deaths(model.states), derived


_WRITERS = {
    ec.models.CovidDiabetes: _covid_diabetes,
    ec.models.MoroccoCovid: _morocco_covid,
    ec.models.SeverityCovid: _severity_covid,
    ec.models.DiabetesLifestyle: _diabetes_lifestyle,
    ec.models.MultiStrain: _multi_strain,
}
