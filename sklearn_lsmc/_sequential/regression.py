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
    weight_keywords,
)
from ..regressors import AdaptiveLSMCRegressor, BayesianLSMCRegressor
from ..regressors._posterior.tails import drop_uncertain_tails
from .ledger import Ledger
from .tables import Added, Pooled
from .twins import is_exact

#: A value with a stated error counts as at most this many paths.
_MOST_PATHS = 1e5
#: Stated errors belong to different groups if a gap of this factor lies between them, with this
#: many on each side. Chance alone leaves such gaps only among the few smallest or largest.
_GAP, _SMALLEST_GROUP = 2.0, 8
#: Networks that were fitted to few rows may have switched off a factor that matters, and do not
#: recover. Below this many rows they start afresh, if the rows times the factors keep that quick.
_FEW_ROWS, _QUICK_FIT = 1_000, 10_000
#: The fit sees this many bits of the values' range. A file that rounds away later digits then
#: gives the same study.
_BITS = 26


class Valuations(NamedTuple):
    """The rows of a regression, and the number of plain paths that each is worth."""

    X: Array
    y: Array
    paths: Array


def valuations(ledger: Ledger) -> Valuations:
    """Return the added valuations, and then the results in the real-world scenarios."""
    told, pooled = ledger.runs.told(), Pooled.of(ledger.runs)
    # Without weights, runs stay apart: they have about the same number of paths each.
    valued, paths = (pooled, pooled.paths) if _takes_weights(ledger) else (told, told.worth)
    return Valuations(
        np.vstack([ledger.added.X, ledger.scenarios[valued.scenario]]),
        np.concatenate([ledger.added.value, valued.value]),
        np.append(added_paths(ledger), paths),
    )


def fit_proxy(ledger: Ledger, rows: Valuations, earlier: Any, seed: int) -> Any:
    """Fit the ledger's estimator, or else a Bayesian blend that continues from an earlier one."""
    X, y = ledger.named(rows.X), _rounded(rows.y)
    if ledger.estimator is not None:
        paths = rows.paths if _takes_weights(ledger) else None
        return fit_clone(seeded_clone(ledger.estimator, seed), "estimator", X, y, paths)[0]
    starts_afresh = earlier is None or (len(y) < _FEW_ROWS and X.size < _QUICK_FIT)
    proxy = BayesianLSMCRegressor() if starts_afresh else copy.deepcopy(earlier)
    proxy.set_params(warm_start=True, random_state=seed, exact=is_exact(ledger.runs))
    quiet_fit(proxy, "estimator", X, y, rows.paths)
    if (ledger.runs.told().round > 1).any() and not ledger.is_of_line:
        drop_uncertain_tails(proxy)
    return proxy.set_params(warm_start=False)


def _takes_weights(ledger: Ledger) -> bool:
    return ledger.estimator is None or bool(weight_keywords(ledger.estimator))


def _rounded(values: Array) -> Array:
    width = np.ptp(values)
    if width <= 1e-13 * np.abs(values).max():
        return np.full(len(values), values[0])
    step = 2.0 ** (np.floor(np.log2(1.1 * width)) - _BITS)
    return np.round(values / step) * step


def added_paths(ledger: Ledger) -> Array:
    """Return what each added value is worth in paths.

    A count of paths is used where there is one. Weights from sample errors would be biased, as a
    skewed payoff's mean and error are high together.
    """
    added, scenarios, told = ledger.added, ledger.scenarios, ledger.runs.told()
    paths = added.n_inner.astype(float)
    by_error = (added.n_inner == 1) & ~np.isnan(added.std_error)
    if not by_error.any():
        return paths
    errors, batches = added.std_error[by_error], added.batch[by_error]
    variances = np.empty(len(errors))
    for batch in np.unique(batches):
        variances[batches == batch] = _pooled_variances(errors[batches == batch])
    others = Added(scenarios[told.scenario], told.round, told.worth, told.outputs)
    others = others.extended(added.take(~by_error))
    of_a_path = _path_variance(others) if len(others) > 1 else variances.mean()
    if of_a_path > 0:
        paths[by_error] = of_a_path / np.maximum(variances, of_a_path / _MOST_PATHS)
    return paths


def _pooled_variances(errors: Array) -> Array:
    """Return the mean variance of each group of errors that are of about the same size.

    A zero among other errors shows that they come from few paths, so those form one group.
    """
    groups = np.zeros(len(errors), int)
    if errors.all():
        order = np.argsort(errors)
        starts = np.flatnonzero(errors[order][1:] > _GAP * errors[order][:-1]) + 1
        for start in starts[
            (starts >= _SMALLEST_GROUP) & (starts <= len(errors) - _SMALLEST_GROUP)
        ]:
            groups[order[start:]] += 1
    return (np.bincount(groups, errors**2) / np.bincount(groups))[groups]


def _path_variance(valued: Added) -> float:
    stated = valued.std_error**2 * valued.n_inner
    if not np.isnan(stated).all():
        return float(np.nanmean(stated))
    rough = AdaptiveLSMCRegressor(criterion="bic", max_terms=50, variance_model=False)
    quiet_fit(rough, "estimator", valued.X, valued.value, valued.n_inner)
    residuals = valued.value - quiet_values(rough, valued.X)
    return float(np.mean(valued.n_inner * residuals**2))
