"""How a round's paths are allocated: its numbers of runs and paths, and each scenario's chance."""

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from .._solvers.units import Units
from .._uncertainty.sampling import FEWEST_IN_TAIL
from .._utils.parallel import by_blocks
from .._utils.rows import some_rows
from .._utils.typing import Array
from ..measures import RiskMeasure
from .fit import BAND, Fit
from .ledger import Ledger

#: The first round favours extreme scenarios. The most extreme one in this many are about equally
#: likely to be chosen, and the probability of the others falls with their rank.
_EXTREME_ONE_IN = 500
#: Later rounds give this share of their runs to the scenarios that decide the figure. The other
#: runs look for losses that the proxy has missed. That is more likely with many factors, so the
#: share falls from the first value to the second between these numbers of factors.
_DECIDING_SHARES, _AT_FACTOR_COUNTS = (0.88, 0.7), (5, 10)
#: For an exact model, the band of relevant scenarios is only this many standard errors wide. One
#: exact run shows whether its scenario is in the tail, so it is most useful where that is least
#: certain. Noisy runs mainly improve the regression, which needs them spread more widely.
_EXACT_BAND = 0.5
#: To save time, a round estimates the scenarios' covariance and locates each covered figure on at
#: most this many of them, which is enough for planning.
SUBSAMPLE = 32_768
#: A round needs this many rows to test the proxy.
FEWEST_ROWS = 16
#: The first round needs this many more rows per factor, so that a linear fit has rows to spare.
_ROWS_PER_FACTOR = 1.25
#: The first round gets half the paths of a later one, but is not halved to below this many, because
#: it still has to find the tail.
_SMALL_ROUND = 512
#: A round has at most this many rows times (n_factors + 2). Further rows would only slow the fit,
#: whereas more paths per row make the noise less skewed.
_USEFUL_ROWS = 256
#: The first round has to sample every region with large losses. If the model needs many paths per
#: run, that round may take up to this share of the budget to reach this many rows.
_SEARCH_SHARE, _SEARCH_ROWS = 0.35, 320
#: Sobol paths are more effective the more of them a run has, so a round with Sobol paths has only
#: about this many rows per factor.
_SOBOL_ROWS = 64
#: Such a round still has at least this many rows, if the budget gives each of them this many paths.
#: With few factors, the regression would otherwise have few scenarios.
_AMPLE_ROWS, _ENOUGH_SOBOL_PATHS = 256, 16
#: The paths that are run may differ from those that were planned by this share. Later rounds can
#: absorb that much, and a model that runs only certain counts leaves some paths over.
PATH_TOLERANCE = 0.1


def first_probabilities(scenarios: Array, masses: Array) -> Array:
    """Return the probabilities for a round in which the location of the tail is unknown."""
    extreme = _by_rank(_squared_distances(scenarios), masses, 1 / _EXTREME_ONE_IN)
    return (_normalised(masses) + extreme) / 2


def ranked_probabilities(measure: RiskMeasure, values: Array, start: float, masses: Array) -> Array:
    """Return probabilities that fall slowly from the worst of ``values`` to the best."""
    losses = measure.sign * values
    tail = masses[losses >= measure.sign * start].sum() / masses.sum()
    return _by_rank(losses, masses, 2 * max(tail, FEWEST_IN_TAIL / len(values)))


def later_probabilities(fit: Fit, widening: float) -> Array:
    """Return the probabilities for a round that is guided by a fitted proxy."""
    ledger, measure = fit.ledger, fit.ledger.measure
    relevance = fit.relevance(widening, _EXACT_BAND if ledger.is_exact else BAND)
    pessimistic = fit.figure.values + measure.sign * widening * fit.errors
    start = measure.tail_start(pessimistic, ledger.weights)
    exploring = ranked_probabilities(measure, pessimistic, start, ledger.masses)
    share = np.interp(ledger.scenarios.shape[1], _AT_FACTOR_COUNTS, _DECIDING_SHARES)
    return share * _normalised(ledger.masses * relevance) + (1 - share) * exploring


def capped_probabilities(probabilities: Array, n_picks: int) -> Array:
    """Cap the probabilities, so that ``n_picks`` picks repeat as few scenarios as possible."""
    # If the k largest are capped, each of them gets one pick, and the others share the rest.
    ranked = np.sort(probabilities[probabilities > 0])[::-1]
    rests = np.cumsum(ranked[::-1])[::-1][: max(n_picks, 1)]
    caps = rests / (max(n_picks, 1) - np.arange(len(rests)))
    return np.minimum(probabilities, caps.min() if len(ranked) >= n_picks else ranked[-1])


def _normalised(probabilities: Array) -> Array:
    return probabilities / probabilities.sum()


def _by_rank(scores: Array, masses: Array, offset: float) -> Array:
    """Return probabilities that fall with each scenario's rank, from the highest score down.

    They are proportional to ``mass / (share + offset)``, where ``share`` is the share of the total
    mass that scores at least as high.
    """
    order = np.argsort(-scores, kind="stable")
    probabilities = np.empty(len(scores))
    probabilities[order] = masses[order] / (np.cumsum(masses[order]) / masses.sum() + offset)
    return _normalised(probabilities)


def _squared_distances(scenarios: Array) -> Array:
    """Return squared Mahalanobis distances from the mean scenario."""
    subsample = scenarios[some_rows(len(scenarios), SUBSAMPLE)]
    units = Units.of(subsample)
    standard = units.standard(subsample)
    inverse = np.linalg.pinv(standard.T @ standard / len(subsample), rcond=1e-8, hermitian=True)

    def distances(X: Array) -> Array:
        z = units.standard(X)
        return np.vecdot(z @ inverse, z)

    return by_blocks(distances, scenarios)


def fewest_first_rows(n_factors: int) -> int:
    """Return the smallest number of rows that a first round may have."""
    return FEWEST_ROWS + math.ceil(_ROWS_PER_FACTOR * n_factors)


def fewest_paths(ledger: Ledger) -> int:
    """Return the smallest number of paths that the model can run."""
    return 1 if ledger.path_counts is None else ledger.path_counts[0]


def shape_of_round(ledger: Ledger, number: int, left: int, sobol: bool = False) -> tuple[int, int]:
    """Return a round's number of rows and paths per row, when ``left`` paths are unspent."""
    n_factors, counts = ledger.scenarios.shape[1], ledger.path_counts
    n_rounds = ledger.n_rounds - number + 1
    fewest_rows = fewest_first_rows(n_factors) if number == 1 else FEWEST_ROWS
    paths = left // n_rounds
    if number == 1:  # The first round only has to find the tail, so it gets half a share.
        paths = max(left // (2 * n_rounds - 1), min(paths, _SMALL_ROUND))
        if fewest_paths(ledger) > 1:
            searching = min(_SEARCH_ROWS * fewest_paths(ledger), int(_SEARCH_SHARE * left))
            paths = max(paths, searching)
    if counts is not None:  # This round must also take the paths that later ones cannot hold.
        paths = max(paths, left - (n_rounds - 1) * ledger.max_scenarios * counts[-1])
    paths = min(max(paths, fewest_rows * fewest_paths(ledger)), left)
    n_inner = -(-paths // min(ledger.max_scenarios, _USEFUL_ROWS * (n_factors + 2)))
    if sobol:
        n_rows = max(_SOBOL_ROWS * n_factors, min(_AMPLE_ROWS, paths // _ENOUGH_SOBOL_PATHS))
        n_inner = 1 << (n_inner - 1).bit_length()
        while 2 * n_inner * n_rows <= paths:
            n_inner *= 2
    if counts is not None:
        n_inner = allowed_count(counts, n_inner, most=paths // fewest_rows)
    return min(paths // n_inner, ledger.max_scenarios), n_inner


def allowed_count(counts: Sequence[int], wanted: int, most: int) -> int:
    """Return the smallest count that reaches ``wanted``, or else the largest up to ``most``.

    The result exceeds ``most`` only if every count does.
    """
    reaching = min(bisect_left(counts, wanted), len(counts) - 1)
    within = max(bisect_left(counts, most + 1) - 1, 0)
    return counts[min(reaching, within)]


def spendable_paths(ledger: Ledger, first_round: int, left: int) -> int:
    """Return how many of ``left`` paths the rounds from ``first_round`` on would ask for."""
    spent = 0
    for number in range(first_round, ledger.n_rounds + 1):
        if left - spent >= fewest_paths(ledger):
            spent += math.prod(shape_of_round(ledger, number, left - spent))
    return spent
