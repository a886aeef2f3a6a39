"""The five models written out again in NumPy, to check the kernels against.

Each function gives the right-hand side followed by the flows' rates.
"""

from types import SimpleNamespace

import numpy as np

import epicore as ec


def covid_diabetes(p, x, controls):
    (D, Dc, Dcp, H, R), (u, v, w) = x, controls
    inf = (1 - u) * D * (p.beta1 * Dc + p.beta2 * Dcp) / x.sum()
    return [
        p.recruitment - inf + p.sigma * R - p.mu * D,
        inf - (p.lam + p.alpha1 + p.alpha2 + p.mu + v + w) * Dc,
        p.alpha2 * Dc - (p.mu + p.alpha3 + w) * Dcp,
        (p.lam + v + w) * Dc + (p.alpha3 + w) * Dcp - (p.alpha4 + p.delta + p.mu) * H,
        p.alpha1 * Dc + p.alpha4 * H - (p.sigma + p.mu) * R,
        inf,
        p.delta * H,
    ]


def morocco_covid(p, x, controls):
    (S, Iw, I, C, R), (u, v, w) = x, controls
    inf = p.alpha3 * (1 - u) * S + (1 - v) * S * (p.beta1 * Iw + p.beta2 * I) / p.N
    return [
        p.Lambda1 + (1 - p.mu) * S - inf,
        p.Lambda2 + inf + (1 - p.mu - p.alpha1 - p.gamma1 - w) * Iw,
        p.Lambda3 + p.alpha1 * Iw + (1 - p.mu - p.alpha2 - p.gamma2 - w) * I,
        p.alpha2 * I + (1 - p.mu - p.delta - p.gamma3 - w) * C,
        (p.gamma1 + w) * Iw + (p.gamma2 + w) * I + (p.gamma3 + w) * C + (1 - p.mu) * R,
        inf,
        p.delta * C,
    ]


def severity_covid(p, x, controls):
    s, e, i, r = x[0], x[1], x[2:5], x[5]
    inf, cure = p.beta * (1 - controls[0]) * s * i.sum(), p.gamma + p.gamma_star * controls[1]
    return [
        p.a - inf - p.mu * s,
        inf - (p.mu + p.rho.sum()) * e,
        *(p.rho * e - (p.mu + cure + p.death) * i),
        cure @ i - p.mu * r,
        p.death @ i,
        inf,
        p.death @ i,
    ]


def diabetes_lifestyle(p, x, controls):
    (P, E, D, C), (u, v, w) = x.reshape(4, -1), controls
    onset = p.gamma * (1 - w) * E
    worse = p.beta2 * D + (1 - v) * D * (p.alpha * np.ones((len(E), len(E))) @ E) / p.N
    return [
        *(p.I1 - (p.mu + p.beta1 + p.beta3) * P),
        *(p.I2 - p.mu * E - onset),
        *(p.beta1 * P + onset - worse - p.mu * D + u * C),
        *(p.beta3 * P + worse - (p.mu + p.delta + u) * C),
        (p.beta3 * P + worse).sum(),
        (p.delta * C).sum(),
    ]


def multi_strain(p, x, controls):
    (S, D, E), I, (C, R), (u1, u2) = x[:3], x[3:-2], x[-2:], controls
    force, other = (1 - u1) * p.beta * (C + I.sum()) / x.sum(), (p.mu_strain * I).sum()
    return [
        p.Omega + p.delta * R - (force + p.mu + p.lam + u2) * S,
        p.lam * S + p.gamma * C - (force + p.delta2 + p.mu + u2) * D,
        force * (S + D) - (p.mu + p.phi.sum()) * E,
        *(p.alpha * p.phi * E - (p.mu_strain + p.gamma_strain + p.mu) * I),
        (1 - p.alpha) * p.phi.sum() * E - (p.mu + p.delta1 + p.gamma) * C,
        (p.gamma_strain * I).sum() - (p.delta + p.mu) * R + p.immunised * u2 * (S + D),
        force * (S + D),
        p.delta1 * C + other,
        p.delta1 * C,
        other,
    ]


def equations(model, x, u, **changes):
    params = {name: np.array(value) for name, value in (dict(model.params) | changes).items()}
    function = globals()[model.name.replace("-", "_")]
    return np.array(function(SimpleNamespace(**params), np.asarray(x), u))


def wavy_controls(model, steps):
    return 0.05 + 0.04 * np.sin(0.05 * np.arange(steps)[:, None] + np.arange(len(model.controls)))


# Every compiled form: each model, and sizes both with and without loops of their own.
MODELS = {
    "covid": ec.models.CovidDiabetes(),
    "morocco": ec.models.MoroccoCovid(),
    "severity": ec.models.SeverityCovid(x0={"i1": 1e-4}),
    "lifestyle": ec.models.DiabetesLifestyle(),
    "lifestyle-3": ec.models.DiabetesLifestyle(
        groups=3, mu=[0.01, 0.02, 0.04], alpha=[[0.6, 0.1, 0.9], [0.4, 0.5, 1.0], [0.2, 0.7, 1.2]]
    ),
    "strains": ec.models.MultiStrain(immunised=0.6, mu_strain=[1e-3, 2e-3, 4e-3]),
    "strains-1": ec.models.MultiStrain(phi=[0.5], gamma_strain=[0.19]),
    "strains-7": ec.models.MultiStrain(phi=np.linspace(0.05, 0.3, 7), gamma_strain=0.1),
}
