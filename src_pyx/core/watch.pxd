# Lets a long call answer Ctrl-C and report progress, taking the GIL only now and then.

cdef enum:
    # About a hundredth of a second of work, in values updated.
    WORK_BETWEEN_POLLS = 4000000


@cython.final
cdef class Watch:
    cdef object callback, error
    cdef Index credit, done
    cdef bint stopped

    cdef bint poll(self) noexcept with gil
    cdef int finish(self) except -1


cdef inline bint must_stop(Watch watch, Index work) noexcept nogil:
    watch.credit -= work
    return watch.credit < 0 and watch.poll()
