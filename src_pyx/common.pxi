# What every kernel shares, whatever its model and arithmetic.

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN, cos, exp, fabs, isfinite, log, pow, sin, sqrt, tanh
from libc.string cimport memcpy, memset

from numpy import empty, zeros

cdef extern from "lanes.h" nogil:
    ctypedef double Pack
    ctypedef void inlined "ALWAYS_INLINE void"
    enum:
        PACK_WIDTH
        WIDE_WIDTH
        WIDE_PACKS
    Pack pack_of(double value)
    Pack pack_min(Pack a, Pack b)
    Pack pack_max(Pack a, Pack b)
    Pack pack_below(Pack a, Pack b)
    double pack_sum(Pack a)
    double pack_largest(Pack a)

ctypedef Py_ssize_t Index

cdef enum:
    # Up to this many states and flows, a step works on the stack, and so in registers.
    SMALL = 8
    # About a hundredth of a second of work, in values updated.
    WORK_BETWEEN_POLLS = 4000000

# Below zero by less than this share of the starting population is rounding, not a negative count.
cdef double ROUNDING = 1e-12
NEGATIVE_TOLERANCE = ROUNDING


cdef struct Program


cdef struct Shape:
    Index states
    Index controls
    Index flows
    Index params
    Index rates  # values that `combine` works out once a step
    Index parts  # age groups or strains
    bint discrete
    const Program* program  # of a model typed as formulas


cdef inline bint is_small(Shape shape) noexcept nogil:
    return (
        shape.program == NULL and shape.states <= SMALL and shape.flows <= SMALL
        and shape.controls <= SMALL
    )


cdef inline Index stages_of(Shape shape) noexcept nogil:
    return 1 if shape.discrete else 4


cdef inline double stage_offset(Index stage) noexcept nogil:
    """Where in a step RK4 reads the equations, as a share of the step."""
    return 0.0 if stage == 0 else 1.0 if stage == 3 else 0.5


cdef inline double stage_weight(Shape shape, Index stage) noexcept nogil:
    return 1.0 if shape.discrete else 1.0 / 6.0 if stage == 0 or stage == 3 else 1.0 / 3.0


cdef inline Index spill_size(Shape shape) noexcept nogil:
    return 3 * shape.states + 2 * shape.flows + shape.controls


cdef inline Index step_work(Shape shape) noexcept nogil:
    """Roughly how many values one step of one member touches."""
    cdef Index work = 8 + shape.states + shape.params + shape.rates
    return work + shape.program.length if shape.program != NULL else work


cdef inline Index row_at(Index rows, Index k) noexcept nogil:
    """A table of one row holds for every step, or for every member."""
    return k if rows > 1 else 0


cdef struct Rows:
    # Such a table, for a loop that cannot afford to ask its shape at every step.
    const double* first
    Index stride


cdef inline Rows rows_of(const double[:, ::1] values) noexcept nogil:
    cdef Rows rows = Rows(NULL, values.shape[1] if values.shape[0] > 1 else 0)
    if values.shape[1]:
        rows.first = &values[0, 0]
    return rows


cdef inline const double* row_of(Rows rows, Index k) noexcept nogil:
    return rows.first + k * rows.stride


cdef inline double* aligned(double* start) noexcept nogil:
    """The next cache line, at most seven values on."""
    return start + (-<Index> start & 63) // 8


cdef object table(Index rows, Index columns, bint align):
    """An uninitialised array, which starts on a cache line if asked."""
    if not align:
        return empty((rows, columns))
    block = empty(rows * columns + 8)
    cdef double[::1] view = block
    cdef Index skip = aligned(&view[0]) - &view[0]
    return block[skip:skip + rows * columns].reshape(rows, columns)


cdef inline void clear(double* values, Index count) noexcept nogil:
    memset(values, 0, count * sizeof(double))


cdef int require(bint condition, str what) except -1:
    """The loops trust their arrays, so each entry point checks their sizes first."""
    if not condition:
        raise ValueError(f"kernel argument does not fit the model: {what}")
    return 0


cdef int require_table(const double[:, ::1] values, Index rows, Index columns, str what) except -1:
    return require(
        values is not None and values.shape[0] in (1, rows) and values.shape[1] == columns, what
    )


cdef int require_block(
    const double[:, :, ::1] values, Index members, Index rows, Index columns, str what
) except -1:
    return require(
        values.shape[0] == members and values.shape[1] == rows and values.shape[2] == columns, what
    )


cdef int require_columns(
    const Index[::1] columns, const double[:, ::1] values, Index rows, Index bound, str what
) except -1:
    cdef Index i
    require(values is not None and values.shape[0] == rows, what)
    require(values.shape[1] == columns.shape[0], what)
    for i in range(columns.shape[0]):
        require(0 <= columns[i] < bound, what)
    return 0


@cython.final
cdef class Watch:
    """Lets a long call answer Ctrl-C and report progress, taking the GIL only now and then."""

    cdef object callback, error
    cdef Index credit, done
    cdef bint stopped

    def __cinit__(self, callback):
        self.callback = callback
        self.credit = WORK_BETWEEN_POLLS

    cdef inline bint stop_after(self, Index work) noexcept nogil:
        self.credit -= work
        return self.credit < 0 and self.poll()

    cdef bint poll(self) noexcept with gil:
        if self.stopped:
            return True
        try:
            PyErr_CheckSignals()
            if self.callback is not None:
                self.callback(self.done)
            self.credit = WORK_BETWEEN_POLLS
        except BaseException as error:
            self.error = error
            self.stopped = True
        return self.stopped

    cdef int finish(self) except -1:
        if self.stopped:
            error, self.error = self.error, None
            raise error
        return 0
