"""Linear systems and leading eigenvalues, from products alone."""

import numpy as np

from epicore._analysis.products import Operator
from epicore._analysis.system import Mask, irregular
from epicore._base.checks import Array
from epicore._base.errors import InputError

_MOST_VECTORS, _MOST_NUMBERS, _RESTARTS = 1500, 2**25, 4
_FEW = 40  # unknowns, for which the whole matrix costs no more products than ARPACK takes
GIVE_STATE = "pass the disease-free state as at={...}"


class Undecided(InputError):
    """Products cannot tell what the dense matrices may."""


def reach(operator: Operator, v: Array) -> float:
    """The size of the terms of a product with `v`, before any cancel."""
    return float(np.linalg.norm(operator(v * 4 * (irregular(len(v)) - 1))))


def solve(operator: Operator, side: Array, rtol: float = 1e-12, atol: float = 0.0) -> Array | None:
    """By GMRES; None if it does not converge.

    If the matrix is singular, the solution is the one in its range, which keeps conserved totals.
    SciPy's GMRES orthogonalises vector by vector in Python, and would take most of the time.
    """
    x, left = np.zeros(len(side)), side
    goal = max(rtol * float(np.linalg.norm(side)), atol)
    most = min(len(side), _MOST_VECTORS, max(50, _MOST_NUMBERS // len(side)))
    for _ in range(_RESTARTS):
        size = np.linalg.norm(left)
        if not size > goal:
            break
        basis, columns, null = np.empty((min(most, 32) + 1, len(side))), [], np.ones(most + 1)
        basis[0] = left / size
        for k in range(1, most + 1):
            if k == len(basis):
                basis = np.concatenate([basis, np.empty((min(k, most + 1 - k), len(side)))])
            new, column = operator(basis[k - 1]), np.zeros(k + 1)
            for _ in range(2):
                column[:k] += (parts := basis[:k] @ new)
                new = new - parts @ basis[:k]
            column[k] = np.linalg.norm(new)
            if not np.isfinite(column[k]):
                return None
            columns.append(column)
            if column[k] <= 1e-14 * np.abs(column).max():
                break
            # The residual is the reciprocal length of the Hessenberg matrix's left null vector.
            basis[k], null[k] = new / column[k], -(null[:k] @ column[:k]) / column[k]
            if size <= 0.5 * goal * np.linalg.norm(null[: k + 1]):
                break
        hessenberg = np.zeros((k + 1, k))
        for j, column in enumerate(columns):
            hessenberg[: j + 2, j] = column
        q, r = np.linalg.qr(hessenberg)
        if not r.diagonal().all():
            return None
        x = x + np.linalg.solve(r, size * q[0]) @ basis[:k]
        left = side - operator(x)
        # A residual cannot fall below the rounding of the product.
        if goal < np.linalg.norm(left) <= min(1e-14 * reach(operator, x), 1e4 * goal):
            return x
    return x if np.linalg.norm(left) <= goal else None


def leading_part(operator: Operator, among: Mask, radius: float) -> Array | None:
    """What a vector of ones has of the leading eigenvectors, to about six digits. Unlike
    `leading`, it shares evenly between groups that tie."""

    def shifted(v: Array) -> Array:
        return (v - operator(v) / radius) * among

    rest = solve(shifted, shifted(among.astype(float)), 1e-8, 1e-8 * np.sqrt(among.sum()))
    return None if rest is None else among - rest


def leading(operator: Operator, among: Mask) -> tuple[float, Array]:
    """The spectral radius of a non-negative matrix that is 0 outside `among`, and its vector."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    count, vector = int(among.sum()), np.zeros(len(among))

    def product(v: Array) -> Array:
        whole = np.zeros(len(among))
        whole[among] = v.ravel()
        return operator(whole)[among]

    if not count or not (start := product(np.ones(count))).any():
        return 0.0, vector
    if count <= _FEW:
        values, vectors = np.linalg.eig(np.transpose([product(v) for v in np.eye(count)]))
    else:
        matrix = LinearOperator((count, count), product, dtype=np.float64)
        try:
            # With hosts and vectors, -R0 is an eigenvalue too.
            values, vectors = eigs(matrix, 1, which="LR", v0=start, ncv=30, tol=1e-11, maxiter=150)
        except ArpackError:
            raise Undecided("the leading eigenvalue did not converge") from None
    best = values.real.argmax()
    vector[among] = (vectors[:, best] / vectors[np.abs(vectors[:, best]).argmax(), best]).real
    if abs(values[best].imag) > 1e-8 * abs(values[best]):
        raise Undecided("the leading eigenvalue did not converge")
    return max(float(values[best].real), 0.0), vector
