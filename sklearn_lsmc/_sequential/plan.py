"""Choosing the runs of the next request: new ones, repeats of old ones, or runs for validation."""

import math
from dataclasses import replace

import numpy as np

from .._solvers.systematic import systematic_counts
from .._uncertainty.near import DECIDING_TAILS, loss_at_rank
from .._utils.parallel import single_thread
from .._utils.typing import Array
from .._validation.screening import is_among, is_fitted_scenario
from ..measures import in_tail
from .allocation import (
    FEWEST_ROWS,
    Candidates,
    allowed_count,
    capped_probabilities,
    fewest_first_rows,
    first_candidates,
    first_probabilities,
    later_candidates,
    later_probabilities,
    ranked_probabilities,
    rows_to_cover,
    shape_of_round,
    with_nearest,
)
from .earlier import Earlier, Origin
from .fit import Fit
from .ledger import Ledger, Stream, is_stated_exact
from .regression import Repeats
from .tables import NOWHERE, VALIDATION_ROUND, Purpose, Runs

#: Up to this many rows of a round are twins of another row, to show whether the seeds matter. A few
#: pairs are enough for that, and more would take rows from other scenarios.
_TWINS = 8
#: The share of the rows that value the base scenario. Its noise affects the capital as much as the
#: figure's does, but the figure needs more rows because the tail also has to be located.
_BASE_SHARE = 0.25
#: A probability is multiplied by this if its scenario should be picked only as a last resort.
_AVOIDANCE_FACTOR = 1e-9
#: At most one in this many rows is a twin, so that most rows are distinct. The same limit applies
#: to the base runs of a first round.
_ROWS_PER_TWIN = 8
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
#: Each round leaves this many scenarios of the tail without a run. That is the half of a default
#: validation, and a few to spare for those that the next fit moves out of the tail.
_RESERVED = 24
#: The reserve is at most this share of the tail, so that a small tail still gets most of its runs.
_MOST_RESERVED_SHARE = 0.4
#: A scenario far beyond a quantile says little about it, so it gets this share of its weight.
_FAR_TAIL_WEIGHT = 0.1
#: Seeds are below this bound, so that they fit in a signed 32-bit integer.
_SEED_RANGE = 2**31 - 1


@single_thread()
def with_round_planned(
    ledger: Ledger,
    fit: Fit | None,
    number: int,
    *,
    sobol: bool,
    hint: Array | None,
    widening: float,
) -> Ledger:
    """Add the runs of round ``number``. Without a fit, ``hint`` may hold rough values."""
    n_rows, n_inner = shape_of_round(ledger, number, ledger.budget - ledger.spent, sobol)
    has_noise = not ledger.is_exact
    n_base = min(_rows_for_base(ledger, number, n_rows, has_noise), n_rows // 2)
    n_twins = min(_TWINS, n_rows // _ROWS_PER_TWIN)
    if not has_noise:  # If few paths pay, twins can agree by chance, so go on at half rate.
        n_twins = 0 if is_stated_exact(ledger.runs) else max(n_twins, n_rows // _ROWS_PER_TWIN // 2)
    n_cover = rows_to_cover(ledger, n_rows - n_base - n_twins, n_inner)
    n_cover = min(n_cover, max(n_rows - n_base - 2 * n_twins, 0))  # Each twin needs a partner.
    n_picks, runs = n_rows - n_base - n_twins - n_cover, ledger.runs
    avoided = [runs.failed_scenarios(), runs.scenario[runs.is_validation]]
    if number == 1 or fit is None:
        probabilities, order = _first_probabilities(ledger, fit.figure.values if fit else hint)
    else:
        probabilities = later_probabilities(fit, widening)
        order = np.argsort(fit.figure.values, kind="stable")
        avoided.append(_reserved_scenarios(ledger, fit, number))
    if not has_noise:  # A second run of a scenario would say nothing new.
        avoided.append(runs.told().scenario)
    for scenarios in avoided:
        probabilities[scenarios[scenarios < len(probabilities)]] *= _AVOIDANCE_FACTOR
    if not has_noise:
        probabilities = capped_probabilities(probabilities, n_picks)
    rng = ledger.stream(Stream.PICKS, number)
    picks = order.repeat(systematic_counts(probabilities[order], n_picks, rng))
    picks = np.sort(np.append(picks, rng.choice(picks, n_twins, replace=False)))
    covered = picks[:0]
    if n_cover:
        rng = ledger.stream(Stream.COVER, number)
        if number == 1 or fit is None:
            candidates = first_candidates(ledger, rng)
        else:
            paths = n_cover * n_inner, n_picks * n_inner
            candidates = later_candidates(ledger, fit, probabilities, *paths, rng)
        ledger, covered = _with_picks(ledger, candidates, np.concatenate(avoided), n_cover, rng)
    counts = len(picks), n_cover, n_base
    purposes = np.repeat([Purpose.FIT, Purpose.COVER, Purpose.BASE], counts)
    scenarios = np.concatenate([picks, covered, np.full(n_base, NOWHERE)])
    planned = _new_runs(ledger, number, scenarios, n_inner, purposes)
    return replace(ledger, runs=runs.extended(planned))


def _with_picks(
    ledger: Ledger, candidates: Candidates, avoided: Array, n_picks: int, rng: np.random.Generator
) -> tuple[Ledger, Array]:
    """Pick candidates, and return their positions and a ledger that holds any new moved ones."""
    X, positions, weights = candidates
    weights = np.where(is_among(X, ledger.at(avoided)), _AVOIDANCE_FACTOR * weights, weights)
    if ledger.is_exact:
        weights = capped_probabilities(weights, n_picks)
    rows = np.arange(len(X)).repeat(systematic_counts(weights, n_picks, rng))
    picks, is_moved = positions[rows], positions[rows] == NOWHERE
    known = {row.tobytes(): j for j, row in enumerate(ledger.moved)}
    places = [known.setdefault(row.tobytes(), len(known)) for row in X[rows[is_moved]]]
    picks[is_moved] = len(ledger.scenarios) + np.array(places, int)
    moved = np.frombuffer(b"".join(known)).reshape(-1, X.shape[1])
    return replace(ledger, moved=moved), np.sort(picks)


def _rows_for_base(ledger: Ledger, number: int, n_rows: int, has_noise: bool) -> int:
    if ledger.base is None or (ledger.base_value is not None and ledger.base_gap != "constant"):
        return 0
    runs = ledger.runs
    if not has_noise:
        return 0 if (runs.is_base & runs.is_told).any() else 2
    if number == 1 < ledger.n_rounds:  # The model may turn out to be exact, so a few will do.
        return max(min(_TWINS, n_rows // _ROWS_PER_TWIN), 2)
    return round(_BASE_SHARE * n_rows)


def _first_probabilities(ledger: Ledger, hint: Array | None) -> tuple[Array, Array]:
    """Return each scenario's probability, and the order for systematic sampling."""
    probabilities = first_probabilities(ledger.scenarios, ledger.masses)
    if hint is None:
        return probabilities, np.argsort(probabilities, kind="stable")
    start = ledger.measure.tail_start(hint, ledger.weights)
    probabilities += ranked_probabilities(ledger.measure, hint, start, ledger.masses)
    return probabilities, np.argsort(hint, kind="stable")


def plan_repeats(ledger: Ledger, earlier: Earlier, fit: Fit | None, number: int) -> Runs:
    """Return a round of repeats, plus new runs in scenarios that the origin does not cover.

    The result is empty if no old run can be repeated with the paths that are left.
    """
    values = earlier.previous.values if fit is None else fit.figure.values
    origin, fit = earlier.origin, fit if number > 1 else None
    old, left = origin.runs, ledger.budget - ledger.spent
    n_rounds, n_factors = ledger.n_rounds - number + 1, old.X.shape[1]
    paths = left // (2 * n_rounds - 1 if number == 1 else n_rounds)
    fewest = fewest_first_rows(n_factors) if number == 1 else FEWEST_ROWS
    paths = min(max(paths, fewest * int(old.n_inner.max())), left)
    with single_thread():
        new = _runs_outside(ledger, origin, values, number, paths)
        probabilities = _repeat_probabilities(ledger, fit)
        if ledger.cover and fit is not None:
            probabilities = with_nearest(ledger, fit, old.X, probabilities, number)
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
    spread = share * is_spread / max(is_spread.sum(), 1)
    return spread + (1 - share) * near / (near.sum() or 1) + 1e-9 / len(old)


def _outside(ledger: Ledger, origin: Origin, values: Array) -> tuple[Array, float]:
    """Return the weights of the scenarios that the origin does not cover, and their share.

    These lie outside its range, or where its runs failed. The share is that of all the scenarios or
    that of the tail, whichever is larger.
    """
    X, (low, high) = ledger.scenarios, origin.bounds
    masses = ledger.masses * ((X.clip(low, high) != X).any(axis=1) | origin.is_near_failure(X))
    tail = in_tail(ledger.measure, values, ledger.weights)
    of_tail = masses[tail].sum() / (ledger.masses[tail].sum() or 1.0)
    return masses, max(masses.sum() / ledger.masses.sum(), of_tail)


def _runs_outside(ledger: Ledger, origin: Origin, values: Array, number: int, paths: int) -> Runs:
    masses, share = _outside(ledger, origin, values)
    n_inner = int(np.quantile(origin.runs.n_inner, 0.5, method="lower"))
    if ledger.path_counts is not None:
        n_inner = allowed_count(ledger.path_counts, n_inner, most=n_inner)
    n_rows = min(int(min(share, _MOST_NEW_SHARE) * paths) // n_inner, ledger.max_scenarios // 2)
    if share < _LEAST_OUTSIDE_SHARE or not n_rows:
        return Runs.empty(len(ledger.lines))
    start = ledger.measure.tail_start(values, ledger.weights)
    probabilities = ranked_probabilities(ledger.measure, values, start, ledger.masses)
    probabilities *= masses > 0
    counts = systematic_counts(probabilities, n_rows, ledger.stream(Stream.PICKS, number))
    return _new_runs(ledger, number, np.arange(len(counts)).repeat(counts), n_inner)


@single_thread()
def are_new_runs_better(fit: Fit, origin: Origin) -> bool:
    """Return whether the remaining paths are better spent on new runs than on repeats.

    Each choice is judged by the variance of a simple mean of its runs near the figure.
    """
    ledger, values = fit.ledger, fit.figure.values
    measure, left = ledger.measure, ledger.budget - ledger.spent
    repeats = Repeats.of(ledger, origin)
    if not repeats.respects_seeds or _outside(ledger, origin, values)[1] > _MOST_NEW_SHARE:
        return True
    if not len(repeats.runs) or left < ledger.spent / 2 or not repeats.squares.any():
        return False
    edge = loss_at_rank(measure, values, ledger.weights, DECIDING_TAILS[1])
    losses = measure.sign * fit.predict(origin.runs.X)
    n_old = origin.gain * origin.runs.n_inner[losses >= edge].sum()
    n_nearest = math.ceil(_NEAREST_SHARE * len(repeats.runs))
    nearest = np.argsort(-losses[repeats.runs.old_run])[:n_nearest]
    noise = repeats.squares[nearest].mean()
    of_difference = repeats.remaining_squares[nearest].mean()
    gain = repeats.runs.effective_paths.sum() / repeats.runs.n_inner.sum()
    return bool(noise / (gain * left) < noise / max(n_old, 1) + of_difference / left)


def _reserved_scenarios(ledger: Ledger, fit: Fit, number: int) -> Array:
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
    return _new_runs(ledger, VALIDATION_ROUND, picks, n_inner, Purpose.VALIDATION)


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


def _new_runs(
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
    rng = ledger.stream(Stream.SEEDS)
    start, stride, *multipliers = rng.integers(1, _SEED_RANGE, 2 + X.shape[1])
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
