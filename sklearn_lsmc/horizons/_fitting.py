"""Fitting every date's regression, from the last date to the first."""

from typing import Any

import numpy as np
from tqdm.auto import tqdm

from .._solvers.units import Units
from .._utils.parallel import single_thread, stream
from .._utils.typing import Array
from .._utils.warnings import DataWarning, inner_step, warn
from .._validation.learners import fit_clone, quiet_values, seeded_clone
from ..exercise._evidence import gains_from_early_exercise
from ..exercise._induction import backward_induction
from ._date_regressor import DateRegressor
from ._martingale import explained_noise
from ._paths import Paths
from ._ramps import DirectionLearner, ramps_one_date_earlier

#: Early exercise must beat holding on by this many standard errors, as in LongstaffSchwartzPolicy.
_MIN_EVIDENCE = 3.0
#: Shocks that belong to their steps explain far more than this share of the steps' variance.
_LEAST_EXPLAINED = 0.02


class BackwardFit:
    """One pass through the dates. The default regression is always fitted, as a reference."""

    def __init__(self, paths: Paths, estimator: Any, seed: np.random.SeedSequence) -> None:
        n_paths, n_dates = paths.cash_flows.shape
        self.paths, self.estimator, self.seed = paths, estimator, seed
        self.bounds = paths.bounds()
        self.references: list[Any] = [None] * n_dates
        self.estimators: list[Any] = [None] * n_dates
        self._learner = DirectionLearner(stream(seed))
        self._ramps: Array | None = None
        # The reference's value at the date in hand, and what a path gets if it never stops early.
        self._values, self._held = np.zeros((2, n_paths))
        self._variance = self._explained = 0.0

    def run(self, verbose: bool) -> bool:
        """Fit every date, and return whether any early exercise was shown to be worth it."""
        paths = self.paths
        self._progress = tqdm(total=len(self.estimators), desc="Dates", disable=not verbose)
        with self._progress, single_thread(), inner_step():
            dates, cash = backward_induction(paths.exercise_values, self._estimate, self._carry)
        if self._explained < _LEAST_EXPLAINED * self._variance and len(cash) >= 1_000:
            warn(
                "The shocks explain next to none of the noise. Check that shocks[:, k] holds the "
                "step that led to states[:, k], and that the paths are in the same order.",
                DataWarning,
            )
        if len(paths.exercise_dates) < 2:
            return True
        # Only for a plain option does the next date's payoff say whether stopping was right.
        payoffs = None
        if paths.shocks is None and not paths.cash_flows.any():
            payoffs = (paths.exercise_values * paths.discount)[:, paths.exercise_dates]
            dates = np.where(dates < 0, -1, np.searchsorted(paths.exercise_dates, dates))
        gains = (cash - self._held) * paths.discount[:, 0]
        return gains_from_early_exercise(gains, _MIN_EVIDENCE, payoffs, dates)

    def _estimate(self, date: int, cash: Array) -> tuple[Array, Array]:
        X, payoffs = self.paths.states[:, date], self.paths.exercise_values[:, date]
        X, (low, high) = np.ascontiguousarray(X), self.bounds[date]
        model = self.references[date] = DateRegressor(self._ramps).fit(X, cash)
        holding = self._values = model.evaluate(X).clip(low, high)
        if self.estimator is not None and np.ptp(cash) and np.ptp(X, axis=0).any():
            seed = int(stream(self.seed, date).integers(2**31))
            model, _ = fit_clone(seeded_clone(self.estimator, seed), "estimator", X, cash, None)
            holding = quiet_values(model, X, "the estimator").clip(low, high)
        self.estimators[date] = model
        self._progress.update()
        if date not in self.paths.exercise_dates:
            return np.empty(0, int), np.empty(0)
        self._values = np.where(payoffs > holding, payoffs, self._values)
        if date == self.paths.exercise_dates[-1]:
            self._held = np.where(payoffs > holding, payoffs, self._held)
        return np.arange(len(X)), holding

    def _carry(self, date: int, cash: Array) -> Array:
        paths, noise = self.paths, np.zeros(len(cash))
        flows, discount = paths.cash_flows[:, date], paths.step_discount(date)
        before, after = (
            Units.of(X).inputs(X) for X in paths.states[:, date - 1 : date + 1].swapaxes(0, 1)
        )
        values = discount * (flows + self._values)
        ramps = self._learner.ramps(after, values)
        self._ramps = ramps_one_date_earlier(ramps, after, before)
        if paths.shocks is not None and np.ptp(values):
            noise = explained_noise(before, after, paths.shocks[:, date], values, ramps)
            linear = np.linalg.lstsq(before @ before.T, before @ values, rcond=1e-10)[0]
            self._variance += np.var(values - linear @ before)
            self._explained += np.var(noise)
        self._held = discount * (flows + self._held) - noise
        return discount * (flows + cash) - noise
