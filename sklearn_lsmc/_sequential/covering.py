"""Choosing the runs that serve the covered figures.

Each figure proposes candidates, which are mostly the scenarios that decide it. The proxy's draws
show how a run in each candidate would reduce the variance of every figure, and the runs are shared
out so as to minimise the sum of those variances. This is a Bayesian A-optimal design.
"""

from typing import NamedTuple

import numpy as np
from sklearn.metrics import pairwise_distances_argmin

from .._solvers.systematic import systematic_counts
from .._solvers.units import Units
from .._uncertainty.expressions import joint_draws
from .._uncertainty.near import relevance
from .._utils.typing import Array
from .allocation import SUBSAMPLE, first_probabilities, ranked_probabilities
from .fit import BAND, Fit
from .ledger import Ledger, Stream
from .tables import NOWHERE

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
    some = rng.permutation(np.flatnonzero(ledger.masses))[:SUBSAMPLE]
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
    squares = (
        runs.effective_paths * (fit.totals(X, fit.results_of_parts(runs)) - fit.predict(X)) ** 2
    )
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
