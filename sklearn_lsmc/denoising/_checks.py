"""Tests that shocks are independent standard normal numbers, and that controls have mean zero.

Each test takes a quantity whose mean should be zero, and checks it using its totals over the
independent groups of rows. Wrong shocks or controls would silently bias every denoised value.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_val_predict

from .._solvers.units import Units
from .._utils.parallel import row_blocks
from .._utils.typing import Array
from .._validation.copies import find_copies
from ._sample import BLOCK_ROWS, MOST_CELLS, PathSample, totals

#: Valid input is refused about once in this many times, over all the tests of one kind together.
_FALSE_REFUSALS = 1e6
#: Means are also tested in the lowest and the highest of these shares of the scenarios, ranked by
#: each factor and by the value. A fault in a tail would be diluted in a test of all rows.
_TAILS = 0.5, 0.1, 0.02, 0.004
#: The sample mean of a skewed control is usually too low, because its largest values are rare. The
#: test allows for this many missing values, each as large as the largest that was observed.
_MISSING_EXTREMES = 4.0
#: The share of a shock's values below each of these points is compared with the normal distribution
#: function. The points cover both the centre and the tails.
_POINTS = -2.5, -1.8, -1.0, -0.4, 0.4, 1.0, 1.8, 2.5
#: The limit for those shares is wider by this factor, as their normal approximation is only rough.
_SHARE_MARGIN = 1.2
#: A standard normal number exceeds this size with a probability of only about 1e-15.
_IMPOSSIBLE = 8.0
#: Only this many of the most correlated pairs of shocks are tested group by group, to save time.
_MOST_PAIRS = 20
#: Moments count as matched if they agree to this tolerance, which allows for rounding in a file.
_MATCHED = 1e-3
#: The n midpoints of a centred Latin hypercube lack at most this number over n of the variance.
_LOST_BY_MIDPOINTS = 1.35
_TO_DECORRELATE = (
    "To make them independent, use np.linalg.solve(np.linalg.cholesky(C), shocks.T).T, where C is "
    "the correlation matrix that the generator used."
)


class Names(NamedTuple):
    """What to call each factor, shock and control in a message."""

    factors: Sequence[str]
    shocks: Sequence[str]
    controls: Sequence[str]


def shock_fault(sample: PathSample, names: Names) -> str | None:
    """Describe the first shock that is not independent and standard normal, or return None."""
    if not sample.shocks.size:
        return None
    sample = _subsample(sample, sample.shocks.shape[1])
    if copies := find_copies(sample.shocks, continuous=True):  # These say nothing new.
        sample = sample.take(copies.first_rows)
    fault = next(_shock_faults(sample, names), None)
    return fault and (
        f"{fault} Shocks must be the independent standard normal numbers that drove each path, "
        "as they were drawn. Any others would bias the result."
    )


def control_fault(sample: PathSample, names: Names) -> str | None:
    """Describe a control whose mean is not zero and the region where it fails, or return None."""
    if not sample.controls.size:
        return None
    sample = _subsample(sample, sample.controls.shape[1])
    weighted = sample.controls * sample.weights[:, None]
    if (found := _region_with_nonzero_mean(weighted, sample, names, is_skewed=True)) is None:
        return None
    column, place, is_inside = found
    mean = weighted[is_inside, column].sum() / sample.weights[is_inside].sum()
    return (
        f"The control {names.controls[column]} has a mean of {mean:.3g} {place}, which is too far "
        "from zero to be due to chance. A control must have a mean of zero in every scenario, or "
        "it would bias the result. If it is a martingale test, subtract its starting value. Also "
        "check that the model has no leakage and does not reuse one set of paths."
    )


def _subsample(sample: PathSample, n_columns: int) -> PathSample:
    """Return an evenly spread subsample of whole groups, which are renumbered from zero."""
    n_columns += sample.scenarios.shape[1]
    is_kept = sample.group % (len(sample) * n_columns // MOST_CELLS + 1) == 0
    sample = sample.take(np.flatnonzero(is_kept & (sample.weights > 0)))
    return sample.regrouped(sample.group)


def _critical_value(n_tests: int) -> float:
    """Return the number of standard errors at which one of ``n_tests`` tests should fail."""
    return float(-ndtri(1 / (2 * _FALSE_REFUSALS * max(n_tests, 1))))


def _shock_faults(sample: PathSample, names: Names) -> Iterator[str]:
    shocks, n_rows = sample.shocks.astype(float), len(sample)
    if n_rows < 2:
        return
    for j in np.flatnonzero(np.abs(shocks).max(axis=0) > _IMPOSSIBLE).tolist():
        worst = shocks[np.abs(shocks[:, j]).argmax(), j]
        yield (
            f"The shock {names.shocks[j]} has the value {worst:.4g}, which is far too large for a "
            "standard normal number."
        )
    # Allow for twice the variance of independent rows, which antithetic pairs can cause.
    limit = _critical_value(shocks.shape[1] * (2 + len(_POINTS))) * math.sqrt(2 / n_rows)
    means, squares = shocks.mean(axis=0), np.square(shocks).mean(axis=0)
    lowest, is_centred, is_matched = _allowance_for_matching(shocks, sample.group)
    variance_gap = np.maximum(np.cbrt(squares) - 1, np.cbrt(lowest) - np.cbrt(squares))
    is_off = (np.abs(means) > limit) | (variance_gap > limit * math.sqrt(2) / 3)
    for j in np.flatnonzero(is_off).tolist():
        is_uniform = shocks[:, j].min() >= 0 and shocks[:, j].max() <= 1
        yield (
            f"The shock {names.shocks[j]} has a mean of {means[j]:.3g} and a standard deviation "
            f"of {shocks[:, j].std():.3g}, instead of 0 and 1."
            + (" It looks uniform; scipy.stats.norm.ppf makes it normal." if is_uniform else "")
        )
    for point in _POINTS:
        shares, normal = (shocks < point * np.sqrt(squares)).mean(axis=0), ndtr(point)
        # After the arcsine transformation, the standard error of a share does not depend on its
        # size.
        gaps = 2 * np.abs(np.arcsin(np.sqrt(shares)) - math.asin(math.sqrt(normal)))
        for j in np.flatnonzero((gaps > _SHARE_MARGIN * limit) & ~is_matched).tolist():
            yield (
                f"The shock {names.shocks[j]} is not normal: {shares[j]:.2%} of its values lie "
                f"below {point:g}, instead of {normal:.2%}."
            )
    yield from _correlations(shocks, squares, sample.group, names)
    # A moment that is the same in every group cannot depend on the scenario.
    moments = {"mean": shocks * ~is_centred, "variance": (shocks**2 - squares) * ~is_matched}
    for moment, values in moments.items():
        is_skewed = moment == "variance"
        if found := _region_with_nonzero_mean(values, sample, names, is_skewed=is_skewed):
            yield f"The shock {names.shocks[found[0]]} has the wrong {moment} {found[1]}."


def _allowance_for_matching(shocks: Array, groups: Array) -> tuple[Array, Array, Array]:
    """Return each shock's lowest valid variance, and whether each group centres and scales it.

    Centring the n paths of a group reduces their variance by a share of 1 / n. If they are also
    scaled, their distribution is only approximately normal.
    """
    sizes = np.bincount(groups)[:, None].clip(min=1)
    sums, squares, cubes = (totals(shocks**power, groups) / sizes for power in (1, 2, 3))
    has_several = sizes[:, 0] > 1
    if not has_several.any():
        none = np.zeros(shocks.shape[1], bool)
        return np.ones(shocks.shape[1]), none, none
    is_centred = np.median(np.abs(sums[has_several]), axis=0) < _MATCHED
    is_antithetic = np.median(np.abs(cubes[has_several]), axis=0) < _MATCHED
    spread = np.abs(squares[has_several] - np.median(squares[has_several], axis=0))
    is_matched = is_centred & (np.median(spread, axis=0) < _MATCHED)
    has_lost_variance = is_centred & (is_matched | ~is_antithetic)
    lost = np.where(is_matched, _LOST_BY_MIDPOINTS, has_lost_variance) * len(sizes) / len(shocks)
    return 1 - lost, is_centred, is_matched


def _correlations(shocks: Array, squares: Array, groups: Array, names: Names) -> Iterator[str]:
    n_rows, n_shocks = shocks.shape
    sizes = np.sqrt(np.where(squares > 0, squares, np.inf))
    correlations = np.triu(shocks.T @ shocks / n_rows / np.outer(sizes, sizes), 1)
    limit = _critical_value(n_shocks**2 // 2)
    worst = np.argsort(-np.abs(correlations), axis=None)[:_MOST_PAIRS]
    for i, j in np.transpose(np.unravel_index(worst, correlations.shape)).tolist():
        is_large = abs(correlations[i, j]) > limit * math.sqrt(2 / n_rows)
        if is_large and _has_nonzero_mean(shocks[:, i] * shocks[:, j], groups, limit):
            yield (
                f"The shocks {names.shocks[i]} and {names.shocks[j]} have a correlation of "
                f"{correlations[i, j]:.2f}. {_TO_DECORRELATE}"
            )
    # A slight correlation between all of many shocks shows only in the variance of their sum.
    ratios = np.square(shocks @ (1 / sizes)) / max(int(np.sum(squares > 0)), 1)
    ratio = float(ratios.mean())
    is_large = abs(math.cbrt(ratio) - 1) > _critical_value(1) * 2 / 3 / math.sqrt(n_rows)
    if n_shocks > 2 and is_large and _has_nonzero_mean(ratios - 1, groups, _critical_value(1)):
        yield (
            f"The shocks {names.shocks[0]} to {names.shocks[-1]} are correlated: the variance of "
            f"their sum is {ratio:.2f} times what it should be. {_TO_DECORRELATE}"
        )


def _has_nonzero_mean(values: Array, groups: Array, limit: float) -> bool:
    """Return whether the mean of the groups' totals differs significantly from zero.

    Judging by groups avoids false alarms from short Sobol nets, which are correlated by chance.
    """
    sums = np.bincount(groups, values)[np.bincount(groups) > 0]
    return bool(abs(sums.sum()) > limit * math.sqrt(len(sums)) * sums.std())


def _region_with_nonzero_mean(
    values: Array, sample: PathSample, names: Names, *, is_skewed: bool
) -> tuple[int, str, Array] | None:
    """Return the column whose mean is most clearly not zero, the region, and the rows in it."""
    by_group, sizes = totals(values, sample.group), np.bincount(sample.group)
    X = totals(sample.X, sample.group) / sizes.clip(min=1)[:, None]
    y = np.bincount(sample.group, sample.y) / sizes.clip(min=1)
    drivers = np.column_stack([_rough_values(X, y), X])
    labels = ["the value", *(f"the factor {name}" for name in names.factors)]
    regions = [("over all rows", np.ones(len(X), bool))]
    for label, driver in zip(labels, drivers.T, strict=True):
        for low, high in np.quantile(driver, [_TAILS, np.subtract(1, _TAILS)]).T:
            regions.append((f"where {label} is below {low:.4g}", driver < low))
            regions.append((f"where {label} is above {high:.4g}", driver > high))

    is_inside = np.array([rows for _, rows in regions])
    sums, squares = np.zeros((2, len(regions), values.shape[1]))
    for rows in row_blocks(len(X), BLOCK_ROWS):
        part = is_inside[:, rows].astype(float)
        sums += part @ by_group[rows]
        squares += part @ by_group[rows] ** 2
    errors, limit = np.sqrt(squares) + 1e-300, _critical_value(sums.size)
    scores = np.abs(sums) / errors
    for region, column in np.argwhere(scores > limit) if is_skewed else ():
        opposite = -np.sign(sums[region, column]) * by_group[is_inside[region], column]
        missing = _MISSING_EXTREMES * max(opposite.max(), 0)
        scores[region, column] -= missing / errors[region, column]
    if scores.max() <= limit:
        return None
    region, column = np.unravel_index(scores.argmax(), scores.shape)
    region = 0 if scores[0, column] > limit else region  # That is the simpler explanation.
    return int(column), regions[region][0], is_inside[region][sample.group]


def _rough_values(X: Array, y: Array) -> Array:
    """Predict each half of the rows from a simple fit to the other half.

    A row's own noise then has no influence on the region that it falls in.
    """
    if not np.ptp(y):
        return y
    standard = Units.of(X).standard(X)
    terms, halves = np.hstack([standard, np.abs(standard)]), KFold(2, shuffle=True, random_state=0)
    return cross_val_predict(Ridge(), terms, y, cv=halves)
