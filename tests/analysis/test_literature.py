"""Models of the kinds that papers use, as flows and as equations, against closed forms."""

import numpy as np
import pytest
from model_zoo import case, compartmental, deaths, equations, with_numbers
from pytest import approx

import epicore as ec

CASES = {
    "Ross-Macdonald": case(
        {"Sh": 990, "Ih": 10, "Sv": 9900, "Iv": 100},
        {"a": 0.3, "b": 0.5, "c": 0.4, "r": 0.01, "mu": 0.1, "H": 1000},
        "Sh>Ih: a*b*Sh*Iv/H; Ih>Sh: r*Ih; >Sv: mu*(Sv+Iv); Sv>Iv: a*c*Sv*Ih/H" + deaths("Sv Iv"),
        "Ih Iv",
        "sqrt(a*a*b*c*10/r/mu)",
    ),
    "dengue": case(
        {"S": 9990, "I": 10, "R": 0, "M": 1000, "Z": 10},
        {"mu": 4.57e-05, "A": 5000, "m": 0.25, "b": 0.5, "bh": 0.75, "bv": 1, "g": 0.1428},
        ">S: mu*N; S>I: b*bh*S*Z/N; I>R: g*I; >M: A; M>Z: b*bv*M*I/N; M>: m*M; Z>: m*Z"
        + deaths("S I R"),
        "I Z",
        "sqrt(b*b*bh*bv*A/m/1e4/m/(g+mu))",
        N="S+I+R",
    ),
    "aquatic stage": case(
        {"S": 100000.0, "I": 10, "R": 0, "A": 1000.0, "M": 1000.0, "Z": 0},
        {"f": 6, "K": 300000.0, "e": 0.08, "ma": 0.25, "m": 0.1, "b": 0.3, "g": 0.3, "mu": 4e-05},
        ">S: mu*N; S>I: b*S*Z/N; I>R: g*I; >A: f*(1-A/K)*(M+Z); A>M: e*A; A>: ma*A; "
        "M>Z: b*M*I/N; M>: m*M; Z>: m*Z" + deaths("S I R"),
        "I Z",
        "sqrt(b*b*e/m*K*(1-m*(e+ma)/f/e)/100010/m/(g+mu))",
        N="S+I+R",
    ),
    "West Nile": case(
        {"B": 999, "I": 1, "R": 0, "X": 0, "L": 10000.0, "M": 20000.0, "E": 0, "Z": 10},
        {
            "a": 0.09,
            "b": 0.16,
            "c": 0.88,
            "k": 0.106,
            "m": 0.068,
            "mA": 0.029,
            "mL": 0.02,
            "mV": 0.143,
            "g": 0.05,
        },
        "B>I: a*c*Z*B/N; I>X: mV*I; I>R: g*I; >L: mA*(m+mL)/m*(M+E+Z); L>M: m*L; L>: mL*L; "
        "M>E: a*b*M*I/N; E>Z: k*E; M>: mA*M; E>: mA*E; Z>: mA*Z",
        "I E Z",
        "sqrt(a*a*b*c*k/(k + mA)/mA/(mV + g)*(20010*(m + mL) + 1e4*m)/(m + mL + mA)/1000)",
        N="B+I+R",
    ),
    "HIV in a host": case(
        {"T": 1000, "L": 0, "I": 0, "V": 0.001},
        {
            "s": 10,
            "r": 0.03,
            "Tm": 1500,
            "mu": 0.02,
            "mb": 0.24,
            "mv": 2.4,
            "k1": 2.4e-05,
            "k2": 0.003,
            "n": 1400,
        },
        ">T: s + r*T*(1-(T+L+I)/Tm); T>L: k1*T*V; L>I: k2*L; I>: mb*I; >V: n*mb*I; "
        "V>: mv*V + k1*T*V" + deaths("T L"),
        "L I V",
        "k1*1000*k2/(k2+mu)*n/(mv+k1*1000)",
    ),
    "virus and killer cells": case(
        {"x": 100, "y": 1, "v": 10, "z": 1},
        {"l": 10, "d": 0.1, "b": 0.01, "a": 0.5, "k": 10, "u": 3, "p": 1, "c": 0.1, "h": 0.1},
        ">x: l; x>: d*x; x>y: b*x*v; y>: a*y+p*y*z; >v: k*y; v>: u*v; >z: c*y*z; z>: h*z",
        "y v",
        "b*l*k/a/d/u",
    ),
    "malaria in blood": case(
        {"X": 5000000.0, "Y": 0, "M": 100},
        {"L": 40000.0, "mu": 0.008, "b": 2e-06, "a": 0.5, "r": 16, "m": 48},
        ">X: L; X>: mu*X; X>Y: b*X*M; Y>: a*Y; >M: r*a*Y; M>: m*M+b*X*M",
        "Y M",
        "r*b*L/mu/(m+b*L/mu)",
    ),
    "TB with treatment": case(
        {"S": 800, "E": 100, "I": 20, "T": 80},
        {"mu": 0.0143, "b1": 13, "b2": 8, "v": 0.05, "r1": 0.3, "r2": 1, "p": 0.3},
        ">S: 20; S>E: b1*S*I/N; T>E: b2*T*I/N; E>I: v*E; E>T: r1*E; I>E: p*r2*I; I>T: (1-p)*r2*I"
        + deaths("S E I T"),
        "E I",
        "b1*v/((mu+v+r1)*(mu+r2)-v*p*r2)",
        N="S+E+I+T",
    ),
    "staged HIV": case(
        {"S": 9900, "I1": 50, "I2": 30, "I3": 20, "A": 10},
        {"mu": 0.02, "b1": 2, "b2": 0.1, "b3": 0.6, "v1": 4, "v2": 0.125, "v3": 0.5, "d": 1},
        ">S: 200; S>I1: S*(b1*I1+b2*I2+b3*I3)/N; I1>I2: v1*I1; I2>I3: v2*I2; I3>A: v3*I3; "
        "A>: d*A" + deaths("S I1 I2 I3 A"),
        "I1 I2 I3 A",
        "(b1+v1/(v2+mu)*(b2+v2*b3/(v3+mu)))/(v1+mu)",
        N="S+I1+I2+I3",
    ),
    "cholera": case(
        {"S": 9999, "I": 1, "B": 0},
        {"H": 10000.0, "n": 0.0001, "a": 1, "K": 1000000.0, "r": 0.2, "m": 0.33, "e": 10},
        ">S: n*H; S>: n*S; S>I: a*B/(K+B)*S; I>: r*I; >B: e*I; B>: m*B",
        "I B",
        "a*e*H/K/r/m",
    ),
    "cholera with two reservoirs": case(
        {"S": 9999, "I": 1, "R": 0, "BH": 0, "BL": 100000.0},
        {
            "mu": 0.000641025641025641,
            "bl": 1.5,
            "bh": 1.5,
            "kl": 1000000.0,
            "kh": 1428.5714285714287,
            "x": 33.6,
            "xi": 70,
            "d": 0.23333333333333334,
            "g": 1.4,
        },
        ">S: mu*1e4; S>I: bl*S*BL/(kl+BL)+bh*S*BH/(kh+BH); I>R: g*I; >BH: xi*I; BH>BL: x*BH; "
        "BL>: d*BL" + deaths("S I R"),
        "I BH BL",
        "xi*1e4/(g+mu)*(bh/kh/x+bl/kl/d)",
    ),
    "two patches": case(
        {"S1": 890, "I1": 10, "R1": 100, "S2": 500, "I2": 0, "R2": 0},
        {"b": 0.0004, "g": 0.2, "m": 0.02, "n": 0.01},
        "S1>I1: b*S1*I1; S2>I2: b*S2*I2; I1>R1: g*I1; I2>R2: g*I2; S1>S2: m*S1; S2>S1: n*S2; "
        "R1>R2: m*R1; R2>R1: n*R2",
        "I1 I2",
        "b*1000/g",
    ),
    "two ages": case(
        {"S1": 0.2, "I1": 0.01, "R1": 0.04, "S2": 0.3, "I2": 0, "R2": 0.45},
        {"b": 500, "g": 50, "l": 0.06666666666666667, "mu": 0.016666666666666666},
        ">S1: mu*(S2+I2+R2); S1>I1: b*S1*(I1+I2); S2>I2: b*S2*(I1+I2); I1>R1: g*I1; "
        "I2>R2: g*I2; S1>S2: l*S1; I1>I2: l*I1; R1>R2: l*R1" + deaths("S2 I2 R2"),
        "I1 I2",
        "b*(.2*(1+l/(g+mu))/(g+l)+.8/(g+mu))",
    ),
    "growing SEIR": case(
        {"S": 900, "E": 50, "I": 50, "R": 0},
        {"B": 0.03, "mu": 0.01, "b": 3, "s": 2, "g": 1, "a": 0.1},
        ">S: B*N; S>E: b*S*I/N; E>I: s*E; I>R: g*I; I>: a*I" + deaths("S E I R"),
        "E I",
        "b*s/(s+mu)/(g+a+mu)",
        N="S+E+I+R",
    ),
    "waning vaccine": case(
        {"S": 900000.0, "V": 0, "E": 0, "I": 10, "R": 100000.0},
        {
            "L": 40,
            "mu": 4e-05,
            "p": 0.3,
            "v": 0.002,
            "w": 0.003,
            "b": 0.6,
            "s": 0.2,
            "g": 0.1,
            "e": 0.8,
        },
        ">S: (1-p)*L; >V: p*L; S>V: v*S; V>S: w*V; S>E: b*S*I/N; V>E: (1-e)*b*V*I/N; E>I: s*E; "
        "I>R: g*I; R>S: w*R" + deaths("S V E I R"),
        "E I",
        "b*s/(s+mu)/(g+mu)*(1-e*(p*mu+v)/(mu+v+w))",
        N="S+V+E+I+R",
    ),
    "rabies": case(
        {"S": 2, "E": 0.1, "I": 0.1},
        {"a": 1, "mu": 0.5, "K": 4, "b": 80, "s": 13, "al": 73},
        ">S: a*S; S>E: b*S*I; E>I: s*E; I>: al*I; S>: (a-mu)/K*N*S; E>: (a-mu)/K*N*E; "
        "I>: (a-mu)/K*N*I" + deaths("S E I"),
        "E I",
        "b*K*s/(s+a)/(al+a)",
        N="S+E+I",
    ),
    "hosts with a predator": case(
        {"S": 30, "I": 5, "P": 3},
        {"r": 1, "K": 100, "b": 0.05, "a": 0.1, "e": 0.5, "m": 2, "d": 0.5},
        ">S: r*S*(1-(S+I)/K); S>I: b*S*I; S>: a*S*P; I>: d*I+a*I*P; >P: e*a*(S+I)*P; P>: m*P",
        "I",
        "b*m/e/a/(d+r*(1-m/e/a/K))",
    ),
    "a Ricker map": case(
        {"S": 50, "I": 5},
        {"r": 1.5, "k": 0.01, "mu": 0.5, "b": 0.02, "g": 0.2},
        ">S: r*N*exp(-k*N); S>I: (1-mu)*S*(1-exp(-b*I)); I>S: (1-mu)*g*I" + deaths("S I"),
        "I",
        "(1-mu)*b*log(r/mu)/k/(mu+(1-mu)*g)",
        True,
        N="S+I",
    ),
    "Reed-Frost": case(
        {"S": 99, "I": 1, "R": 0}, {"q": 0.98}, "S>I: S*(1-q^I); I>R: I", "I", "-100*log(q)", True
    ),
}
each_form = pytest.mark.parametrize("form", [compartmental, equations])


@pytest.mark.parametrize("name", CASES)
@each_form
def test_r0_and_its_elasticities(name, form):
    model = form(CASES[name])
    assert ec.r0(model) == approx(CASES[name].r0, rel=1e-9)
    assert np.isfinite(list(ec.elasticities(model).values())).all()


@pytest.mark.parametrize("name", CASES)
def test_both_forms_have_the_same_equilibria(name):
    one, other = (ec.equilibria(form(CASES[name])) for form in (compartmental, equations))
    assert [(p.kind, p.stable) for p in one] == [(p.kind, p.stable) for p in other]
    for point, same in zip(one, other, strict=True):
        assert not point.isolated or point.x == approx(same.x, rel=1e-7)


@each_form
def test_the_endemic_state_of_cholera(form):
    # With B = k I and S = H - r I / n, the balance a k S = r (K + k I) is linear in I.
    k = 10 / 0.33
    cases = (k * 1e4 - 0.2 * 1e6) / (k * 0.2 / 1e-4 + 0.2 * k)
    free, endemic = ec.equilibria(form(CASES["cholera"]))
    assert (free.stable, endemic.stable, endemic["I"]) == (False, True, approx(cases))


@each_form
def test_the_endemic_state_of_dengue(form):
    dengue = CASES["dengue"]
    bites, turnover = 0.5 / 0.25, (0.1428 + 4.57e-5) / 4.57e-5
    share = (dengue.r0**2 - 1) / (bites + turnover * dengue.r0**2)
    assert ec.equilibria(form(dengue))[-1]["I"] == approx(1e4 * share)


@each_form
def test_the_treated_may_be_more_susceptible_than_the_rest(form):
    tb = CASES["TB with treatment"]
    assert ec.r0(form(tb).replace(b1=2)) == approx(tb.r0 * 2 / 13)


def test_larvae_are_born_and_were_never_adults():
    west_nile = CASES["West Nile"]
    # With no names to go by, the 10 infectious mosquitoes in 20,000 read as a free pathogen.
    assert ec.r0(equations(with_numbers(west_nile))) == approx(west_nile.r0, rel=5e-4)
