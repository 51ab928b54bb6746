"""Choosing the scenarios of the next round."""

from dataclasses import replace

import numpy as np

from .._solvers.systematic import systematic_counts
from .._utils.parallel import single_thread
from .._utils.typing import Array
from .._validation.screening import is_among
from . import allocation, covering
from .fit import Fit
from .ledger import Ledger, Stream
from .seeds import new_runs
from .sizes import shape_of_round
from .tables import NOWHERE, Purpose
from .twins import is_exact, is_stated_exact
from .validation import reserved_scenarios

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
#: In a small round, at most one in this many rows is a twin, so that most rows are distinct. The
#: same limit applies to the base runs of a first round.
_FEWEST_ROWS_PER_TWIN = 8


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
    has_noise = not is_exact(ledger.runs)
    n_base = min(_rows_for_base(ledger, number, n_rows, has_noise), n_rows // 2)
    n_twins = min(_TWINS, n_rows // _FEWEST_ROWS_PER_TWIN)
    if not has_noise:  # If few paths pay, twins can agree by chance, so keep testing them.
        n_twins = 0 if is_stated_exact(ledger.runs) else max(n_twins, n_rows // _ROWS_PER_TWIN)
    n_cover = covering.rows_to_cover(ledger, n_rows - n_base - n_twins, n_inner)
    n_cover = min(n_cover, max(n_rows - n_base - 2 * n_twins, 0))  # Each twin needs a partner.
    n_picks, runs = n_rows - n_base - n_twins - n_cover, ledger.runs
    avoided = [runs.failed_scenarios(), runs.scenario[runs.is_validation]]
    if number == 1 or fit is None:
        probabilities, order = _first_probabilities(ledger, fit.figure.values if fit else hint)
    else:
        probabilities, order = _later_probabilities(ledger, fit, widening)
        avoided.append(reserved_scenarios(ledger, fit, number))
    if not has_noise:  # A second run of a scenario would say nothing new.
        avoided.append(runs.told().scenario)
    for scenarios in avoided:
        probabilities[scenarios[scenarios < len(probabilities)]] *= _AVOIDANCE_FACTOR
    if not has_noise:
        probabilities = allocation.capped_probabilities(probabilities, n_picks)
    rng = ledger.stream(Stream.PICKS, number)
    picks = order.repeat(systematic_counts(probabilities[order], n_picks, rng))
    picks = np.sort(np.append(picks, rng.choice(picks, n_twins, replace=False)))
    covered = picks[:0]
    if n_cover:
        rng = ledger.stream(Stream.COVER, number)
        if number == 1 or fit is None:
            candidates = covering.first_candidates(ledger, rng)
        else:
            paths = n_cover * n_inner, n_picks * n_inner
            candidates = covering.later_candidates(ledger, fit, probabilities, *paths, rng)
        ledger, covered = _with_picks(ledger, candidates, np.concatenate(avoided), n_cover, rng)
    counts = len(picks), n_cover, n_base
    purposes = np.repeat([Purpose.FIT, Purpose.COVER, Purpose.BASE], counts)
    scenarios = np.concatenate([picks, covered, np.full(n_base, NOWHERE)])
    return replace(
        ledger, runs=runs.extended(new_runs(ledger, number, scenarios, n_inner, purposes))
    )


def _with_picks(
    ledger: Ledger,
    candidates: covering.Candidates,
    avoided: Array,
    n_picks: int,
    rng: np.random.Generator,
) -> tuple[Ledger, Array]:
    """Pick candidates, and return their positions and a ledger that holds any new moved ones."""
    X, positions, weights = candidates
    weights = np.where(is_among(X, ledger.at(avoided)), _AVOIDANCE_FACTOR * weights, weights)
    if is_exact(ledger.runs):
        weights = allocation.capped_probabilities(weights, n_picks)
    rows = np.arange(len(X)).repeat(systematic_counts(weights, n_picks, rng))
    picks, is_moved = positions[rows], positions[rows] == NOWHERE
    known = {row.tobytes(): j for j, row in enumerate(ledger.moved)}
    places = [known.setdefault(row.tobytes(), len(known)) for row in X[rows[is_moved]]]
    picks[is_moved] = len(ledger.scenarios) + np.array(places, int)
    moved = np.frombuffer(b"".join(known)).reshape(-1, X.shape[1])
    return replace(ledger, moved=moved), np.sort(picks)


def _rows_for_base(ledger: Ledger, number: int, n_rows: int, has_noise: bool) -> int:
    if ledger.base is None or ledger.base_value is not None:
        return 0
    runs = ledger.runs
    if not has_noise:
        return 0 if (runs.is_base & runs.is_told).any() else 2
    if number == 1 < ledger.n_rounds:  # The model may turn out to be exact, so a few will do.
        return max(min(_TWINS, n_rows // _FEWEST_ROWS_PER_TWIN), 2)
    return round(_BASE_SHARE * n_rows)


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
        told = told.take(~told.is_cover)
        totals = fit.totals(ledger.factors(told), fit.results_of_parts(told))
        told = replace(told, outputs=told.outputs | {"value": totals})
        near = allocation.follow_up_probabilities(
            ledger.measure, values, told, ledger.scenarios, ledger.weights
        )
        if near is not None:
            probabilities = (1 - _FOLLOW_UP_SHARE) * probabilities + _FOLLOW_UP_SHARE * near
    return probabilities, np.argsort(values, kind="stable")
