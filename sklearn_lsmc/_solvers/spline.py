"""An additive linear spline with pairwise products, whose ridges are set by the evidence rule.

Inputs have one row per factor and then a row of ones.
"""

from dataclasses import dataclass

import numpy as np

from .._utils.typing import Array
from . import evidence

#: The number of updates of the groups' ridges. Each update needs a Cholesky factorisation, so this
#: is a compromise between convergence and time.
_ROUNDS = 12
#: The number of further updates in which each hinge gets its own ridge, and the weight of its
#: group's variance in them. With a higher weight or fewer updates, a narrow dip is filled in.
_PASSES, _GROUP_SHARE = 10, 0.05
#: The evidence rule's ridges are multiplied by this. A value above one prunes the groups that
#: explain little more than noise would.
_SEVERITY = 1.3
#: The common parts (see ``pooling_matrix``) are shrunk less than the evidence rule suggests,
#: because they are few and matter most in the tail.
_COMMON_SEVERITY = 0.4
#: The severity for a function that is known to have no kinks. It is high, so that a group of narrow
#: ramps is pruned unless the broad ones are clearly not enough.
_SMOOTH_SEVERITY = 2.5
#: The starting ridges of the linear terms and of all others. The first fit is thus nearly linear,
#: and the updates then add the curvature that the data supports.
_FIRST_LINEAR_RIDGE, _FIRST_CURVED_RIDGE = 1.0, 100.0
#: The groups of terms. Each factor's hinges are a group of their own.
_LINEAR, _SQUARES, _PRODUCTS, _CONSTANT, _FIRST_HINGES = range(5)
#: A group of polynomial terms gets a common part if it has at least this many terms. The mean of
#: fewer coefficients would say little about any of them.
_FEWEST_TO_POOL = 4


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """The inputs, pairwise products of the factors, and hinges ``|factor - knot|``.

    In a product, each factor is clipped to its fitted range, so no term grows faster than linearly.
    """

    pairs: Array
    hinged: Array
    knots: Array
    low: Array
    high: Array

    @classmethod
    def for_sample(cls, inputs: Array, n_knots: int, interactions: bool) -> "SplineBasis":
        """Place half of each factor's knots at its quantiles, and space the rest evenly."""
        factors = inputs[:-1]
        by_factor = [place_knots(values, n_knots) for values in factors]
        sizes = np.array([len(knots) for knots in by_factor], dtype=np.int64)
        curved = np.flatnonzero(sizes)
        pairs = np.array([curved, curved])
        if interactions:
            pairs = np.hstack([pairs, np.triu_indices(len(factors), 1)])
        hinged = np.repeat(np.arange(len(factors)), sizes)
        knots = np.concatenate([np.empty(0), *by_factor])
        return cls(pairs, hinged, knots, factors.min(axis=1), factors.max(axis=1))

    def features(self, inputs: Array, tangents: bool = False) -> Array:
        """Return a row per term. Beyond the range, the products are flat or follow ``tangents``."""
        first_hinge = len(inputs) + self.pairs.shape[1]
        terms = np.empty((first_hinge + len(self.knots), inputs.shape[1]))
        held = inputs[:-1].clip(self.low[:, None], self.high[:, None])
        terms[: len(inputs)] = inputs
        (first, second), products = self.pairs, terms[len(inputs) : first_hinge]
        np.multiply(held[first], held[second], out=products)
        if tangents and (excess := inputs[:-1] - held).any():
            products += excess[first] * held[second] + held[first] * excess[second]
        hinges = terms[first_hinge:]
        np.subtract(inputs[self.hinged], self.knots[:, None], out=hinges)
        np.abs(hinges, out=hinges)
        return terms

    def groups(self) -> Array:
        """Return the group of each term. The terms of a group share a ridge."""
        linear = np.full(len(self.low), _LINEAR)
        products = np.where(self.pairs[0] == self.pairs[1], _SQUARES, _PRODUCTS)
        return np.concatenate([linear, [_CONSTANT], products, _FIRST_HINGES + self.hinged])


def place_knots(values: Array, n_knots: int) -> Array:
    """Return knots at quantiles and at even steps, or at the distinct values if there are few."""
    distinct = np.unique(values)
    if len(distinct) <= n_knots + 2:
        return distinct[1:-1]
    n_quantiles = (n_knots + 1) // 2
    quantiles = np.quantile(distinct, (np.arange(n_quantiles) + 0.5) / n_quantiles)
    even = np.linspace(distinct[0], distinct[-1], n_knots - n_quantiles + 2)[1:-1]
    return np.sort(np.concatenate([quantiles, even]))


def pooling_matrix(basis: SplineBasis) -> Array:
    """Return one row for each group that gets a common part, with ones at the group's terms.

    In a portfolio of similar positions, the slopes are alike and so are the curvatures. The common
    part is the sum of a group's terms, added as one more term. It shrinks each coefficient towards
    the others in its group instead of towards zero.
    """
    members = basis.groups() == np.array([[_LINEAR], [_SQUARES], [_PRODUCTS]])
    return members[members.sum(axis=1) >= _FEWEST_TO_POOL].astype(float)


def fit_spline(
    groups: Array, gram: Array, moments: Array, total: float, n_rows: float, *, smooth: bool = False
) -> tuple[Array, Array]:
    """Return the coefficients and their ridges, from the inner products of terms and response.

    ``gram`` may have more terms than ``groups``. The extra terms are the common parts, and each is
    a group of its own. If the function is known to be ``smooth``, the groups are pruned harder, and
    the hinges do not get individual ridges.
    """
    n_updates = _ROUNDS if smooth else _ROUNDS + _PASSES
    n_common = len(gram) - len(groups)
    is_hinge = np.append(groups >= _FIRST_HINGES, np.zeros(n_common, bool))
    groups = np.append(groups, groups.max() + 1 + np.arange(n_common))
    severity = np.full(groups.max() + 1, _SMOOTH_SEVERITY if smooth else _SEVERITY)
    severity[len(severity) - n_common :] = _COMMON_SEVERITY
    shared = ridges = np.where(groups == _LINEAR, _FIRST_LINEAR_RIDGE, _FIRST_CURVED_RIDGE)
    precision = evidence.noise_precision(total, n_rows, 0.0)
    for done in range(n_updates + 1):
        ridges[groups == _CONSTANT] = evidence.FREE
        coef, root, determined, precision = evidence.fit_ridge(
            gram, moments, total, n_rows, precision, ridges
        )
        if done == n_updates:
            break
        if done < _ROUNDS:
            shared = ridges = evidence.shared_ridges(determined, coef, groups, severity)
        else:
            # A hinge's prior variance moves to its posterior second moment. Hinges that the data
            # clearly needs are then shrunk less and the others more, which keeps kinks sharp.
            second_moments = coef**2 + np.square(root).sum(axis=0)
            own = (1 + _GROUP_SHARE) / (second_moments + _GROUP_SHARE / shared)
            ridges = np.where(is_hinge, own, shared)
    return coef, ridges
