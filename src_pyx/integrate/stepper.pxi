# One step forward, by the tableau in `tableaux.toml` that the model's shape names. Each model gets
# the order of work that suits it: `slopes_added.pxi.in`, or for machine code `slopes_kept.pxi.in`.
#
# The contract of a stepper
#
# step_forward(frame, blocks, x, x_next, outputs)
#     Advances `blocks` (1 or 2) blocks of members from x at `frame.t` to x_next at
#     `frame.t + frame.h`. The two may be the same array. The caller has already put the controls
#     and parameters into `frame.rates`. Each of `outputs` is worked out only if it is not NULL.
#
# step_backward(frame, stage_states, seeds, next_bar, x_bar, controls_bar)
#     The exact reverse, for one block, given the same frame and the stage states that the forward
#     step wrote. From d cost / d x_next it sets d cost / d x, and adds to d cost / d controls.
#
# stage_count, stage_node, stage_weight, replaces_state
#     All that other code may know of a stepper. The integral of g over a step is h times the sum
#     over the stages of weight * g(t + node * h, stage state).
#
# A stepper allocates nothing, never mixes lanes, and remembers nothing between calls. It takes t
# and h from the frame alone, so a caller divides a step by calling it once for each substep. A
# further result belongs in `StepOutputs`: a caller that passes a constant NULL for it pays nothing.

cdef struct StepOutputs:
    real* counts  # by block: the cumulative flows, which the step adds to
    real* stage_states  # of the first block, by stage; stage 0 is x, and is not written
    real* stage_flows  # of the first block, by stage: the flows' rates
    bint* doubtful  # set to false only if no new state can be negative or have become finite again
