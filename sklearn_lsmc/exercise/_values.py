"""A value function that is fitted to one-step conditional means, and the martingale it defines.

The conditional mean of the next date's value is estimated by taking one step from the same state
with several Sobol shocks, which are called inner points.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri
from tqdm.auto import tqdm

from .._solvers.evidence import posterior_root
from .._utils.parallel import row_blocks, single_thread
from .._utils.typing import Array
from .._validation.learners import fit_clone, quiet_values, seeded_clone
from ..basis._families import Marginals
from ..basis._polynomials import PolynomialBasis
from ..basis._sobol import cell_centres, next_cells, sobol_engine
from ..basis._terms import list_terms
from ._problem import Checked
from ._widening import Shocks, Widening

#: The number of inner points that are averaged for each regression target. More would give less
#: noisy targets, but a slower fit.
_FITTING_POINTS = 16
#: A problem receives about this many states per call, so that they stay in the cache.
_STATES_AT_ONCE = 2**13
#: Only this many leading features enter the cubic, which limits its number of terms. The other
#: features enter linearly.
_LEADING = 5
#: The number of knots if there is one feature. With several, the numbers of knots in the first
#: feature, the second, their difference and the payoff. More knots follow the value more closely,
#: but add noise.
_SOLE_KNOTS, _KNOTS = 32, (10, 5, 5, 8)
#: A small sample gets about one term per this many rows, so that it is not overfitted.
_ROWS_PER_TERM = 20
#: With more rows than this, the knots span three standard deviations on each side instead of two. A
#: smaller sample has too few rows so far out.
_ROWS_FOR_WIDE_KNOTS = 2_000
#: The terms are collinear, since every piecewise linear function includes a constant. This tiny
#: ridge penalty makes the solution unique.
_RIDGE = 1e-7


def inner_points(n_points: int, n_shocks: int, rng: np.random.Generator) -> Array:
    """Return half of ``n_points`` Sobol points. Their mirror images are the other half."""
    return cell_centres(next_cells(sobol_engine(n_shocks, rng), (n_points + 1) // 2))


@dataclass(frozen=True, eq=False)
class _Learner:
    """A fitted scikit-learn regressor with the interface of a ``HoldingModel``."""

    fitted: Any

    def __call__(self, features: Array, payoffs: Array) -> Array:
        return quiet_values(self.fitted, features, "estimator")


@dataclass(eq=False)
class ValueFunction:
    """The larger of the payoff and the fitted continuation value, at each date."""

    problem: Checked
    models: dict[int, Callable[[Array, Array], Array]] = field(default_factory=dict)
    widening: Widening | None = None

    def fit(
        self, paths: list[Array], estimator: Any, rng: np.random.Generator, verbose: bool = False
    ) -> "ValueFunction":
        """Go backward through the dates, regressing the next date's mean value on the features."""
        points = inner_points(_FITTING_POINTS, self.problem.n_shocks, rng)
        dates = range(self.problem.n_dates - 2, -1, -1)
        with single_thread():
            for date in tqdm(dates, desc="Dates") if verbose else dates:
                states = paths[date]
                shifts = rng.random((len(states), self.problem.n_shocks))
                means = self.next_mean(date + 1, states, points, shifts)
                features = self.problem.features(date, states)
                if estimator is None:
                    payoffs = self.problem.payoffs(date, states)
                    self.models[date] = HoldingModel.fit(features, payoffs, means)
                else:
                    learner = seeded_clone(estimator, int(rng.integers(2**31)))
                    fitted, _ = fit_clone(learner, "estimator", features, means, None)
                    self.models[date] = _Learner(fitted)
        return self

    def payoff_and_continuation(self, date: int, states: Array) -> tuple[Array, Array]:
        """Return the payoff and the continuation value."""
        payoffs = self.problem.payoffs(date, states)
        if date not in self.models:
            return payoffs, np.zeros(len(states))
        return payoffs, self.models[date](self.problem.features(date, states), payoffs)

    def next_mean(self, date: int, earlier: Array, points: Array, shifts: Array) -> Array:
        """Return an unbiased estimate of the mean value at ``date``, given the previous states."""
        means, size = np.empty(len(earlier)), 2 * len(points)
        for rows in row_blocks(len(earlier), max(_STATES_AT_ONCE // size, 1)):
            uniforms = points + shifts[rows, None]
            uniforms -= uniforms >= 1
            z = ndtri(uniforms.clip(min=1e-16))
            z = np.concatenate([z, -z], axis=1).reshape(-1, points.shape[1])
            if self.widening is None:
                means[rows] = self._next_values(date, earlier[rows], z).mean(axis=1)
                continue
            # Weight only the difference from a step with zero shocks, which adds far less noise.
            z, weights = self.widening.stretched(z)
            centre = self._next_values(date, earlier[rows], np.zeros_like(z[::size]))
            changes = self._next_values(date, earlier[rows], z) - centre
            means[rows] = centre[:, 0] + (weights.reshape(-1, size) * changes).mean(axis=1)
        return means

    def _next_values(self, date: int, earlier: Array, z: Array) -> Array:
        """Return one row per earlier state, with the value after each of its shocks."""
        states = self.problem.step(date, earlier.repeat(len(z) // len(earlier), axis=0), z)
        return np.maximum(*self.payoff_and_continuation(date, states)).reshape(len(earlier), -1)

    def walk(
        self,
        starts: Array,
        draw: Callable[[int], tuple[Array, Array]],
        points: Array,
        *,
        dual: bool,
    ) -> tuple[Array, Array]:
        """Simulate new paths, and return their samples of the lower and the upper bound.

        These are the payoff minus the martingale, at the rule's stopping date and at its maximum.
        ``draw(date)`` returns that date's shocks and the random shifts of its inner points. If
        ``dual`` is False, each path ends where the rule stops, and the second is not valid.
        """
        lower, martingale = np.zeros((2, len(starts)))
        upper = np.full(len(starts), -np.inf)
        states, rows, alive = starts, np.arange(len(starts)), np.ones(len(starts), dtype=bool)
        for date in range(self.problem.n_dates):
            z, shifts = draw(date)
            expected = self.next_mean(date, states, points, shifts[rows])
            states = self.problem.step(date, states.copy(), z[rows])
            payoffs, holding = self.payoff_and_continuation(date, states)
            martingale[rows] += np.maximum(payoffs, holding) - expected
            hedged, is_last = payoffs - martingale[rows], date == self.problem.n_dates - 1
            may_stop = (payoffs > 0) | is_last
            upper[rows] = np.where(may_stop, np.maximum(upper[rows], hedged), upper[rows])
            stops = alive[rows] & may_stop & (payoffs >= holding)
            lower[rows[stops]], alive[rows[stops]] = hedged[stops], False
            if not dual:
                states, rows = states[~stops], rows[~stops]
                if not len(rows):
                    break
        return lower, upper


def draw_paths(
    problem: Checked, starts: Array, rng: np.random.Generator, widening: Widening | None = None
) -> list[Array]:
    """Return the states at every date except the last, where no regression is needed."""
    paths, shocks = [starts], Shocks(widening, (len(starts), problem.n_shocks), rng)
    for date in range(problem.n_dates - 1):
        paths.append(problem.step(date, paths[-1].copy(), shocks.draw()))
    return paths[1:]


@dataclass(frozen=True, eq=False)
class HoldingModel:
    """The default continuation value, which is fast to evaluate.

    It is a cubic plus piecewise linear terms, which ``lines`` holds as knots and heights.
    """

    basis: PolynomialBasis | None
    coef: Array
    lines: list[tuple[Array, Array]]

    @classmethod
    def fit(cls, features: Array, payoffs: Array, y: Array) -> "HoldingModel":
        """Regress ``y`` by least squares."""
        axes, n_features = _axes(features, payoffs), features.shape[1]
        most_terms = max(len(y) // _ROWS_PER_TERM, 2)
        counts = [min(k, most_terms // 8) for k in _KNOTS]
        if n_features == 1:
            counts = [min(_SOLE_KNOTS, most_terms)]
        knots = [_knots(axis, count) for axis, count in zip(axes, counts, strict=True)]
        basis = None if n_features == 1 else _polynomials(features, most_terms // 2)
        gram, moments = np.zeros(()), np.zeros(())
        for rows in row_blocks(len(y), _STATES_AT_ONCE):
            terms = [_hats(axis[rows], points) for axis, points in zip(axes, knots, strict=True)]
            design = np.vstack(terms if basis is None else [*terms, basis.evaluate(features[rows])])
            gram, moments = gram + design @ design.T, moments + design @ y[rows]
        root = posterior_root(gram, 1.0, np.full(len(gram), _RIDGE), jitter=1e-11)
        *heights, coef = np.split(root.T @ (root @ moments), np.cumsum([len(k) for k in knots]))
        return cls(basis, coef, [_extended(*line) for line in zip(knots, heights, strict=True)])

    def __call__(self, features: Array, payoffs: Array) -> Array:
        """Return the continuation value."""
        values = 0.0 if self.basis is None else self.basis.combine(features, self.coef)
        for axis, (points, heights) in zip(_axes(features, payoffs), self.lines, strict=True):
            values = values + np.interp(axis, points, heights)
        return np.asarray(values)


def _axes(features: Array, payoffs: Array) -> list[Array]:
    """Return the variables that get a piecewise linear term."""
    if features.shape[1] == 1:
        return [features[:, 0]]
    return [features[:, 0], features[:, 1], features[:, 0] - features[:, 1], payoffs]


def _knots(values: Array, count: int) -> Array:
    """Return knots at evenly spaced normal scores. The outer two only determine the end slopes."""
    widest = 3 if len(values) > _ROWS_FOR_WIDE_KNOTS else 2
    scores = np.linspace(-widest, widest, count + 2)
    points = np.quantile(values, ndtr(scores))
    is_new = np.diff(points, prepend=-np.inf) > 1e-9 * np.abs(points).max()
    return points[is_new]


def _hats(values: Array, points: Array) -> Array:
    """Return the hat functions, one row per knot, extrapolated linearly beyond the outer knots."""
    if len(points) == 1:
        return np.ones((1, len(values)))
    left = (np.searchsorted(points, values) - 1).clip(0, len(points) - 2)
    share = (values - points[left]) / np.diff(points)[left]
    hats, columns = np.zeros((len(points), len(values))), np.arange(len(values))
    hats[left, columns], hats[left + 1, columns] = 1 - share, share
    return hats


def _extended(points: Array, heights: Array) -> tuple[Array, Array]:
    """Add a distant point at each end, since ``np.interp`` does not extrapolate."""
    if len(points) == 1:
        return points, heights
    reach, slopes = 1e4 * np.ptp(points), np.diff(heights) / np.diff(points)
    ends = heights[0] - reach * slopes[0], heights[-1] + reach * slopes[-1]
    return np.r_[points[0] - reach, points, points[-1] + reach], np.r_[ends[0], heights, ends[1]]


def _polynomials(features: Array, most_terms: int) -> PolynomialBasis:
    marginals = Marginals.of(features, None, 3)
    caps, n_features = marginals.caps, features.shape[1]
    leading = caps[:_LEADING] + [0] * (n_features - _LEADING)
    rest = [j for j in range(_LEADING, n_features) if caps[j]]
    for degree in (3, 2, 1):
        powers = list_terms(leading, degree)
        if len(powers) + len(rest) <= most_terms:
            break
    powers = np.vstack([powers, np.eye(n_features, dtype=powers.dtype)[rest]])
    return marginals.basis(powers[np.argsort(powers.sum(axis=1), kind="stable")])
