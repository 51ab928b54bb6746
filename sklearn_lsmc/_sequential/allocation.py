"""How a round's paths are allocated: its numbers of runs and paths, and each scenario's chance.

Each covered figure proposes candidates, which are mostly the scenarios that decide it. The proxy's
draws show how a run in each would reduce the variance of every figure, and the runs are shared out
so as to minimise the sum of those variances. This is a Bayesian A-optimal design.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sklearn.metrics import pairwise_distances_argmin

from .._solvers.systematic import systematic_counts
from .._solvers.units import Units
from .._uncertainty.expressions import joint_draws
from .._uncertainty.near import relevance
from .._uncertainty.sampling import FEWEST_IN_TAIL
from .._utils.parallel import by_blocks
from .._utils.rows import some_rows
from .._utils.typing import Array
from ..measures import RiskMeasure
from .fit import BAND, Fit
from .ledger import Ledger, Stream
from .tables import NOWHERE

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
_SUBSAMPLE = 32_768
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
#: The covered figures get this share of a study's runs. The error of its own figure then grows by
#: at most 22%, and by less to the extent that those runs serve it too.
_COVER_SHARE = 1 / 3
#: If figures are covered late, they catch up with at most this share of a round. The other runs
#: test the proxy near the study's own figure.
_MOST_OF_A_ROUND = 0.85
#: The figures propose about this many candidates between them, which is enough for a round.
_CANDIDATES = 6_000
#: This share of a figure's candidates are spread over all its scenarios, with more weight on the
#: worse ones. They look for losses that the proxy has missed.
_EXPLORING_SHARE = 0.25
#: A base scenario starts with this share of the weight that a figure's candidates have together.
_BASE_WEIGHT = 0.2
#: The design is improved in this many steps. The draws are few, so many more steps would
#: concentrate the runs on candidates that only look useful by chance.
_STEPS = 4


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
    band = (_EXACT_BAND if ledger.is_exact else BAND) * widening * fit.errors
    deciding = ledger.masses * relevance(measure, fit.figure.values, band, ledger.weights)
    pessimistic = fit.figure.values + measure.sign * widening * fit.errors
    start = measure.tail_start(pessimistic, ledger.weights)
    exploring = ranked_probabilities(measure, pessimistic, start, ledger.masses)
    share = np.interp(ledger.scenarios.shape[1], _AT_FACTOR_COUNTS, _DECIDING_SHARES)
    return share * _normalised(deciding) + (1 - share) * exploring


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
    subsample = scenarios[some_rows(len(scenarios), _SUBSAMPLE)]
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


class Candidates(NamedTuple):
    """Scenarios, their positions among the real-world ones if they are not moved, and weights."""

    X: Array
    positions: Array
    weights: Array

    @classmethod
    def joined(cls, parts: list["Candidates"]) -> "Candidates":
        """Return the rows of all the parts."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def rows_to_cover(ledger: Ledger, n_rows: int, n_inner: float) -> int:
    """Return how many of a round's runs go to the covered figures."""
    runs = ledger.runs
    wanted = _COVER_SHARE * (runs.n_inner[runs.enters_fit].sum() / n_inner + n_rows)
    wanted -= runs.n_inner[runs.is_cover].sum() / n_inner
    return int(np.clip(wanted, 0, _MOST_OF_A_ROUND * n_rows)) if ledger.cover else 0


def first_candidates(ledger: Ledger, rng: np.random.Generator) -> Candidates:
    """Return candidates that are spread widely, for a round before there is a fit."""
    probabilities = first_probabilities(ledger.scenarios, ledger.masses)
    aims = ledger.cover.aims(ledger.measure, ledger.scenarios, ledger.base_scenario)
    rows = np.arange(len(probabilities))
    return Candidates.joined(
        [_sampled(ledger, e.scenarios, rows, probabilities, rng) for e in aims]
    )


def later_candidates(
    ledger: Ledger, fit: Fit, own: Array, paths: int, own_paths: int, rng: np.random.Generator
) -> Candidates:
    """Return candidates, with the shares in which they should get a total of ``paths``.

    The same round spends ``own_paths`` on the real-world scenarios, with the probabilities ``own``.
    """
    (X, positions, weights), errors = _proposed(ledger, fit, rng)
    own_X, _, own_weights = _sampled(ledger, None, np.arange(len(own)), own, rng)
    values = fit.portfolio.at(np.vstack([X, own_X]))
    (draws,) = joint_draws([values], np.arange(len(X) + len(own_X)))
    signals = (draws - draws.mean(axis=0)) / np.sqrt(len(draws) * _path_variance(fit))
    weights = _improved(weights, signals, errors, paths, own_paths * own_weights)
    return Candidates(X, positions, weights)


def with_nearest(ledger: Ledger, fit: Fit, X: Array, own: Array, number: int) -> Array:
    """Mix the probabilities of some old runs with those of being nearest to a candidate."""
    candidates, _ = _proposed(ledger, fit, ledger.stream(Stream.COVER, number))
    standard = Units.of(ledger.scenarios).standard
    nearest = pairwise_distances_argmin(standard(candidates.X), standard(X))
    weights = np.bincount(nearest, candidates.weights, len(X))
    return (1 - _COVER_SHARE) * own / own.sum() + _COVER_SHARE * weights / weights.sum()


def _proposed(ledger: Ledger, fit: Fit, rng: np.random.Generator) -> tuple[Candidates, Array]:
    """Return the figures' candidates, and a column of draws of each figure's error."""
    base, portfolio, found, errors = ledger.base_scenario, fit.portfolio, [], []
    some = rng.permutation(np.flatnonzero(ledger.masses))[:_SUBSAMPLE]
    for aim in ledger.cover.aims(ledger.measure, ledger.scenarios, base):
        X = ledger.scenarios if aim.scenarios is None else aim.scenarios
        figure = portfolio.figure_in(X[some], aim.measure, ledger.masses[some])
        values, masses = figure.values[figure.rows], figure.masses
        deciding = masses * relevance(aim.measure, values, BAND * figure.errors, masses)
        start = aim.measure.tail_start(values, masses)
        exploring = ranked_probabilities(aim.measure, values, start, masses)
        mixed = (1 - _EXPLORING_SHARE) * deciding / deciding.sum() + _EXPLORING_SHARE * exploring
        found.append(_sampled(ledger, aim.scenarios, some[figure.rows], mixed, rng))
        error = figure.drawn
        if aim.base is not None:
            before, after = portfolio.values_at(base, aim.base)
            error -= after if aim.is_module else after - before
            n_sharing = len(ledger.cover.stresses) + len(ledger.cover.modules)
            shares = _BASE_WEIGHT * np.array([1 / n_sharing, not aim.is_module])
            found.append(Candidates(np.array([base, aim.base]), np.full(2, NOWHERE), shares))
        # A probability has other units than an amount, so each figure's error is divided by the
        # rate at which the figure changes when all the values move together.
        step = figure.errors.mean() or 1.0
        rate = np.ptp([aim.measure.figure(values + e, masses) for e in (0, step)]) / step
        errors.append((error.draws - error.draws.mean()) / (rate or 1.0))
    return Candidates.joined(found), np.transpose(errors)


def _sampled(
    ledger: Ledger, moved: Array | None, rows: Array, probabilities: Array, rng: np.random.Generator
) -> Candidates:
    """Return one figure's share of the candidates, from the moved or the real-world scenarios."""
    size = max(_CANDIDATES // len(ledger.cover), 1)
    counts = systematic_counts(probabilities, size, rng)
    rows, weights = rows[counts > 0], counts[counts > 0] / size
    if moved is None:
        return Candidates(ledger.scenarios[rows], rows, weights)
    return Candidates(moved[rows], np.full(len(rows), NOWHERE), weights)


def _path_variance(fit: Fit) -> float:
    """Return the variance of the noise of one new path, after any denoising."""
    runs = fit.ledger.runs.told()
    if not len(runs):  # There may be nothing but added valuations, or repeats.
        return np.inf
    X = fit.ledger.factors(runs)
    residuals = fit.totals(X, fit.results_of_parts(runs)) - fit.predict(X)
    squares = runs.effective_paths * residuals**2
    return float(squares.mean() * runs.n_inner[-1] / runs.effective_paths[-1]) or np.inf


def _improved(weights: Array, signals: Array, errors: Array, paths: int, fixed: Array) -> Array:
    """Move weight to the candidates where a further path would reduce the variances most.

    ``errors`` has a column of draws for each figure. ``signals`` has one for each candidate, in
    units of the noise of a path, followed by those of scenarios that get the ``fixed`` paths.
    """
    for _ in range(_STEPS):
        planned = np.append(paths * weights / weights.sum(), fixed)
        precision = np.eye(len(signals)) + (signals * planned) @ signals.T
        covariances = np.linalg.solve(precision, errors).T @ signals[:, : len(weights)]
        gains = np.linalg.norm(covariances, axis=0)
        weights = weights * (gains / gains.max() if gains.any() else 1.0)
    return weights
