"""The probability with which each scenario is chosen for valuation in a round."""

import math

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import median_abs_deviation

from .._solvers.units import Units
from .._utils.parallel import by_blocks
from .._utils.typing import Array
from ..measures import RiskMeasure
from .fit import Fit
from .tables import Runs

#: The first round favours extreme scenarios. The most extreme one in this many are about equally
#: likely to be chosen, and the probability of the others falls with their rank.
_EXTREME_ONE_IN = 500
#: Later rounds give this share of their runs to the scenarios that decide the figure. The other
#: runs look for losses that the proxy has missed. That is more likely with many factors, so the
#: share falls from the first value to the second between these numbers of factors.
_DECIDING_SHARES, _AT_FACTOR_COUNTS = (0.88, 0.7), (5, 10)
#: Probabilities that fall with the rank are about equal over at least twice this many scenarios.
_FEWEST_DECIDING = 10
#: For an exact model, the band of relevant scenarios is only this many standard errors wide. One
#: exact run shows whether its scenario is in the tail, so it is most useful where that is least
#: certain. Noisy runs mainly improve the regression, which needs them spread more widely.
_EXACT_BAND = 0.5
#: A run is followed up if its value is worse than the proxy's by this many standard deviations of
#: the noise, and by this share of the distance from the median to the tail. If the noise itself
#: exceeds that share, a single run says too little, and none is followed up.
_OUTLIER_NOISE_MULTIPLE, _MATERIAL_SHARE = 4.0, 0.2
#: At most this many runs are followed up, so that each gets enough new runs. Those go to this share
#: of the scenarios, the ones nearest to it.
_MOST_FOLLOWED, _NEIGHBOURHOOD = 8, 0.015
#: Capping the probabilities lowers their sum, and with it the cap, so it is repeated this often.
_CAPPING_STEPS = 50
#: To save time, the covariance of a large set of scenarios is estimated from about this many.
_COVARIANCE_ROWS = 2**14


def first_probabilities(scenarios: Array, masses: Array) -> Array:
    """Return the probabilities for a round in which the location of the tail is unknown."""
    extreme = _by_rank(_squared_distances(scenarios), masses, 1 / _EXTREME_ONE_IN)
    return (_normalised(masses) + extreme) / 2


def ranked_probabilities(measure: RiskMeasure, values: Array, start: float, masses: Array) -> Array:
    """Return probabilities that fall slowly from the worst of ``values`` to the best."""
    losses = measure.sign * values
    tail = masses[losses >= measure.sign * start].sum() / masses.sum()
    return _by_rank(losses, masses, 2 * max(tail, _FEWEST_DECIDING / len(values)))


def later_probabilities(fit: Fit, widening: float, is_exact: bool) -> Array:
    """Return the probabilities for a round that is guided by a fitted proxy."""
    ledger, measure = fit.ledger, fit.ledger.measure
    relevance = fit.relevance(widening, _EXACT_BAND) if is_exact else fit.relevance(widening)
    pessimistic = fit.figure.values + measure.sign * widening * fit.errors
    start = measure.tail_start(pessimistic, ledger.weights)
    exploring = ranked_probabilities(measure, pessimistic, start, ledger.masses)
    share = np.interp(ledger.scenarios.shape[1], _AT_FACTOR_COUNTS, _DECIDING_SHARES)
    return share * _normalised(ledger.masses * relevance) + (1 - share) * exploring


def follow_up_probabilities(
    measure: RiskMeasure, values: Array, runs: Runs, scenarios: Array, weights: Array | None
) -> Array | None:
    """Return probabilities near the runs that were far worse than predicted, or None.

    When there are few runs, a region of large losses may be sampled only once or twice, and the
    regression treats those results as noise. More runs nearby show whether the losses are real.
    """
    residuals = measure.sign * (runs.value - values[runs.scenario])
    noise = median_abs_deviation(residuals[runs.round == runs.round.min()], scale="normal")
    distance_to_tail = abs(measure.tail_start(values, weights) - np.median(values))
    is_suspect = residuals > max(
        _OUTLIER_NOISE_MULTIPLE * noise, _MATERIAL_SHARE * distance_to_tail
    )
    if noise > _MATERIAL_SHARE * distance_to_tail or not is_suspect.any():
        return None
    worst = np.argsort(-residuals)[: min(int(is_suspect.sum()), _MOST_FOLLOWED)]
    scale = Units.of(scenarios).scale
    probabilities, n_near = np.zeros(len(scenarios)), math.ceil(_NEIGHBOURHOOD * len(scenarios))
    for centre, residual in zip(scenarios[runs.scenario[worst]], residuals[worst], strict=True):
        distances = cdist(scenarios, [centre], "sqeuclidean", w=scale**-2.0)[:, 0]
        probabilities[np.argpartition(distances, n_near - 1)[:n_near]] += residual
    probabilities *= 1 if weights is None else weights
    return _normalised(probabilities) if probabilities.any() else None


def capped_probabilities(probabilities: Array, n_picks: int) -> Array:
    """Cap the probabilities, so that ``n_picks`` picks repeat as few scenarios as possible."""
    for _ in range(_CAPPING_STEPS):
        probabilities = np.minimum(probabilities, probabilities.sum() / n_picks)
    return probabilities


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
    subsample = scenarios[:: len(scenarios) // _COVARIANCE_ROWS | 1]
    units = Units.of(subsample)
    standard = units.standard(subsample)
    inverse = np.linalg.pinv(standard.T @ standard / len(subsample), rcond=1e-8, hermitian=True)

    def distances(X: Array) -> Array:
        z = units.standard(X)
        return np.vecdot(z @ inverse, z)

    return by_blocks(distances, scenarios)
