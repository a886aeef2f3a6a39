# What an attempt at one step reads and writes. Lanes are innermost in every array, and each lane
# has its own time and step. A lane whose step is 0 stands still.

cdef enum:
    PAIR_STAGES = 7
    DENSE_DEGREE = 4


cdef struct Pair:
    # One of `pairs.toml`, padded with zeros.
    double[PAIR_STAGES] nodes, error, time_weights
    double[PAIR_STAGES][PAIR_STAGES] matrix, coupling
    double[PAIR_STAGES][DENSE_DEGREE] dense


cdef struct Attempt:
    const Pair* pair
    Index width, states, size  # the last with the flows, if they are counted
    double* t
    double* h
    double* stage_t
    double* tol
    double* leniency  # how much looser it is for a state far below its peak
    double* depth  # the share of its peak below which a state is not followed
    double* ratio  # the largest error over what `tol` allows; the step is good up to 1
    double* margin  # the least state; once a step is settled, plus its allowance for error
    double* x
    double* x_next
    double* stage_x
    double* stages[PAIR_STAGES]
    double* peak  # by state: its largest size so far
    double* floor  # by state: the size below which its error is no longer relative
    double* params
    double* controls
    double* rates
    # The scheduled parameters, as polynomials in (t - middle) * per_half, by column and power.
    const Index* scheduled
    const double* polynomials
    Index scheduled_count, powers
    double middle, per_half
    bint following  # some polynomial is no constant
