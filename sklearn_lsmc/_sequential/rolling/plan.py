"""The requests of a study that was rolled forward, and when it should stop repeating old runs."""

import math

import numpy as np
from sklearn.metrics import pairwise_distances_argmin

from ..._solvers.systematic import systematic_counts
from ..._solvers.units import Units
from ..._uncertainty.near import DECIDING_TAILS, loss_at_rank
from ..._utils.parallel import single_thread
from ..._utils.typing import Array
from ...measures import in_tail
from .. import allocation, covering, sizes
from ..fit import Fit
from ..ledger import Ledger, Stream
from ..seeds import new_runs
from ..tables import NOWHERE, Purpose, Runs
from .records import Origin
from .repeats import Repeats

#: These shares of the first round and of later rounds repeat runs of the origin's first round,
#: which were spread over all the scenarios. The first share is larger because that round has to
#: find out whether the tail has moved.
_SPREAD_SHARES = 0.5, 0.2
#: Scenarios outside the origin's range get new runs if they make up at least the first share of all
#: the scenarios, or of the tail. Two samples from one distribution differ by less. New runs take at
#: most the second share of a round, and if more than that share lies outside, the old runs are
#: given up.
_LEAST_OUTSIDE_SHARE, _MOST_NEW_SHARE = 0.1, 0.5
#: The noise near the figure is measured on this share of the repeats, those with the worst values.
#: The share is a compromise between having enough runs and staying close to the tail.
_NEAREST_SHARE = 0.25


def plan_repeats(
    ledger: Ledger, origin: Origin, fit: Fit | None, values: Array, number: int
) -> Runs:
    """Return a round of repeats, plus new runs in scenarios that the origin does not cover.

    ``values`` are the scenarios' best values so far. The result is empty if no old run can be
    repeated with the paths that are left.
    """
    old, left = origin.runs, ledger.budget - ledger.spent
    n_rounds, n_factors = ledger.n_rounds - number + 1, old.X.shape[1]
    paths = left // (2 * n_rounds - 1 if number == 1 else n_rounds)
    fewest = sizes.fewest_first_rows(n_factors) if number == 1 else sizes.FEWEST_ROWS
    paths = min(max(paths, fewest * int(old.n_inner.max())), left)
    with single_thread():
        new = _runs_outside(ledger, origin, values, number, paths)
        probabilities = _repeat_probabilities(ledger, fit)
        if ledger.cover and fit is not None:
            probabilities = covering.with_nearest(ledger, fit, old.X, probabilities, number)
    probabilities[ledger.runs.take(ledger.runs.is_repeat).old_run] = 0
    # Sorting by exponential waiting times gives a weighted sample without replacement.
    rows = np.flatnonzero(probabilities)
    waits = ledger.stream(Stream.REPEATS, number).exponential(size=len(rows)) / probabilities[rows]
    rows = rows[np.argsort(waits)][: ledger.max_scenarios - len(new)]
    rows = np.sort(rows[np.cumsum(old.n_inner[rows]) <= paths - new.n_inner.sum()])
    repeats = Runs.pending(
        number, NOWHERE, old.seed[rows], old.n_inner[rows], len(ledger.lines), Purpose.REPEAT, rows
    )
    return repeats.extended(new) if len(repeats) else repeats


def _repeat_probabilities(ledger: Ledger, fit: Fit | None) -> Array:
    """Return each old run's probability of being repeated."""
    old = ledger.old_runs
    is_spread = old.round == 1
    near = 1.0 * ~is_spread if fit is None else fit.relevance_at(old.X)
    share = _SPREAD_SHARES[fit is not None]
    probabilities = share * is_spread / max(is_spread.sum(), 1) + (1 - share) * near / (
        near.sum() or 1
    )
    return probabilities + 1e-9 / len(old)


def where_it_failed(origin: Origin, X: Array) -> Array:
    """Return whether each scenario is nearer to a failed run of the origin than to any other."""
    if not len(origin.failed) or not len(X):
        return np.zeros(len(X), bool)
    known = np.vstack([origin.failed, origin.runs.X])
    standard = Units.of(known).standard
    return pairwise_distances_argmin(standard(X), standard(known)) < len(origin.failed)


def _outside(ledger: Ledger, origin: Origin, values: Array) -> tuple[Array, float]:
    """Return the weights of the scenarios that the origin does not cover, and their share.

    These lie outside its range, or where its runs failed. The share is that of all the scenarios or
    that of the tail, whichever is larger.
    """
    X, (low, high) = ledger.scenarios, origin.bounds
    masses = ledger.masses * ((X.clip(low, high) != X).any(axis=1) | where_it_failed(origin, X))
    tail = in_tail(ledger.measure, values, ledger.weights)
    of_tail = masses[tail].sum() / (ledger.masses[tail].sum() or 1.0)
    return masses, max(masses.sum() / ledger.masses.sum(), of_tail)


def _runs_outside(ledger: Ledger, origin: Origin, values: Array, number: int, paths: int) -> Runs:
    masses, share = _outside(ledger, origin, values)
    n_inner = int(np.quantile(origin.runs.n_inner, 0.5, method="lower"))
    if ledger.path_counts is not None:
        n_inner = sizes.allowed_count(ledger.path_counts, n_inner, most=n_inner)
    n_rows = min(int(min(share, _MOST_NEW_SHARE) * paths) // n_inner, ledger.max_scenarios // 2)
    if share < _LEAST_OUTSIDE_SHARE or not n_rows:
        return Runs.empty(len(ledger.lines))
    start = ledger.measure.tail_start(values, ledger.weights)
    probabilities = (masses > 0) * allocation.ranked_probabilities(
        ledger.measure, values, start, ledger.masses
    )
    counts = systematic_counts(probabilities, n_rows, ledger.stream(Stream.PICKS, number))
    return new_runs(ledger, number, np.arange(len(counts)).repeat(counts), n_inner)


def are_new_runs_better(fit: Fit, origin: Origin, repeats: Repeats) -> bool:
    """Return whether the remaining paths are better spent on new runs than on repeats.

    Each choice is judged by the variance of a simple mean of its runs near the figure.
    """
    ledger, values = fit.ledger, fit.figure.values
    measure, left = ledger.measure, ledger.budget - ledger.spent
    if _outside(ledger, origin, values)[1] > _MOST_NEW_SHARE:
        return True
    if not len(repeats.runs) or left < ledger.spent / 2 or not repeats.squares.any():
        return False
    edge = loss_at_rank(measure, values, ledger.weights, DECIDING_TAILS[1])
    losses = measure.sign * fit.predict(origin.runs.X)
    n_old = origin.gain * origin.runs.n_inner[losses >= edge].sum()
    nearest = np.argsort(-losses[repeats.runs.old_run])[
        : math.ceil(_NEAREST_SHARE * len(repeats.runs))
    ]
    noise, of_difference = (
        repeats.squares[nearest].mean(),
        repeats.remaining_squares[nearest].mean(),
    )
    gain = repeats.runs.effective_paths.sum() / repeats.runs.n_inner.sum()
    return bool(noise / (gain * left) < noise / max(n_old, 1) + of_difference / left)
