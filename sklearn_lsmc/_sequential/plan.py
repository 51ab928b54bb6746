"""Choosing the scenarios and the seeds of the next request."""

from dataclasses import replace

import numpy as np

from .._solvers.systematic import systematic_counts
from .._utils.parallel import single_thread
from .._utils.typing import Array
from .._validation.screening import is_fitted_scenario
from . import allocation
from .fit import Fit
from .ledger import Ledger, Stream
from .sizes import shape_of_round
from .tables import NOWHERE, VALIDATION_ROUND, Purpose, Runs
from .twins import is_exact, is_stated_exact

#: Up to this many rows of a round are twins of another row, to show whether the seeds matter. A few
#: pairs are enough for that, and more would take rows from other scenarios.
_TWINS = 8
#: If a model seems exact but has not said so, one in this many rows is a twin. This keeps testing
#: the model at little cost.
_ROWS_PER_TWIN = 16
#: The share of the rows that value the base scenario. Its noise affects the capital as much as the
#: figure's does, but the figure needs more rows because the tail also has to be located.
_BASE_SHARE = 0.25
#: A first round with this many runs samples any region that could fill the tail often enough for
#: the fit to detect it. After a smaller first round, this share of each round follows up on
#: isolated large losses.
_THOROUGH_SEARCH, _FOLLOW_UP_SHARE = 600, 0.25
#: A probability is multiplied by this if its scenario should be picked only as a last resort.
_AVOIDANCE_FACTOR = 1e-9
#: Seeds are below this bound, so that they fit in a signed 32-bit integer.
_SEED_RANGE = 2**31 - 1
#: In a small round, at most one in this many rows is a twin, so that most rows are distinct. The
#: same limit applies to the base runs of a first round.
_FEWEST_ROWS_PER_TWIN = 8


def plan_round(
    ledger: Ledger,
    fit: Fit | None,
    number: int,
    *,
    sobol: bool,
    hint: Array | None,
    widening: float,
) -> Runs:
    """Return the runs of round ``number``. Without a fit, ``hint`` may hold rough values."""
    n_rows, n_inner = shape_of_round(ledger, number, ledger.budget - ledger.spent, sobol)
    has_noise = not is_exact(ledger.runs)
    n_base = min(_rows_for_base(ledger, number, n_rows, has_noise), n_rows // 2)
    n_twins = min(_TWINS, n_rows // _FEWEST_ROWS_PER_TWIN)
    if not has_noise:  # If few paths pay, twins can agree by chance, so keep testing them.
        n_twins = 0 if is_stated_exact(ledger.runs) else max(n_twins, n_rows // _ROWS_PER_TWIN)
    n_picks = n_rows - n_base - n_twins
    with single_thread():
        if number == 1 or fit is None:
            probabilities, order = _first_probabilities(ledger, fit.figure.values if fit else hint)
        else:
            probabilities, order = _later_probabilities(ledger, fit, widening)
    probabilities[ledger.runs.failed_scenarios()] *= _AVOIDANCE_FACTOR
    probabilities[ledger.runs.scenario[ledger.runs.is_validation]] *= _AVOIDANCE_FACTOR
    if not has_noise:  # A second run of a scenario would say nothing new.
        probabilities[ledger.runs.told().scenario] *= _AVOIDANCE_FACTOR
        probabilities = allocation.capped_probabilities(probabilities, n_picks)
    rng = ledger.stream(Stream.PICKS, number)
    picks = order.repeat(systematic_counts(probabilities[order], n_picks, rng))
    picks = np.sort(np.append(picks, rng.choice(picks, n_twins, replace=False)))
    purposes = np.repeat([Purpose.FIT, Purpose.BASE], [len(picks), n_base])
    return new_runs(ledger, number, np.append(picks, np.full(n_base, NOWHERE)), n_inner, purposes)


def plan_validation(ledger: Ledger, fit: Fit, n: int, n_inner: int, n_repeats: int) -> Runs:
    """Return runs in ``n`` unseen scenarios: half of them near the figure, and half spread out."""
    values, measure = fit.figure.values, ledger.measure
    unseen = np.setdiff1d(np.flatnonzero(ledger.masses), ledger.runs.scenario)
    seen = np.vstack([ledger.added.X, ledger.factors(ledger.runs), ledger.old_runs.X])
    unseen = unseen[~is_fitted_scenario(ledger.scenarios[unseen], seen)]
    if len(unseen) < n:
        raise ValueError(
            f"n={n:,} is too many: only {len(unseen):,} scenarios have not been valued yet."
        )
    unseen = unseen[np.argsort(values[unseen], kind="stable")]
    rng = ledger.stream(Stream.VALIDATION, len(ledger.runs))

    def spread_over(scenarios: Array, n_picks: int) -> Array:
        if not n_picks:
            return scenarios[:0]
        probabilities = allocation.capped_probabilities(ledger.masses[scenarios], n_picks)
        return scenarios.repeat(systematic_counts(probabilities, n_picks, rng))

    n_near = -(-n // 2)
    beyond = measure.sign * (values[unseen] - measure.tail_start(values, ledger.weights))
    if measure.averages_tail and np.sum(beyond >= 0) > n_near:
        near = spread_over(unseen[beyond >= 0], n_near)
    else:
        distances = np.maximum(-beyond, 0) if measure.averages_tail else np.abs(beyond)
        near = unseen[np.argsort(distances, kind="stable")[:n_near]]
    spread = spread_over(unseen[~np.isin(unseen, near)], n - n_near)
    picks = np.sort(np.append(near, spread)).repeat(n_repeats)
    return new_runs(ledger, VALIDATION_ROUND, picks, n_inner, Purpose.VALIDATION)


def _rows_for_base(ledger: Ledger, number: int, n_rows: int, has_noise: bool) -> int:
    if ledger.base is None or ledger.base_value is not None:
        return 0
    runs = ledger.runs
    if not has_noise:
        return 0 if (runs.is_base & runs.is_told).any() else 2
    if number == 1 < ledger.n_rounds:  # The model may turn out to be exact, so a few will do.
        return max(min(_TWINS, n_rows // _FEWEST_ROWS_PER_TWIN), 2)
    return round(_BASE_SHARE * n_rows)


def new_runs(
    ledger: Ledger, number: int, scenarios: Array, n_inner: int, purpose: Array | int = Purpose.FIT
) -> Runs:
    """Return runs with new seeds in the scenarios at these positions."""
    runs = Runs.pending(number, scenarios, 0, n_inner, len(ledger.lines), purpose)
    return replace(runs, seed=_seeds(ledger, ledger.factors(runs)))


def _seeds(ledger: Ledger, X: Array) -> Array:
    """Return a new seed for each row, which depends on the row's factors.

    Results that include their seeds then cannot be mistaken for those of other scenarios. The
    factors are rounded to single precision, so that small differences in parsing a file do not
    change the seeds.
    """
    start, stride, *multipliers = ledger.stream(Stream.SEEDS).integers(
        1, _SEED_RANGE, 2 + X.shape[1]
    )
    with np.errstate(over="ignore", under="ignore"):
        bits = (X.astype(np.float32) + np.float32(0)).view(np.uint32).astype(np.int64)
    of_factors = (bits * multipliers % _SEED_RANGE).sum(axis=1)
    seeds = (start + stride * (len(ledger.runs) + np.arange(len(X))) + of_factors) % _SEED_RANGE
    taken = {*ledger.runs.seed.tolist(), *ledger.old_runs.seed.tolist()}
    for row, seed in enumerate(seeds.tolist()):
        while seed in taken:
            seeds[row] = seed = (seed + 1) % _SEED_RANGE
        taken.add(seed)
    return seeds


def _first_probabilities(ledger: Ledger, hint: Array | None) -> tuple[Array, Array]:
    """Return each scenario's probability, and the order for systematic sampling."""
    probabilities = allocation.first_probabilities(ledger.scenarios, ledger.masses)
    if hint is None:
        return probabilities, np.argsort(probabilities, kind="stable")
    start = ledger.measure.tail_start(hint, ledger.weights)
    probabilities += allocation.ranked_probabilities(ledger.measure, hint, start, ledger.masses)
    return probabilities, np.argsort(hint, kind="stable")


def _later_probabilities(ledger: Ledger, fit: Fit, widening: float) -> tuple[Array, Array]:
    """Return the probabilities and the order for a round that is guided by a fit."""
    values, told, exact = fit.figure.values, ledger.runs.told(), is_exact(ledger.runs)
    probabilities = allocation.later_probabilities(fit, widening, exact)
    if 0 < np.sum(told.round == 1) < _THOROUGH_SEARCH and not exact:
        near = allocation.follow_up_probabilities(
            ledger.measure, values, told, ledger.scenarios, ledger.weights
        )
        if near is not None:
            probabilities = (1 - _FOLLOW_UP_SHARE) * probabilities + _FOLLOW_UP_SHARE * near
    return probabilities, np.argsort(values, kind="stable")
