# Newton's equations, which `Riccati` and `Condensed` solve in two ways:
#
#     (H + diagonal + J' sigma J) move = -(slope + J' pull)
#
# H is the Lagrangian's Hessian by the unknowns, without the effort, and J is the values' Jacobian.
# A level whose bounds are equal does not move.

cdef class NewtonSystem:
    cdef Shooting nlp
    cdef Arena arena
    cdef Gemm gemm
    cdef Index* free  # by level
    cdef Index* curved  # the draws that H and J are made from
    cdef Index curved_count
    cdef double* curvature_weights  # by draw
    cdef bint steers
    # For feedback: the point that was linearised, the step's length, and the range of each level.
    cdef const Point* origin
    cdef double length
    cdef const double* least
    cdef const double* most

    cdef int attach(
        self, Shooting nlp, const Index[::1] free, const double[::1] curvature_weights
    ) except -1:
        cdef Index i
        self.nlp, self.arena = nlp, Arena()
        self.free = self.arena.checked(free, 0, 2, "free")
        self.curvature_weights = self.arena.copy(curvature_weights, nlp.draws, "curvature weights")
        self.curved = self.arena.indices(nlp.draws)
        for i in range(nlp.draws):
            if self.curvature_weights[i]:
                self.curved[self.curved_count], self.curved_count = i, self.curved_count + 1
        require(self.curved_count > 0, "curvature weights")
        return require(free.shape[0] == nlp.levels, "free")

    cdef void linearise(
        self, Point* point, const double* multipliers, double* gradient
    ) noexcept nogil:
        """Find H and J, and the Lagrangian's gradient."""

    cdef void weigh(self, const double* sigma) noexcept nogil:
        pass

    cdef bint factor(self, const double* diagonal) noexcept nogil:
        """False if the matrix is not positive definite."""
        return False

    cdef void solve(
        self, const double* slope, const double* pull, double* move, double* value_moves
    ) noexcept nogil:
        pass

    cdef void steer(self, Point* trial, Index k) noexcept nogil:
        """Set the levels that begin at a substep, by feedback on how the trial has run so far."""
