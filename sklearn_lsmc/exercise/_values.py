"""A value function that is fitted to one-step conditional means, and the martingale it defines.

The conditional mean of the next date's value is estimated by taking one step from the same state
with several Sobol shocks, which are called inner points.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri
from tqdm.auto import tqdm

from .._utils.parallel import row_blocks, single_thread
from .._utils.typing import Array
from .._validation.learners import fit_clone, quiet_values, seeded_clone
from ..basis._sobol import cell_centres, next_cells, sobol_engine
from ._holding import HoldingModel
from ._problem import Checked
from ._widening import Shocks, Widening

#: The number of inner points that are averaged for each regression target. More would give less
#: noisy targets, but a slower fit.
_FITTING_POINTS = 16
#: A problem receives about this many states per call, so that they stay in the cache.
STATES_AT_ONCE = 2**13


def inner_points(n_points: int, n_shocks: int, rng: np.random.Generator) -> Array:
    """Return half of ``n_points`` Sobol points. Their mirror images are the other half."""
    return cell_centres(next_cells(sobol_engine(n_shocks, rng), (n_points + 1) // 2))


class Walk(NamedTuple):
    """Each path's payoff minus martingale, at the rule's stopping date and at its maximum."""

    lower: Array
    upper: Array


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
        for rows in row_blocks(len(earlier), max(STATES_AT_ONCE // size, 1)):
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
    ) -> Walk:
        """Simulate new paths, and return their samples of the lower and the upper bound.

        ``draw(date)`` returns that date's shocks and the random shifts of its inner points. If
        ``dual`` is False, each path ends where the rule stops, and ``upper`` must not be used.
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
        return Walk(lower, upper)


def draw_paths(
    problem: Checked, starts: Array, rng: np.random.Generator, widening: Widening | None = None
) -> list[Array]:
    """Return the states at every date except the last, where no regression is needed."""
    paths, shocks = [starts], Shocks(widening, (len(starts), problem.n_shocks), rng)
    for date in range(problem.n_dates - 1):
        paths.append(problem.step(date, paths[-1].copy(), shocks.draw()))
    return paths[1:]
