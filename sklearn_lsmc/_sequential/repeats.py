"""Estimating the change in a portfolio from old runs that were repeated with their old seeds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.typing import Array
from .._utils.warnings import inner_step
from .._validation.learners import quiet_values
from ..regressors import BayesianLSMCRegressor
from ..regressors._rolled import RolledProxy
from .earlier import Origin
from .ledger import Ledger, Stream
from .regression import Valuations, fit_proxy, valuations
from .tables import Runs

#: The slope of the new noise on the old has a prior mean of one and this standard deviation. The
#: prior steadies a slope that is estimated from few repeats.
_SLOPE_PRIOR_STD = 0.5
#: A model is taken to respect its seeds if at least this share of the old noise recurs, with a
#: margin of this many standard errors. It is also accepted if the slope is not below one by that
#: margin, which covers the case of too little noise to tell.
_RECURRING_SHARE, _SIGNIFICANT = 0.2, 2.0
#: With this many rows per term, the regression for the slope also has a linear term in each factor,
#: so that a change in the portfolio is not mistaken for noise.
_ROWS_PER_FACTOR = 3
#: A repeat counts as at most this many times its paths, so that its weight stays finite when the
#: noise cancels exactly.
_MOST_GAIN = 1e4
#: Old runs that are carried over all share the error of the fitted difference, which the residuals
#: cannot show. Their number is limited so that the variance of this error is about this share of
#: the variance of their mean.
_CARRIED_SHARE = 0.1
#: With fewer residual degrees of freedom than this, the slope's standard error is too unreliable.
_FEWEST_SPARE_ROWS = 3
#: When the old proxy is only a guide to the shape, its factor is kept between zero and this, so
#: that a slope from few noisy runs cannot magnify it much.
_STEEPEST_SLOPE = 2


@dataclass(frozen=True, eq=False)
class Repeats:
    """The repeats that have results, and how their noise compares with that of the old runs.

    ``slope`` is the regression slope of the new noise on the old. ``squares`` is the squared noise
    of each run, scaled to one path. ``remaining_squares`` is the same after ``slope`` times the old
    noise has been subtracted.
    """

    runs: Runs
    X: Array
    old_values: Array
    old_fitted: Array
    slope: float
    respects_seeds: bool
    squares: Array
    remaining_squares: Array

    @classmethod
    def of(cls, ledger: Ledger, origin: Origin) -> "Repeats":
        """Compare the results with the origin's."""
        runs = ledger.runs.take(ledger.runs.is_repeat & ledger.runs.is_told)
        old = origin.runs.take(runs.old_run)
        values = old.values[:, 0]
        if not len(runs):
            return cls(runs, old.X, values, values, 1.0, True, values, values)
        fitted = quiet_values(origin.proxies[0], ledger.named(old.X))
        trend = [np.ones(len(runs)), fitted]
        trend += list(old.X.T) if len(runs) > _ROWS_PER_FACTOR * (old.X.shape[1] + 2) else []
        roots = np.sqrt(runs.n_inner)[:, None]
        new, noise = _residuals(roots * np.transpose(trend), roots * np.c_[runs.value, values]).T
        slope, error = _slope(new, noise, len(trend), scale=np.abs(roots.T * values).max())
        if origin.is_exact or np.array_equal(runs.value, values):
            slope, error = 1.0, 0.0
        # The portfolio may have shrunk, so the slope is judged against the size of the new noise.
        size = math.sqrt((new @ new) / (noise @ noise)) if noise.any() else 0.0
        recurs = not error or abs(slope) - _SIGNIFICANT * error >= _RECURRING_SHARE * min(size, 1.0)
        respects = recurs or slope + _SIGNIFICANT * error > 1
        if error:
            slope = 1 + (slope - 1) * _SLOPE_PRIOR_STD**2 / (_SLOPE_PRIOR_STD**2 + error**2)
        return cls(runs, old.X, values, fitted, slope, respects, new**2, (new - slope * noise) ** 2)

    @property
    def gain(self) -> float:
        """The factor by which taking differences cuts the variance of the noise."""
        if not self.squares.any():
            return 1.0
        return float(
            self.squares.sum() / max(self.remaining_squares.sum(), self.squares.sum() / _MOST_GAIN)
        )

    @property
    def differences(self) -> Array:
        """The new values minus the slope times the old values."""
        return self.runs.value - self.slope * self.old_values

    def without_old_noise(self) -> Array:
        """Return the new values minus the noise that they share with the old ones."""
        return self.differences + self.slope * self.old_fitted


def _residuals(terms: Array, values: Array) -> Array:
    terms = terms / np.maximum(np.linalg.norm(terms, axis=0), 1e-300)
    return values - terms @ np.linalg.lstsq(terms, values, rcond=1e-10)[0]


def _slope(y: Array, x: Array, n_terms: int, scale: float) -> tuple[float, float]:
    """Return the slope of ``y`` on ``x`` and its standard error, which is infinite without data."""
    n_spare = len(y) - n_terms - 1
    if n_spare < _FEWEST_SPARE_ROWS or np.abs(x).max() <= 1e-9 * scale:
        return 1.0, math.inf
    slope = float(x @ y / (x @ x))
    return slope, float(np.linalg.norm(x * (y - slope * x)) / (x @ x)) * math.sqrt(len(y) / n_spare)


def fit_rolled(
    ledger: Ledger, origin: Origin, earlier: RolledProxy | None, seed: int
) -> RolledProxy:
    """Return the origin's proxy, scaled, plus a fit to how the new valuations differ from it."""
    repeats, others = Repeats.of(ledger, origin), valuations(ledger)
    X = np.vstack([repeats.X, others.X])
    inherits = (
        ledger.repeated_origin is not None and repeats.respects_seeds and len(repeats.runs) > 0
    )
    if inherits:
        slope, of_others = repeats.slope, np.empty(0)
        if len(others.y):
            of_others = quiet_values(origin.proxies[0], ledger.named(others.X))
        paths = np.append(repeats.gain * repeats.runs.n_inner, others.paths)
        y = np.append(repeats.differences, others.y - slope * of_others)
    else:  # The old proxy is only a guide to the shape, and the new valuations set the level.
        best, carried = (
            repeats.runs.preferring_denoised(),
            _carried_over(ledger, origin, repeats, seed),
        )
        X, y = np.vstack([X, carried.X]), np.concatenate([best.value, others.y, carried.y])
        paths = np.concatenate([best.effective_paths, others.paths, carried.paths])
        fitted = quiet_values(origin.proxies[0], ledger.named(X))
        slope = _slope_on_old_proxy(y, fitted, paths)
        y -= slope * fitted
    difference = None
    if y.any():
        rows = Valuations(X, y, paths)
        start = earlier.difference_ if earlier and earlier.inherits_error == inherits else None
        difference = fit_proxy(ledger, rows, start, seed)
    return rolled_proxy(ledger, origin, (slope, difference, inherits), X)


def _carried_over(ledger: Ledger, origin: Origin, repeats: Repeats, seed: int) -> Valuations:
    """Return runs of the origin's first round, adjusted for the change that the repeats show.

    Those runs were spread over all the scenarios, so they help to find a tail that has moved. None
    are returned if the model ignores its seeds or the origin was exact.
    """
    paths = repeats.runs.n_inner
    rows = np.setdiff1d(np.flatnonzero(origin.runs.round == 1), repeats.runs.old_run)
    rows = ledger.stream(Stream.REPEATS, 0).permutation(rows)
    affordable = _CARRIED_SHARE * (repeats.gain - 1) * paths.sum()
    is_usable = repeats.respects_seeds and not origin.is_exact
    old = origin.runs.take(rows[np.cumsum(origin.runs.n_inner[rows]) <= is_usable * affordable])
    y, differences = repeats.slope * old.values[:, 0], repeats.differences
    if len(old) and differences.any():
        difference = fit_proxy(ledger, Valuations(repeats.X, differences, paths), None, seed)
        y += quiet_values(difference, ledger.named(old.X))
    return Valuations(old.X, y, old.n_inner)


def _slope_on_old_proxy(y: Array, fitted: Array, paths: Array) -> float:
    """Return the slope of the new values on the old proxy's, between zero and two."""
    centred = fitted - np.average(fitted, weights=paths)
    squares = paths @ centred**2
    return (
        float(np.clip(paths @ (centred * y) / squares, 0, _STEEPEST_SLOPE))
        if np.ptp(fitted)
        else 0.0
    )


def rolled_proxy(
    ledger: Ledger, origin: Origin, update: tuple[float, Any, bool], X: Array
) -> RolledProxy:
    """Return the origin's proxy times a slope, plus a difference that was fitted at ``X``."""
    slope, difference, inherits = update
    regressor = BayesianLSMCRegressor() if ledger.estimator is None else ledger.estimator
    proxy = RolledProxy(origin.proxies[0], slope, regressor, inherits)
    known = np.vstack([origin.runs.X, X]) if inherits else X
    with inner_step():
        return proxy.with_difference(difference, ledger.named(known))
