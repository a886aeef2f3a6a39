# Threads that share each pass over the draws. Python starts them, and they wait on locks.
#
# A pass has the same parts however many threads there are, and its sums are added in the order of
# the parts. So no result depends on the threads.

from cpython.pythread cimport (
    WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_free_lock,
    PyThread_release_lock, PyThread_type_lock,
)

cdef enum:
    MOST_PARTS = 16

MOST_THREADS = <int> MOST_PARTS

ctypedef void (*Task)(void* owner, Index part, Index thread) noexcept nogil


@cython.final
cdef class Team:
    cdef PyThread_type_lock[2 * MOST_PARTS] locks  # for each thread, one to start and one when done
    cdef Watch watch
    cdef Task task
    cdef void* owner
    cdef Index threads, parts

    def __cinit__(self, Index threads=1):
        cdef Index i
        require(0 < threads <= MOST_PARTS, "threads")
        self.threads = threads
        for i in range(2, 2 * threads):
            self.locks[i] = PyThread_allocate_lock()
            if self.locks[i] == NULL:
                raise MemoryError()
            PyThread_acquire_lock(self.locks[i], WAIT_LOCK)

    def __dealloc__(self):
        cdef Index i
        for i in range(2 * MOST_PARTS):
            if self.locks[i] != NULL:
                PyThread_free_lock(self.locks[i])

    def serve(self, Index thread):
        """Work until `dismiss`. The caller of the solve is thread 0."""
        require(0 < thread < self.threads, "thread")
        with nogil:
            while True:
                PyThread_acquire_lock(self.locks[2 * thread], WAIT_LOCK)
                if self.task == NULL:
                    break
                self.do_share(thread)
                PyThread_release_lock(self.locks[2 * thread + 1])

    def dismiss(self):
        cdef Index thread
        self.task = NULL
        for thread in range(1, self.threads):
            PyThread_release_lock(self.locks[2 * thread])
        self.threads = 1

    cdef void do_share(self, Index thread) noexcept nogil:
        cdef Index part = thread
        while part < self.parts:
            self.task(self.owner, part, thread)
            part += self.threads

    cdef void run(self, Task task, void* owner, Index parts) noexcept nogil:
        cdef Index thread, busy = min(self.threads, parts)
        self.task, self.owner, self.parts = task, owner, parts
        for thread in range(1, busy):
            PyThread_release_lock(self.locks[2 * thread])
        self.do_share(0)
        for thread in range(1, busy):
            PyThread_acquire_lock(self.locks[2 * thread + 1], WAIT_LOCK)

    cdef inline bint halts(self, Index thread, Index work) noexcept nogil:
        return (thread == 0 and must_stop(self.watch, work)) or self.watch.stopped
