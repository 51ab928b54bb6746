"""Predicting each row's noise from a fit to other rows, so that subtracting it adds no bias.

The *level* of a row is the fitted mean value of its scenario, and a *band* is a range of levels.
The *slope* is the coefficient of the observed residuals regressed on the predicted noise. It
decides how much of that prediction is subtracted.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._utils.parallel import row_blocks, run_tasks, stream
from .._utils.typing import Array
from ._controls import ControlFit
from ._network import ShockNetwork
from ._sample import BLOCK_ROWS, MOST_CELLS, PathSample
from ._training import fit_network

#: A fit uses at most this many rows. More would take longer without removing much more noise.
_MOST_ROWS = 40_000
#: One in this many of a fit's groups is held out to evaluate it. This is a compromise between rows
#: for training and a reliable evaluation.
_HELD_OUT = 5
#: With fewer groups than this, too few are held out to show whether a correction helps.
FEWEST_GROUPS = 40
#: A correction is applied only if its slope exceeds this many standard errors, and it is shrunk if
#: the slope is close to that limit. This keeps useless columns from adding noise.
_SIGNIFICANT = 2.5
#: The bands lie between these quantiles of the level. They are dense in the tails, where risk
#: figures are measured and where a payoff is often constant.
_BANDS = [0.005, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 0.995]
#: A band is left unchanged if more than this share of its values are at a floor or a cap, unless
#: its variance would fall by this factor. The equal values show a regressor where the bound is,
#: which is worth more than a small reduction in noise.
_SHARE_AT_BOUND, _WORTHWHILE_GAIN = 0.9, 10.0
#: The tail index of the corrections is estimated from this many of the largest. It is capped at the
#: value from which their variance would be infinite.
_N_EXTREMES, _LARGEST_TAIL_INDEX = 30, 0.5
#: Paths that are too rare to be in the sample also contribute to the mean. Under a heavy lognormal
#: tail, a figure typically misses this share of their contribution.
_MISSED_SHARE = 0.75


class Denoised(NamedTuple):
    """The values, the factor by which the variance of their noise fell, and a fitted network.

    Paths that are too rare to be in the sample leave an error of about ``unseen_error`` in the
    mean. The fit only extrapolates to them, and the scatter of the values cannot show that.
    """

    values: Array
    gain: float
    network: ShockNetwork | None
    unseen_error: float
    level: Array

    @classmethod
    def of(
        cls, sample: PathSample, level: Array, noise: Array, network: ShockNetwork | None
    ) -> "Denoised":
        """Subtract the predicted noise, and measure what that gains."""
        before, after = (_grouped_squares(sample, sample.y - level - each) for each in (0.0, noise))
        gain = max(before / max(after, 1e-12 * before), 1.0) if before else 1.0
        return cls(sample.y - noise, gain, network, _unseen_error(sample, noise), level)


@dataclass(frozen=True, eq=False)
class _Predictor:
    """A fitted model that predicts the level and the noise of each row."""

    network: ShockNetwork
    controls: ControlFit | None = None

    def __call__(self, sample: PathSample, chosen: Array | None = None) -> tuple[Array, Array]:
        chosen = np.arange(len(sample)) if chosen is None else chosen
        level, noise = np.zeros((2, len(chosen)))
        for rows in row_blocks(len(chosen), BLOCK_ROWS):
            part = sample.take(chosen[rows])
            scenarios, places = np.unique(part.scenario, return_inverse=True)
            level[rows] = self.network.level(sample.scenarios[scenarios])[places]
            if part.shocks.size:
                noise[rows] = self.network.values(part.X, part.shocks) - level[rows]
            if self.controls is not None:
                noise[rows] += self.controls.noise(part, level[rows])
        return level, noise


def cross_fit(
    sample: PathSample,
    seed: np.random.SeedSequence,
    *,
    earlier: PathSample | None = None,
    start: ShockNetwork | None = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Denoised:
    """Correct each half of the groups by a fit to the other half.

    ``earlier`` holds more rows to learn from, and ``start`` is a network to continue from. Both
    must be independent of the sample.
    """
    counted = np.unique(sample.group[sample.weights > 0])
    if len(counted) < FEWEST_GROUPS or not np.ptp(sample.y):
        return Denoised(sample.y.copy(), 1.0, start, 0.0, sample.y)
    ranks = np.zeros(sample.group.max() + 1, int)
    ranks[counted] = stream(seed, 2).permutation(len(counted))
    ranks = ranks[sample.group]
    tasks = [
        (*_split_half(sample, ranks, half, earlier), start, stream(seed, half)) for half in (0, 1)
    ]
    fits = list(run_tasks(_fit, (), tasks, 2, n_jobs=n_jobs, verbose=verbose, label="Denoising"))

    level, noise = np.empty((2, len(sample)))
    for half, (predictor, edges, slopes) in enumerate(fits):
        rows = np.flatnonzero(ranks % 2 != half)
        level[rows], noise[rows] = predictor(sample, rows)
        noise[rows] *= slopes[np.searchsorted(edges, level[rows])]
    return Denoised.of(sample, level, noise, fits[0][0].network)


def _unseen_error(sample: PathSample, noise: Array) -> float:
    """Estimate the error in the mean from paths too rare to be sampled, assuming a Pareto tail."""
    start, *largest = np.sort(np.abs(sample.weights * noise))[-_N_EXTREMES - 1 :]
    if not start:
        return 0.0
    index = min(float(np.mean(np.log(largest / start))), _LARGEST_TAIL_INDEX)  # Hill's estimator
    mean_excess = start * _N_EXTREMES**index * index / (1 - index)
    return float(_MISSED_SHARE * mean_excess / sample.weights.sum())


def _grouped_squares(sample: PathSample, residuals: Array) -> float:
    """Return the sum of the squared group totals, which is the noise that affects a regression."""
    return float(np.square(np.bincount(sample.group, np.sqrt(sample.weights) * residuals)).sum())


def _split_half(
    sample: PathSample, ranks: Array, half: int, earlier: PathSample | None
) -> tuple[PathSample, PathSample]:
    """Return the rows of one half to train on, and those to hold out."""
    n_columns = sample.scenarios.shape[1] + sample.shocks.shape[1] + sample.controls.shape[1]
    most = min(_MOST_ROWS, MOST_CELLS // n_columns)
    rows = np.flatnonzero((ranks % 2 == half) & (sample.weights > 0))
    rows = rows[np.argsort(ranks[rows], kind="stable")]
    is_held = ranks[rows] // 2 % _HELD_OUT == 0
    train = _compact(sample, rows[~is_held][:most])
    held_out = _compact(sample, rows[is_held][:most])
    if earlier is not None and len(train) < most:
        train = train.joined(_compact(earlier, np.arange(len(earlier))[: most - len(train)]))
    return train, held_out


def _compact(sample: PathSample, rows: Array) -> PathSample:
    """Return some rows with only their own scenarios, to be sent to a worker."""
    part = sample.take(rows)
    used, places = np.unique(part.scenario, return_inverse=True)
    return replace(part, scenarios=part.scenarios[used], scenario=places)


def _fit(
    train: PathSample, held_out: PathSample, start: ShockNetwork | None, rng: np.random.Generator
) -> tuple[_Predictor, Array, Array]:
    """Return a predictor, the edges of its bands of the level, and its slope in each."""
    train = train.take(rng.permutation(len(train)))
    predictor = _Predictor(fit_network(train, held_out, start, rng))
    if train.controls.size:
        predictor = _with_controls(predictor.network, train, held_out)
    slope = _safe_slope(held_out, *predictor(held_out))

    both = train.joined(held_out)
    level, noise = predictor(both)
    edges = np.unique(np.quantile(level, _BANDS))
    band = np.searchsorted(edges, level)

    def by_band(terms: Array | None) -> Array:
        return np.bincount(band, terms, len(edges) + 1)

    at_bound = np.maximum(by_band(both.y == both.y.min()), by_band(both.y == both.y.max()))
    before, after = (by_band(both.weights * (both.y - level - e) ** 2) for e in (0.0, noise))
    is_left = (at_bound > _SHARE_AT_BOUND * by_band(None)) & (before < _WORTHWHILE_GAIN * after)
    return predictor, edges, np.where(is_left, 0.0, slope)


def _with_controls(network: ShockNetwork, train: PathSample, held_out: PathSample) -> _Predictor:
    """Add what the controls explain beyond the shocks, if it helps on the held-out rows."""
    plain = _Predictor(network)
    level, noise = plain(train)
    both = _Predictor(network, ControlFit(train, level, train.y - level - noise))
    if not train.shocks.size:
        return both
    return min(
        plain, both, key=lambda each: _grouped_squares(held_out, held_out.y - sum(each(held_out)))
    )


def _safe_slope(sample: PathSample, level: Array, noise: Array) -> float:
    """Regress the residuals on the predicted noise, and shrink the slope by its uncertainty.

    The regression uses the totals of the groups. A prediction therefore gets no credit for noise
    that already cancels within a group, as it does in an antithetic pair.
    """
    roots = np.sqrt(sample.weights)
    x, y = (np.bincount(sample.group, roots * each) for each in (noise, sample.y - level))
    if np.count_nonzero(x) < 2 or x @ y <= 0:
        return 0.0
    slope = x @ y / (x @ x)
    # Use leave-one-out residuals. Otherwise one large group could fit itself and hide its error.
    residuals = (y - slope * x) / np.maximum(1 - x * x / (x @ x), 1e-3)
    error = np.linalg.norm(x * residuals) / (x @ x)
    return float(np.clip(slope - (_SIGNIFICANT * error) ** 2 / slope, 0, 1))
