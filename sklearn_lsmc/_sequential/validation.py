"""Choosing the scenarios in which the proxy is validated."""

import numpy as np

from .._solvers.systematic import systematic_counts
from .._uncertainty.near import DECIDING_TAILS, loss_at_rank
from .._utils.typing import Array
from .._validation.screening import is_fitted_scenario
from ..measures import in_tail
from .allocation import capped_probabilities
from .fit import Fit
from .ledger import Ledger, Stream
from .seeds import new_runs
from .tables import VALIDATION_ROUND, Purpose, Runs

#: Each round leaves this many scenarios of the tail without a run. That is the half of a default
#: validation, and a few to spare for those that the next fit moves out of the tail.
_RESERVED = 24
#: The reserve is at most this share of the tail, so that a small tail still gets most of its runs.
_MOST_RESERVED_SHARE = 0.4
#: A scenario far beyond a quantile says little about it, so it gets this share of its weight.
_FAR_TAIL_WEIGHT = 0.1


def reserved_scenarios(ledger: Ledger, fit: Fit, number: int) -> Array:
    """Return scenarios in the tail that round ``number`` should leave for validation."""
    is_tail = in_tail(ledger.measure, fit.figure.values, ledger.weights)
    unseen = np.setdiff1d(np.flatnonzero(is_tail & (ledger.masses > 0)), ledger.runs.scenario)
    n_picks = min(_RESERVED, len(unseen), int(_MOST_RESERVED_SHARE * is_tail.sum()))
    return _spread_over_tail(fit, unseen, n_picks, ledger.stream(Stream.RESERVE, number))


def plan_validation(ledger: Ledger, fit: Fit, n: int, n_inner: int, n_repeats: int) -> Runs:
    """Return runs in ``n`` unseen scenarios: half of them in the tail, and half spread out."""
    values, measure = fit.figure.values, ledger.measure
    unseen = np.setdiff1d(np.flatnonzero(ledger.masses), ledger.runs.scenario)
    seen = np.vstack([ledger.added.X, ledger.factors(ledger.runs), ledger.old_runs.X])
    unseen = unseen[~is_fitted_scenario(ledger.scenarios[unseen], seen)]
    if len(unseen) < n:
        raise ValueError(
            f"n={n:,} is too many: only {len(unseen):,} scenarios have not been valued yet."
        )
    rng, n_near = ledger.stream(Stream.VALIDATION, len(ledger.runs)), -(-n // 2)
    worst_first = unseen[np.argsort(-measure.sign * values[unseen], kind="stable")]
    n_in_tail = in_tail(measure, values, ledger.weights)[unseen].sum()
    near = _spread_over_tail(fit, worst_first[: max(n_in_tail, n_near)], n_near, rng)
    others = worst_first[~np.isin(worst_first, near)]
    spread = _spread_over(others, ledger.masses[others], n - n_near, rng)
    picks = np.sort(np.append(near, spread)).repeat(n_repeats)
    return new_runs(ledger, VALIDATION_ROUND, picks, n_inner, Purpose.VALIDATION)


def _spread_over_tail(fit: Fit, scenarios: Array, n_picks: int, rng: np.random.Generator) -> Array:
    ledger, values = fit.ledger, fit.figure.values
    scenarios = scenarios[np.argsort(values[scenarios], kind="stable")]
    weights = ledger.masses[scenarios]
    if not ledger.measure.averages_tail:
        far = loss_at_rank(ledger.measure, values, ledger.weights, DECIDING_TAILS[0])
        weights[ledger.measure.sign * values[scenarios] > far] *= _FAR_TAIL_WEIGHT
    return _spread_over(scenarios, weights, n_picks, rng)


def _spread_over(scenarios: Array, weights: Array, n_picks: int, rng: np.random.Generator) -> Array:
    if n_picks in (0, len(scenarios)):
        return scenarios[:n_picks]
    return scenarios.repeat(systematic_counts(capped_probabilities(weights, n_picks), n_picks, rng))
