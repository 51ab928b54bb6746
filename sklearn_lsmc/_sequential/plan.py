"""The next request: which scenarios it has, and with which seeds."""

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
from .tables import BASE_SCENARIO, VALIDATION_ROUND, Runs
from .twins import is_exact, is_stated_exact

#: Up to this many rows of a round repeat another row, to show whether the seeds matter.
_TWINS = 8
#: While a model only seems to be exact, one in this many rows is a twin, which costs little.
_ROWS_PER_TWIN = 16
#: The base value's share of the rows. Its noise counts in the capital as the figure's does, but
#: the figure has the tail to find as well.
_BASE_SHARE = 0.25
#: A first round of this many runs hits any region that could fill a tail often enough for the fit
#: to see it. After a smaller one, this share of a round follows up on isolated large losses.
_THOROUGH_SEARCH, _FOLLOW_UP_SHARE = 600, 0.25
#: The factor on the chance of a scenario that should be picked only if there is no other.
_AVOIDED = 1e-9
#: Seeds fit a signed 32-bit integer.
_SEED_RANGE = 2**31 - 1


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
    n_twins = min(_TWINS, n_rows // 8)
    if not has_noise:  # Twins can agree by chance if few paths pay, so more of them test that.
        n_twins = 0 if is_stated_exact(ledger.runs) else max(n_twins, n_rows // _ROWS_PER_TWIN)
    n_picks = n_rows - n_base - n_twins
    with single_thread():
        if number == 1 or fit is None:
            chances, order = _first_chances(ledger, fit.posterior().values if fit else hint)
        else:
            chances, order = _later_chances(ledger, fit, widening)
    chances[ledger.runs.failed_scenarios()] *= _AVOIDED
    chances[ledger.runs.scenario[ledger.runs.is_validation]] *= _AVOIDED
    if not has_noise:  # A second run of a scenario would say nothing new.
        chances[ledger.runs.told().scenario] *= _AVOIDED
        chances = allocation.without_repeats(chances, n_picks)
    rng = ledger.stream(Stream.PICKS, number)
    picks = order.repeat(systematic_counts(chances[order], n_picks, rng))
    picks = np.sort(np.append(picks, rng.choice(picks, n_twins, replace=False)))
    return new_runs(ledger, number, np.append(picks, np.full(n_base, BASE_SCENARIO)), n_inner)


def plan_validation(ledger: Ledger, fit: Fit, n: int, n_inner: int, n_repeats: int) -> Runs:
    """Return runs in ``n`` unseen scenarios: half of them near the figure, and half spread out."""
    values, measure = fit.posterior().values, ledger.measure
    unseen = np.setdiff1d(np.flatnonzero(ledger.masses), ledger.runs.scenario)
    seen = np.vstack([ledger.added.X, ledger.factors(ledger.runs.scenario)])
    if ledger.inheritance is not None:
        seen = np.vstack([seen, ledger.origin.runs.X])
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
        chances = allocation.without_repeats(ledger.masses[scenarios], n_picks)
        return scenarios.repeat(systematic_counts(chances, n_picks, rng))

    n_near = -(-n // 2)
    beyond = measure.sign * (values[unseen] - measure.tail_start(values, ledger.weights))
    if measure.averages_tail and np.sum(beyond >= 0) > n_near:
        near = spread_over(unseen[beyond >= 0], n_near)
    else:
        distances = np.maximum(-beyond, 0) if measure.averages_tail else np.abs(beyond)
        near = unseen[np.argsort(distances, kind="stable")[:n_near]]
    spread = spread_over(unseen[~np.isin(unseen, near)], n - n_near)
    picks = np.sort(np.append(near, spread)).repeat(n_repeats)
    return new_runs(ledger, VALIDATION_ROUND, picks, n_inner)


def _rows_for_base(ledger: Ledger, number: int, n_rows: int, has_noise: bool) -> int:
    if ledger.base is None or ledger.base_value is not None:
        return 0
    runs = ledger.runs
    if not has_noise:
        return 0 if (runs.is_base & runs.is_told).any() else 2
    if number == 1 < ledger.n_rounds:  # The model may turn out to be exact, so a few will do.
        return max(min(_TWINS, n_rows // 8), 2)
    return round(_BASE_SHARE * n_rows)


def new_runs(ledger: Ledger, number: int, scenarios: Array, n_inner: int) -> Runs:
    """Return runs with new seeds in the scenarios at these positions."""
    n_rows, seeds = len(scenarios), _seeds(ledger, ledger.factors(scenarios))
    rounds, counts = np.full(n_rows, number), np.full(n_rows, n_inner)
    return Runs.pending(rounds, scenarios, seeds, counts, len(ledger.lines))


def _seeds(ledger: Ledger, X: Array) -> Array:
    """Return a new seed for each row, which depends on its factors.

    Results that echo their seeds then cannot be taken for those of other scenarios. Single
    precision keeps the seeds the same when the scenarios are parsed a little differently.
    """
    start, stride, *multipliers = ledger.stream(Stream.SEEDS).integers(
        1, _SEED_RANGE, 2 + X.shape[1]
    )
    with np.errstate(over="ignore", under="ignore"):
        bits = (X.astype(np.float32) + np.float32(0)).view(np.uint32).astype(np.int64)
    of_factors = (bits * multipliers % _SEED_RANGE).sum(axis=1)
    seeds = (start + stride * (len(ledger.runs) + np.arange(len(X))) + of_factors) % _SEED_RANGE
    taken = set(ledger.runs.seed.tolist())
    if ledger.inheritance is not None:
        taken.update(ledger.origin.runs.seed.tolist())
    for row, seed in enumerate(seeds.tolist()):
        while seed in taken:
            seeds[row] = seed = (seed + 1) % _SEED_RANGE
        taken.add(seed)
    return seeds


def _first_chances(ledger: Ledger, hint: Array | None) -> tuple[Array, Array]:
    """Return each scenario's chance, and the order along which picks are spread evenly."""
    chances = allocation.first_chances(ledger.scenarios, ledger.masses)
    if hint is None:
        return chances, np.argsort(chances, kind="stable")
    start = ledger.measure.tail_start(hint, ledger.weights)
    chances += allocation.ranked_chances(ledger.measure, hint, start, ledger.masses)
    return chances, np.argsort(hint, kind="stable")


def _later_chances(ledger: Ledger, fit: Fit, widening: float) -> tuple[Array, Array]:
    """Return the same for a round that has a fit to go by, whose errors are to be widened."""
    measure, scenarios, weights = ledger.measure, ledger.scenarios, ledger.weights
    posterior = replace(fit.posterior(), errors=widening * fit.posterior().errors)
    chances = allocation.later_chances(measure, posterior, weights, scenarios.shape[1])
    told = ledger.runs.told()
    if 0 < np.sum(told.round == 1) < _THOROUGH_SEARCH and not posterior.is_exact:
        near = allocation.following_up(measure, posterior.values, told, scenarios, weights)
        if near is not None:
            chances = (1 - _FOLLOW_UP_SHARE) * chances + _FOLLOW_UP_SHARE * near
    return chances, np.argsort(posterior.values, kind="stable")
