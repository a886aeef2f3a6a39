# A control problem on a time grid, which is a nonlinear program and so `nlp` in the code. Tables
# have one row, or one a step.
#
# Weights on bare states go in `running` and `terminal`, which the adjoint pass applies itself.
# Formulas are tapes over the states and flows: the outputs of `integrands` are the running terms
# and then the budgets. Constraints are numbered by step and limit, and then by budget.
# A step's limits are the outputs of `limits` at its end, and then those of `starts` at its start.
#
# Controls are held and limits are read on `steps` steps, each of which is `substeps` of the steps
# of `ivp`. The tables of weights go by those of `ivp`.

@cython.final
cdef class Transcription:
    cdef InitialValueProblem ivp
    cdef const double[:, ::1] running, effort, integrand_weights
    cdef const double[::1] terminal, ending_weights, low, high
    cdef const double[:, ::1] sizes  # of each low and each high; 0 for one that has none
    cdef Tape integrands, endings, limits, starts
    cdef const Index[::1] floors  # by limit: the state that it holds at or above 0, or -1
    cdef Index steps, substeps
    cdef Index running_count, budget_count, limit_count, constraint_count

    cdef int check(self, Shape shape) except -1
