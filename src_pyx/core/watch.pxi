# The part of a `Watch` that needs the GIL.

from cpython.exc cimport PyErr_CheckSignals


@cython.final
cdef class Watch:
    def __cinit__(self, callback):
        self.callback = callback
        self.credit = WORK_BETWEEN_POLLS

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
