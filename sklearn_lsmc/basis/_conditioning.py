"""How well a design determines a polynomial's coefficients."""

import math

import numpy as np
from numpy.polynomial import Legendre

from .._utils import limits
from .._utils.typing import Array, Data
from .._validation.data import check_factors
from .._validation.parameters import check_integer, check_number
from ._terms import check_degree

#: The exponential of a larger number would be close to overflowing.
_MOST_EXPONENT = 700


def gram_condition_number(design_matrix: Data) -> float:
    """Return the condition number of the Gram matrix ``design_matrix.T @ design_matrix``.

    Solving the normal equations loses about ``log10`` of this number in significant digits. It is
    computed from the singular values of the design matrix, so it stays accurate far beyond 1e16.

    Parameters
    ----------
    design_matrix : array-like of shape (n_samples, n_terms)
        The design matrix, with one column per term.

    Returns
    -------
    float
        The condition number. It is one for orthonormal columns, and infinite for linearly dependent
        ones.

    Examples
    --------
    >>> gram_condition_number([[1.0, 0.0], [0.0, 2.0]])
    4.0
    """
    design = check_factors(design_matrix, name="design_matrix")
    values = np.linalg.svdvals(design)
    if len(values) < design.shape[1] or values[-1] <= values[0] * np.finfo(float).eps:
        return math.inf
    return float(values[0] / values[-1]) ** 2


def required_scenarios(
    n_features: int, degree: int, condition_number: float, discrepancy_constant: float
) -> int:
    """Return a number of scenarios that guarantees a given condition number of the Gram matrix.

    This is the bound of Weiß and Nikolić for Legendre terms on a low-discrepancy design. It is very
    loose, and real designs need orders of magnitude fewer points. To check your own design, use
    :func:`gram_condition_number`.

    Parameters
    ----------
    n_features : int
        The number of risk factors, s.
    degree : int
        The total degree of the polynomial.
    condition_number : float
        The largest acceptable condition number. It must be greater than one.
    discrepancy_constant : float
        A constant C such that n points have a star discrepancy of at most ``C log(n)**s / n``.

    Returns
    -------
    int
        The smallest n such that the bound holds for n or more scenarios. It is never less than the
        number of terms.

    Examples
    --------
    >>> required_scenarios(1, 2, condition_number=2.0, discrepancy_constant=1.0)
    744
    """
    s = check_integer(n_features, "n_features")
    degree = check_degree(degree)
    theta = check_number(condition_number, "condition_number", above=1)
    constant = check_number(discrepancy_constant, "discrepancy_constant", above=0)
    n_terms = math.comb(s + degree, degree)
    limits.BASIS_TERMS.check(n_terms, f"Degree {degree} in {s} factors", "Lower degree.")
    if degree == 0:
        return 1
    target = math.log((theta - 1) / (theta + 1) / constant / n_terms / _variation(s, degree))

    def holds(n: int) -> bool:
        return s * math.log(math.log(n)) - math.log(n) <= target

    # log(n)**s / n peaks at n = e**s, and falls from there on.
    low = high = max(round(math.exp(min(s, _MOST_EXPONENT))), 2)
    if holds(low):
        return n_terms
    while not holds(high):
        low, high = high, high * high
    while high - low > 1:
        middle = (low + high) // 2
        if holds(middle):
            high = middle
        else:
            low = middle
    return max(high, n_terms)


def _variation(n_features: int, degree: int) -> float:
    """Return the largest Hardy-Krause variation of a product of two Legendre terms.

    For a product of one-factor functions it is ``prod(V_j + |f_j(1)|) - prod(|f_j(1)|)``.
    """
    size = degree + 1
    at_one, total = _one_factor_products(size)
    # Add one factor at a time. For each pair of total degrees of the two terms, keep only the
    # products that could still give the largest variation.
    fronts: dict[tuple[int, int], Array] = {(0, 0): np.ones((1, 2))}
    for _ in range(min(n_features, 2 * degree)):
        grown: dict[tuple[int, int], list[Array]] = {}
        for (left, right), front in fronts.items():
            for i in range(size - left):
                for j in range(size - right):
                    step = front * (total[i, j], at_one[i, j])
                    grown.setdefault((left + i, right + j), []).append(step)
        fronts = {spent: _undominated(np.vstack(parts)) for spent, parts in grown.items()}
    return max(float((front[:, 0] - front[:, 1]).max()) for front in fronts.values())


def _one_factor_products(size: int) -> tuple[Array, Array]:
    """Return ``f(1)`` and ``V + f(1)`` for each product f of two Legendre polynomials."""
    at_one, total = np.empty((2, size, size))
    for i in range(size):
        for j in range(i + 1):
            product = Legendre.basis(i) * Legendre.basis(j) * math.sqrt((2 * i + 1) * (2 * j + 1))
            stationary = product.deriv().roots().real.clip(-1, 1)
            turns = np.sort(np.r_[-1.0, stationary, 1.0])
            variation = np.abs(np.diff(product(turns))).sum()
            at_one[i, j] = at_one[j, i] = product(1.0)
            total[i, j] = total[j, i] = product(1.0) + variation
    return at_one, total


def _undominated(pairs: Array) -> Array:
    """Keep the pairs for which no other pair has a larger first entry and a smaller second."""
    pairs = pairs[np.argsort(-pairs[:, 0])]
    least_so_far = np.minimum.accumulate(pairs[:-1, 1])
    return pairs[np.r_[True, pairs[1:, 1] < least_so_far]]
