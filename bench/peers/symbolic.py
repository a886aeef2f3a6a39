"""One step of a problem and its reverse, as CasADi functions."""

import casadi as ca

from bench.equations import Plain


def symbols(plain: Plain) -> tuple[ca.SX, ca.SX]:
    return ca.SX.sym("x", len(plain.x0)), ca.SX.sym("u", len(plain.effort))


def step_function(plain: Plain) -> ca.Function:
    """(state, controls) -> (next state, the step's cost)"""
    x, u = symbols(plain)
    after, cost = plain.advance(ca.vertsplit(x), ca.vertsplit(u))
    return ca.Function("step", [x, u], [ca.vertcat(*after), cost], {"cse": True})


def reverse_function(step: ca.Function) -> ca.Function:
    """(next costate, a step's inputs) -> (costate, the gradient by the controls)"""
    inputs = x, u, *_ = step.sx_in()
    costate = ca.SX.sym("costate", x.numel())
    after, cost = step(*inputs)[:2]
    slopes = ca.gradient(cost + ca.dot(costate, after), ca.vertcat(x, u))
    outputs = [slopes[: x.numel()], slopes[x.numel() :]]
    return ca.Function("reverse", [costate, *inputs], outputs, {"cse": True})
