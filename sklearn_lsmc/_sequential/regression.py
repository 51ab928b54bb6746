"""Fitting the proxy to every valuation so far."""

import copy
from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Array
from .._validation.learners import (
    fit_clone,
    quiet_fit,
    quiet_values,
    seeded_clone,
)
from .._validation.weight_routing import takes_weights
from ..regressors import AdaptiveLSMCRegressor, BayesianLSMCRegressor
from ..regressors._posterior.sample import is_large
from ..regressors._posterior.tails import drop_stretches
from .ledger import Ledger
from .tables import Added, Pooled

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


class Valuations(NamedTuple):
    """The rows of a regression, and the effective number of paths behind each."""

    X: Array
    y: Array
    paths: Array


def valuations(ledger: Ledger) -> Valuations:
    """Return the added valuations, and then the results of the new runs."""
    told, pooled = ledger.runs.told(), Pooled.of(ledger.runs.told())
    # An estimator without sample weights gets one row per run, as runs have similar path counts.
    valued, paths = (
        (pooled, pooled.paths) if _takes_weights(ledger) else (told, told.effective_paths)
    )
    return Valuations(
        np.vstack([ledger.added.X, ledger.at(valued.scenario)]),
        np.concatenate([ledger.added.value, valued.value]),
        np.append(added_paths(ledger), paths),
    )


def fit_proxy(ledger: Ledger, rows: Valuations, earlier: Any, seed: int) -> Any:
    """Fit the user's estimator, or else a BayesianLSMCRegressor warm-started from ``earlier``."""
    X, y = ledger.named(rows.X), _rounded(rows.y)
    if ledger.estimator is not None:
        paths = rows.paths if _takes_weights(ledger) else None
        return fit_clone(seeded_clone(ledger.estimator, seed), "estimator", X, y, paths)[0]
    starts_afresh = earlier is None or (len(y) < _FEW_ROWS and X.size < _QUICK_FIT_CELLS)
    proxy = BayesianLSMCRegressor() if starts_afresh else copy.deepcopy(earlier)
    proxy.set_params(warm_start=True, random_state=seed, exact=ledger.is_exact)
    proxy.set_params(**_effort(ledger, *X.shape))
    quiet_fit(proxy, "estimator", X, y, rows.paths)
    # The rounds aim at a tail of the total, and not at one of a line or of a quarter's change.
    is_of_total = not ledger.is_of_line and not ledger.earlier
    if is_of_total and (ledger.runs.told().round > 1).any():
        drop_stretches(proxy, ledger.measure.sign)
    return proxy.set_params(warm_start=False)


def _effort(ledger: Ledger, n_rows: int, n_factors: int) -> dict[str, Any]:
    """Return the blend's members. A slow fit that no final figure rests on gets fewer of them."""
    is_early = 0 < ledger.runs.round.max(initial=0) < ledger.n_rounds and not ledger.is_exact
    is_draft = (is_early or ledger.firm.needs_lines) and is_large(n_rows, n_factors)
    n_networks = (
        _FEWER_NETWORKS if is_draft or ledger.is_of_line else BayesianLSMCRegressor().n_networks
    )
    return {"n_networks": 1 if ledger.firm.needs_lines else n_networks, "polynomial": not is_draft}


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
