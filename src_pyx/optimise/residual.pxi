# The constants of the residual, which docs/method.md defines and both optimisers measure.

# An effort weight counts as at least this share of the cost, so that 0 can be divided by.
cdef double LEAST_EFFORT = 1e-2
cdef double LEAST_STEP_COST = 1e-150  # likewise for a cost of 0
# Where a hundredth of a control's unit would outweigh the whole cost, its unit is smaller.
cdef double COSTLY_UNIT_SQUARED = 1e-4
# A least cost of 0 gives no scale. Below the first share of the guess's cost, the second serves.
cdef double VANISHED_COST = 1e-16
cdef double VANISHED_COST_SCALE = 1e-4
