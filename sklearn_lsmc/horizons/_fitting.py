"""Fitting every date's regression, from the last date to the first."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from .._solvers.units import Units
from .._utils.parallel import single_thread, stream
from .._utils.typing import Array
from .._utils.warnings import DataWarning, inner_step, warn
from .._validation.learners import fit_clone, quiet_values, seeded_clone
from .._validation.paths import FEWEST_TESTED
from ..denoising._steps import explained_noise, hedge_profit
from ..exercise._rule import N_PARTS, gains_from_early_exercise, held_out_values, t_statistic
from ._date_regressor import DateRegressor, DirectionLearner, coarse_ramps, ramps_one_date_earlier
from ._paths import FittingPaths

#: A gain from stopping is beyond doubt if it exceeds this many standard errors.
_BEYOND_DOUBT = 3.0
#: A doubtful rule is used if stopping beats waiting for one date at the one-sided 5% level.
_LIKELY = 1.645
#: That test takes in the paths that all but stop: those whose payoff falls short by less than this
#: share of a step's noise. It would otherwise depend on where a noisy fit has put the boundary.
_NEAR_STOPPING = 0.2
#: Shocks and martingales that belong to their steps explain far more than this share of the noise.
_LEAST_EXPLAINED = 0.02


class BackwardFit:
    """One pass through the dates. The default regression is always fitted, as a reference.

    ``is_worth_stopping`` says whether the paths show a gain from early exercise. ``is_disputed``
    says that they leave the answer in doubt.
    """

    def __init__(self, paths: FittingPaths, estimator: Any, seed: np.random.SeedSequence) -> None:
        n_paths, n_dates = len(paths.rows), paths.states.shape[1]
        self.paths, self.estimator, self.seed = paths, estimator, seed
        self.bounds = paths.bounds()
        self.references: list[Any] = [None] * n_dates
        self.estimators: list[Any] = [None] * n_dates
        self.is_worth_stopping, self.is_disputed = True, False
        self._learner = DirectionLearner(stream(seed))
        self._ramps: Array = np.empty((0, paths.states.shape[2] + 1))
        # What a path gets after the date in hand: under the rule, if it waits for the last exercise
        # date, and if it waits for the next one.
        self._cash, self._held, self._waiting = np.zeros((3, n_paths))
        # The reference's value at that date, and the gains from stopping instead of waiting.
        self._values, self._step_gains = np.zeros((2, n_paths))
        self._stopping_dates = np.full(n_paths, -1)
        self._variance = self._explained = 0.0

    def run(self, verbose: bool) -> "BackwardFit":
        """Fit every date, and weigh the evidence for early exercise."""
        with single_thread(), inner_step():
            for _ in tqdm(self.dates(), "Dates", len(self.estimators), disable=not verbose):
                pass
        is_tested = len(self._cash) >= FEWEST_TESTED
        if is_tested and self._explained < _LEAST_EXPLAINED * self._variance:
            name = "martingales" if self.paths.shocks is None else "shocks"
            warn(
                f"The {name} explain next to none of the noise. Check that {name}[:, k] belongs to "
                "the step that led to states[:, k], and that the paths are in the same order.",
                DataWarning,
            )
        if is_tested and len(self.paths.exercise_dates) > 1:
            score = t_statistic(self._step_gains)
            is_sure = score > _BEYOND_DOUBT or self._beats_holding()
            self.is_worth_stopping = is_sure or score > _LIKELY
            stops_early = np.isin(self._stopping_dates, self.paths.exercise_dates[:-1]).any()
            self.is_disputed = bool(stops_early) and not is_sure and score > -_LIKELY
        return self

    def dates(self) -> Iterator[tuple[int, Array, Array]]:
        """Go backward, and yield each date with its states and what the paths get after it."""
        for date in reversed(range(len(self.estimators))):
            X = self.paths.at(self.paths.states, date)
            yield date, X, self._cash
            holding = self._fit_date(date, X)
            if date in self.paths.exercise_dates:
                self._exercise(date, holding)
            if date:
                self._carry(date, X)

    def _fit_date(self, date: int, X: Array) -> Array:
        """Fit one date, and return the values of holding on that decide any exercise."""
        cash, folds, (low, high) = self._cash, self.paths.folds, self.bounds[date]
        decides = date in self.paths.exercise_dates
        model = self.references[date] = self.estimators[date] = DateRegressor(self._ramps)
        holding = model.fit_in_folds(X, cash, folds, hold_out=decides).clip(low, high)
        self._values = model.evaluate(X).clip(low, high) if decides else holding
        if self.estimator is None or not np.ptp(cash) or not np.ptp(X, axis=0).any():
            return holding
        seed = int(stream(self.seed, date).integers(2**31))
        model, _ = fit_clone(seeded_clone(self.estimator, seed), "estimator", X, cash, None)
        self.estimators[date], fitted = model, quiet_values(model, X, "the estimator")
        if not decides:
            return holding
        # A poor rule would lower the values at all earlier dates, so the better regression decides.
        own = held_out_values(model, X, cash, fitted, folds % N_PARTS).clip(low, high)
        return own if np.sum((cash - own) ** 2) < np.sum((cash - holding) ** 2) else holding

    def _exercise(self, date: int, holding: Array) -> None:
        payoffs = self.paths.at(self.paths.exercise_values, date)
        stops = payoffs > holding
        self._values = np.maximum(self._values, payoffs)
        self._cash, self._stopping_dates[stops] = np.where(stops, payoffs, self._cash), date
        if date == self.paths.exercise_dates[-1]:
            self._held = self._waiting = self._cash
            return
        lowest = self.bounds[date, 0]
        self._step_gains += _gains_over_waiting(payoffs, self._waiting, holding, lowest)
        self._waiting = np.maximum(payoffs, lowest)

    def _carry(self, date: int, X: Array) -> None:
        """Move the amounts to the date before, and take out the noise of the step."""
        paths, earlier = self.paths, self.paths.at(self.paths.states, date - 1)
        flows = paths.at(paths.cash_flows, date)
        discount = paths.at(paths.discount, date) / paths.at(paths.discount, date - 1)
        values = discount * (flows + self._values)

        before, after = Units.of(earlier).inputs(earlier), Units.of(X).inputs(X)
        ramps = self._learner.ramps(after, values)
        self._ramps = ramps_one_date_earlier(ramps, after, before)
        noise = self._noise(date, before, after, values, ramps)
        self._cash, self._held, self._waiting = (
            discount * (flows + each) - noise for each in (self._cash, self._held, self._waiting)
        )

    def _noise(self, date: int, before: Array, after: Array, values: Array, ramps: Array) -> Array:
        """Return the part of the ``values`` that the step's shocks and martingales explain."""
        paths, noise, halves = self.paths, np.zeros(len(values)), self.paths.folds % 2 == 0
        if not np.ptp(values) or (paths.shocks is None and paths.martingales is None):
            return noise
        if paths.shocks is not None:
            shocks, bends = paths.at(paths.shocks, date), np.vstack([coarse_ramps(after), ramps])
            noise = explained_noise(before, after, shocks, values, bends, halves)
        if paths.martingales is not None:
            changes = paths.at(paths.martingales, date) - paths.at(paths.martingales, date - 1)
            changes /= paths.at(paths.discount, date - 1)[:, None]
            bends = np.vstack([coarse_ramps(before), self._ramps[: len(ramps)]])
            noise += hedge_profit(before, changes, values - noise, bends, halves)

        linear = np.linalg.lstsq(before @ before.T, before @ values, rcond=1e-10)[0]
        residuals = values - linear @ before
        self._variance += np.var(residuals)
        # A useless hedge has a variance too, so only the fall in the variance counts for it.
        fall = np.var(residuals) - np.var(residuals - noise)
        self._explained += fall if paths.shocks is None else np.var(noise)
        return noise

    def _beats_holding(self) -> bool:
        paths, dates, payoffs = self.paths, self._stopping_dates, None
        # Only for a plain option does the next date's payoff say whether stopping was right.
        if paths.shocks is None and paths.martingales is None and not paths.cash_flows.any():
            cells = np.ix_(paths.rows, paths.exercise_dates)
            payoffs = paths.exercise_values[cells] * paths.discount[cells]
            dates = np.where(dates < 0, -1, np.searchsorted(paths.exercise_dates, dates))
        gains = (self._cash - self._held) * paths.at(paths.discount, 0)
        return gains_from_early_exercise(gains, _BEYOND_DOUBT, payoffs, dates)


def fit_paths(
    paths: FittingPaths, estimator: Any, seed: np.random.SeedSequence, verbose: bool
) -> tuple[BackwardFit, list[Any] | None, list[Any] | None, Array]:
    """Return the fit, the references and the rivals that give its errors, and the disputed dates.

    The references are None if the fit's own regressions serve. The rivals take the other view of
    early exercise, and are None unless that is disputed.
    """
    dates, rivals = paths.exercise_dates, None
    held = replace(paths, exercise_dates=dates[-1:])
    fit = first = BackwardFit(paths, estimator, seed).run(verbose)
    if not first.is_worth_stopping:
        fit = BackwardFit(held, estimator, seed).run(verbose)
    if first.is_disputed:
        rivals = (BackwardFit(held, None, seed).run(verbose) if fit is first else first).references

    references = None if estimator is None else fit.references
    if paths.may_drift:  # Only a fit without the martingales can show their bias.
        unhedged = replace(fit.paths, martingales=None)
        references = BackwardFit(unhedged, None, seed).run(verbose).references
    return fit, references, rivals, dates[:-1] if first.is_disputed else dates[:0]


def _gains_over_waiting(payoffs: Array, waiting: Array, holding: Array, lowest: float) -> Array:
    """Return what each path gains by stopping, weighted by how much that says about the rule."""
    gains, is_candidate = payoffs - waiting, payoffs > lowest
    noise = gains[is_candidate].std() if is_candidate.sum() > 1 else 0.0
    if not noise:
        return np.zeros(len(gains))
    is_near = np.clip(1 + (payoffs - holding) / (_NEAR_STOPPING * noise), 0, 1)
    # Within a step's noise of the strike, waiting is always better. Large payoffs have large noise.
    is_deep = np.clip((payoffs - lowest) / noise - 1, 0, 1)
    sizes = np.abs(payoffs) + np.abs(payoffs[is_candidate]).mean() + waiting.std() + noise
    return is_near * is_deep * gains / sizes
