# Memory that is taken before the loops start, and freed all at once.

# Through Python, so that tracemalloc sees it.
from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree


@cython.final
cdef class Arena:
    cdef void* last  # each block begins with the address of the one before

    cdef void* take(self, Index count, Index size) except NULL:
        """Zeros, on a cache line."""
        cdef void** block = <void**> PyMem_RawCalloc(count * size + 72, 1)
        if block == NULL:
            raise MemoryError()
        block[0], self.last = self.last, block
        return aligned(<double*> block + 1)

    cdef double* numbers(self, Index count) except NULL:
        return <double*> self.take(count, sizeof(double))

    cdef Index* indices(self, Index count, Index value=0) except NULL:
        cdef Index* block = <Index*> self.take(count, sizeof(Index))
        cdef Index i
        for i in range(count if value else 0):
            block[i] = value
        return block

    cdef double* copy(self, const double[::1] given, Index count, str what) except NULL:
        require(given is not None and given.shape[0] == count, what)
        cdef double* block = self.numbers(count)
        if count:
            memcpy(block, &given[0], count * sizeof(double))
        return block

    cdef Index* checked(self, const Index[::1] given, Index least, Index end, str what) except NULL:
        """A copy of indices, each of which must lie from `least` up to `end`."""
        require(given is not None, what)
        cdef Index* block = self.indices(given.shape[0])
        cdef Index i
        for i in range(given.shape[0]):
            block[i] = given[i]
            if not least <= block[i] < end:
                require(False, what)
        return block

    def __dealloc__(self):
        cdef void* block
        while self.last != NULL:
            block, self.last = self.last, (<void**> self.last)[0]
            PyMem_RawFree(block)


cdef object as_array(const double* values, Index count):
    cdef double[::1] result = empty(count)
    if count:
        memcpy(&result[0], values, count * sizeof(double))
    return result.base
