"""The requests of a study that was rolled forward, and when it should stop repeating old runs."""

import math
from dataclasses import replace

import numpy as np

from .._solvers.systematic import systematic_counts
from .._utils.parallel import single_thread
from .._utils.typing import Array
from .._validation.learners import quiet_values
from ..measures import in_tail
from . import allocation, sizes
from .fit import Fit
from .ledger import Ledger, Stream
from .plan import new_runs
from .repeats import Repeats
from .tables import Runs, scenarios_of_repeats

#: These shares of the first round and of later rounds repeat runs of the origin's first round,
#: which were spread over all the scenarios. The first share is larger because that round has to
#: find out whether the tail has moved.
_SPREAD_SHARES = 0.5, 0.2
#: Scenarios outside the origin's range get new runs if they make up at least the first share of all
#: the scenarios, or of the tail. Two samples from one distribution differ by less. New runs take at
#: most the second share of a round, and if more than that share lies outside, the old runs are
#: given up.
_LEAST_OUTSIDE_SHARE, _MOST_NEW_SHARE = 0.1, 0.5
#: An old run counts as near the figure if it lies in the worst scenarios, up to this many times the
#: tail's share. Runs further away say little about the figure.
_TAILS_NEAR = 3.0
#: The noise near the figure is measured on this share of the repeats, those with the worst values.
#: The share is a compromise between having enough runs and staying close to the tail.
_NEAREST_SHARE = 0.25


def plan_repeats(ledger: Ledger, fit: Fit | None, number: int) -> Runs:
    """Return a round of repeats, plus new runs in scenarios outside the origin's range.

    The result is empty if no old run can be repeated with the paths that are left.
    """
    old, left = ledger.origin.runs, ledger.budget - ledger.spent
    n_rounds, n_factors = ledger.n_rounds - number + 1, old.X.shape[1]
    paths = left // (2 * n_rounds - 1 if number == 1 else n_rounds)
    fewest = sizes.fewest_first_rows(n_factors) if number == 1 else sizes.FEWEST_ROWS
    paths = min(max(paths, fewest * int(old.n_inner.max())), left)
    with single_thread():
        new = _runs_outside(ledger, fit, number, paths)
        probabilities = _repeat_probabilities(ledger, fit if number > 1 else None)
    probabilities[ledger.runs.take(ledger.runs.is_repeat).old_rows] = 0
    # Sorting by exponential waiting times gives a weighted sample without replacement.
    rows = np.flatnonzero(probabilities)
    waits = ledger.stream(Stream.REPEATS, number).exponential(size=len(rows)) / probabilities[rows]
    rows = rows[np.argsort(waits)][: ledger.max_scenarios - len(new)]
    rows = np.sort(rows[np.cumsum(old.n_inner[rows]) <= paths - new.n_inner.sum()])
    scenarios, rounds = scenarios_of_repeats(rows), np.full(len(rows), number)
    repeats = Runs.pending(rounds, scenarios, old.seed[rows], old.n_inner[rows], len(ledger.lines))
    return repeats.extended(new) if len(repeats) else repeats


def _repeat_probabilities(ledger: Ledger, fit: Fit | None) -> Array:
    """Return each old run's probability of being repeated."""
    old = ledger.origin.runs
    is_spread = old.round == 1
    near = 1.0 * ~is_spread if fit is None else fit.relevance_at(old.X)
    share = _SPREAD_SHARES[fit is not None]
    probabilities = share * is_spread / max(is_spread.sum(), 1) + (1 - share) * near / (
        near.sum() or 1
    )
    return probabilities + 1e-9 / len(old)


def _values(ledger: Ledger, fit: Fit | None) -> Array:
    assert ledger.inheritance is not None
    return ledger.inheritance.previous.values if fit is None else fit.posterior().values


def _outside(ledger: Ledger, values: Array) -> tuple[Array, float]:
    """Return the weights of the scenarios outside the origin's range, and their share.

    The share is that of all the scenarios or that of the tail, whichever is larger.
    """
    low, high = ledger.origin.bounds
    masses = ledger.masses * ((ledger.scenarios < low) | (ledger.scenarios > high)).any(axis=1)
    tail = in_tail(ledger.measure, values, ledger.weights)
    of_tail = masses[tail].sum() / (ledger.masses[tail].sum() or 1.0)
    return masses, max(masses.sum() / ledger.masses.sum(), of_tail)


def _runs_outside(ledger: Ledger, fit: Fit | None, number: int, paths: int) -> Runs:
    values = _values(ledger, fit)
    masses, share = _outside(ledger, values)
    n_inner = int(np.quantile(ledger.origin.runs.n_inner, 0.5, method="lower"))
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


def mark_if_outdated(ledger: Ledger, fit: Fit) -> Ledger:
    """Return the ledger, marked as outdated if new runs would now do better than repeats."""
    assert ledger.inheritance is not None
    with single_thread():
        repeats = Repeats.of(ledger)
        is_outdated = not repeats.respects_seeds or _are_new_runs_better(ledger, fit, repeats)
    return replace(ledger, inheritance=replace(ledger.inheritance, is_outdated=is_outdated))


def _are_new_runs_better(ledger: Ledger, fit: Fit, repeats: Repeats) -> bool:
    """Return whether the remaining paths are better spent on new runs than on repeats.

    Each choice is judged by the variance of a simple mean of its runs near the figure.
    """
    measure, origin, values = ledger.measure, ledger.origin, fit.posterior().values
    left, masses = ledger.budget - ledger.spent, ledger.masses
    if _outside(ledger, values)[1] > _MOST_NEW_SHARE:
        return True
    if not len(repeats.runs) or left < ledger.spent / 2 or not repeats.squares.any():
        return False
    tail = masses[in_tail(measure, values, ledger.weights)].sum() / masses.sum()
    level = max(1 - _TAILS_NEAR * tail, 0.0)
    edge = np.quantile(measure.sign * values, level, weights=masses, method="inverted_cdf")
    losses = measure.sign * quiet_values(fit.proxy, ledger.named(origin.runs.X))
    n_old = origin.gain * origin.runs.n_inner[losses >= edge].sum()
    nearest = np.argsort(-losses[repeats.runs.old_rows])[
        : math.ceil(_NEAREST_SHARE * len(repeats.runs))
    ]
    noise, of_difference = (
        repeats.squares[nearest].mean(),
        repeats.remaining_squares[nearest].mean(),
    )
    gain = repeats.runs.effective_paths.sum() / repeats.runs.n_inner.sum()
    return bool(noise / (gain * left) < noise / max(n_old, 1) + of_difference / left)
