"""Fitting the proxy to every valuation so far.

In a study that was rolled forward, it is the origin's proxy plus a fit to the change in the
portfolio, which old runs show when they are repeated with their old seeds.
"""

import copy
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Array
from .._utils.warnings import inner_step
from .._validation.frames import as_table
from .._validation.learners import fit_clone, quiet_fit, quiet_values, seeded_clone
from .._validation.weight_routing import takes_weights
from ..regressors import AdaptiveLSMCRegressor, BayesianLSMCRegressor
from ..regressors._posterior.sample import is_large
from ..regressors._posterior.tails import drop_stretches
from ..regressors._rolled import RolledProxy
from .earlier import Origin
from .ledger import Ledger, Stream
from .tables import Added, Pooled, Runs

#: A value with a stated standard error counts as at most this many paths, so that an error of zero
#: does not give it infinite weight.
_MOST_PATHS = 1e5
#: Sorted standard errors are split into groups wherever one is this many times the one before.
#: Chance alone leaves such gaps only among the few smallest or largest errors.
_GAP_RATIO = 2.0
#: Fewer values than this say too little about their own scatter.
FEWEST_FOR_SCATTER = 8
#: A network that was fitted to few rows may have dropped a factor that matters, and a warm start
#: does not bring it back. Below this many rows the proxy is therefore fitted from scratch, provided
#: that rows times factors is below the second limit, which keeps the fit quick.
_FEW_ROWS, _QUICK_FIT_CELLS = 1_000, 10_000
#: The values are rounded to this many bits of their range before the fit. The study then gives the
#: same results if the values pass through a file that drops their last digits.
_BITS = 26
#: A fit that only measures the noise has at most this many terms, which keeps it quick.
_ROUGH_FIT_TERMS = 50
#: A line of business, or an early round, gets one sparse and one dense network. That halves the
#: time of its fit, and adds little to its error. A single network would understate its own error,
#: which the next round's test would then hold against the study.
_FEWER_NETWORKS = 2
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


class FittingRows(NamedTuple):
    """The rows of a regression, and the effective number of paths behind each."""

    X: Array
    y: Array
    paths: Array


def fitting_rows(ledger: Ledger) -> FittingRows:
    """Return the added valuations, and then the results of the new runs."""
    told = ledger.runs.told()
    # An estimator without sample weights gets one row per run, as runs have similar path counts.
    valued = Pooled.of(told) if _takes_weights(ledger) else told
    paths = valued.paths if isinstance(valued, Pooled) else valued.effective_paths
    return FittingRows(
        np.vstack([ledger.added.X, ledger.at(valued.scenario)]),
        np.concatenate([ledger.added.value, valued.value]),
        np.append(added_paths(ledger), paths),
    )


def fit_proxy(ledger: Ledger, rows: FittingRows, earlier: Any, seed: int) -> Any:
    """Fit the user's estimator, or else a BayesianLSMCRegressor warm-started from ``earlier``."""
    X, y = ledger.named(rows.X), np.apply_along_axis(_rounded, 0, rows.y)
    y = y if y.ndim == 1 else as_table(y, ledger.lines)
    if ledger.estimator is not None:
        paths = rows.paths if _takes_weights(ledger) else None
        return fit_clone(seeded_clone(ledger.estimator, seed), "estimator", X, y, paths)[0]
    starts_afresh = earlier is None or (len(y) < _FEW_ROWS and X.size < _QUICK_FIT_CELLS)
    proxy = BayesianLSMCRegressor() if starts_afresh else copy.deepcopy(earlier)
    proxy.set_params(warm_start=True, random_state=seed, exact=ledger.is_exact)
    proxy.set_params(**_effort(ledger, len(y), X.shape[1], of_lines=y.ndim > 1))
    quiet_fit(proxy, "estimator", X, y, rows.paths)
    # The rounds aim at a tail of the total, and not at one of a line or of a quarter's change.
    is_of_total = y.ndim == 1 and not ledger.is_of_line and not ledger.earlier
    if is_of_total and (ledger.runs.told().round > 1).any():
        drop_stretches(proxy, ledger.measure.sign)
    return proxy.set_params(warm_start=False)


def _effort(ledger: Ledger, n_rows: int, n_factors: int, of_lines: bool) -> dict[str, Any]:
    """Return the blend's members. A slow fit that no final figure rests on gets fewer of them."""
    is_early = 0 < ledger.runs.round.max(initial=0) < ledger.n_rounds and not ledger.is_exact
    is_unused = ledger.firm.needs_lines and not of_lines
    is_draft = (is_early or is_unused) and is_large(n_rows, n_factors)
    is_line = (of_lines or ledger.is_of_line) and not ledger.is_of_table
    n_networks = _FEWER_NETWORKS if is_draft or is_line else BayesianLSMCRegressor().n_networks
    is_slow = is_draft or (is_line and is_large(n_rows, n_factors))
    return {"n_networks": 1 if is_unused else n_networks, "polynomial": not is_slow}


def _takes_weights(ledger: Ledger) -> bool:
    return ledger.estimator is None or takes_weights(ledger.estimator)


def _rounded(values: Array) -> Array:
    width = np.ptp(values)
    if width <= 1e-13 * np.abs(values).max():
        return np.full(len(values), values[0])
    step = 2.0 ** (np.floor(np.log2(1.1 * width)) - _BITS)
    return np.round(values / step) * step


def added_paths(ledger: Ledger) -> Array:
    """Return the effective number of paths of each added value.

    The value's ``n_inner`` is used if it was given. Otherwise the standard errors are pooled first.
    Weighting by individual sample errors would bias the fit, because the sample mean and the sample
    error of a skewed payoff are correlated.
    """
    added, told = ledger.added, ledger.runs.told()
    paths = added.n_inner.astype(float)
    by_error = (added.n_inner == 1) & ~np.isnan(added.std_error)
    if not by_error.any():
        return paths
    errors, batches = added.std_error[by_error], added.batch[by_error]
    variances = np.empty(len(errors))
    for batch in np.unique(batches):
        variances[batches == batch] = _pooled_variances(errors[batches == batch])
    others = Added(ledger.factors(told), told.round, told.effective_paths, told.outputs)
    others = others.extended(added.take(~by_error))
    path_variance = _path_variance(others) if len(others) > 1 else variances.mean()
    if path_variance > 0:
        paths[by_error] = path_variance / np.maximum(variances, path_variance / _MOST_PATHS)
    return paths


def _pooled_variances(errors: Array) -> Array:
    """Return each error's variance, averaged over the errors of about the same size.

    An error of zero suggests that the errors come from few paths, so they then all form one group.
    """
    groups = np.zeros(len(errors), int)
    if errors.all():
        order = np.argsort(errors)
        starts = np.flatnonzero(errors[order][1:] > _GAP_RATIO * errors[order][:-1]) + 1
        for start in starts[np.minimum(starts, len(errors) - starts) >= FEWEST_FOR_SCATTER]:
            groups[order[start:]] += 1
    return (np.bincount(groups, errors**2) / np.bincount(groups))[groups]


def _path_variance(valued: Added) -> float:
    """Return the variance of one path, from the stated errors or else from a quick fit."""
    stated = valued.std_error**2 * valued.n_inner
    if not np.isnan(stated).all():
        return float(np.nanmean(stated))
    rough = AdaptiveLSMCRegressor(criterion="bic", max_terms=_ROUGH_FIT_TERMS, variance_model=False)
    quiet_fit(rough, "estimator", valued.X, valued.value, valued.n_inner)
    residuals = valued.value - quiet_values(rough, valued.X)
    return float(np.mean(valued.n_inner * residuals**2))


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
        total = self.squares.sum()
        return float(total / max(self.remaining_squares.sum(), total / _MOST_GAIN))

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
    repeats, others = Repeats.of(ledger, origin), fitting_rows(ledger)
    X = np.vstack([repeats.X, others.X])
    has_repeats = ledger.repeated_origin is not None and len(repeats.runs) > 0
    inherits = has_repeats and repeats.respects_seeds
    if inherits:
        slope, of_others = repeats.slope, np.empty(0)
        if len(others.y):
            of_others = quiet_values(origin.proxies[0], ledger.named(others.X))
        paths = np.append(repeats.gain * repeats.runs.n_inner, others.paths)
        y = np.append(repeats.differences, others.y - slope * of_others)
    else:  # The old proxy is only a guide to the shape, and the new valuations set the level.
        best = repeats.runs.preferring_denoised()
        carried = _carried_over(ledger, origin, repeats, seed)
        X, y = np.vstack([X, carried.X]), np.concatenate([best.value, others.y, carried.y])
        paths = np.concatenate([best.effective_paths, others.paths, carried.paths])
        fitted = quiet_values(origin.proxies[0], ledger.named(X))
        slope = _slope_on_old_proxy(y, fitted, paths)
        y -= slope * fitted
    difference = None
    if y.any():
        rows = FittingRows(X, y, paths)
        start = earlier.difference_ if earlier and earlier.inherits_error == inherits else None
        difference = fit_proxy(ledger, rows, start, seed)
    return rolled_proxy(ledger, origin, (slope, difference, inherits), X)


def _carried_over(ledger: Ledger, origin: Origin, repeats: Repeats, seed: int) -> FittingRows:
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
        difference = fit_proxy(ledger, FittingRows(repeats.X, differences, paths), None, seed)
        y += quiet_values(difference, ledger.named(old.X))
    return FittingRows(old.X, y, old.n_inner)


def _slope_on_old_proxy(y: Array, fitted: Array, paths: Array) -> float:
    """Return the slope of the new values on the old proxy's, between zero and two."""
    if not np.ptp(fitted):
        return 0.0
    centred = fitted - np.average(fitted, weights=paths)
    return float(np.clip(paths @ (centred * y) / (paths @ centred**2), 0, _STEEPEST_SLOPE))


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
