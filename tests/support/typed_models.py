"""The built-in models as own models, from their descriptions."""

import epicore as ec
from epicore._model.model import arguments_of


def own_copy(built_in):
    """The same equations as a Compartmental, with no default cost and no meanings."""
    arguments = arguments_of(built_in.edit(name="compartmental"))
    return ec.Compartmental(**arguments)


def own_problem(problem):
    weights = {name: getattr(problem, name) for name in ("running", "terminal", "effort")}
    return ec.Problem(own_copy(problem.model), problem.horizon, problem.steps, **weights)
