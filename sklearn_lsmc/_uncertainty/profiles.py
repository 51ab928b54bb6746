"""Figures of values along paths, with one figure for each column."""

import numpy as np
import pandas as pd
from scipy import stats

from .._estimate import Estimate
from .._utils.rows import some_rows
from .._utils.typing import Array
from .._utils.warnings import warn
from ..measures import LevelMeasure, RiskMeasure, describe
from .expressions import Expression, blocks_of_draws, count_draws, predictions_in
from .figures import omissions_of, widening_of
from .sampling import FEWEST_IN_TAIL, error_of_mean, error_of_sampling
from .sources import RefittedSource

#: The draws are kept on as many paths as make up this many numbers, or 128 MB, but on no fewer
#: than the second number. A sample of paths shows well enough how far a draw moves a figure.
_KEPT_CELLS, _FEWEST_KEPT = 2**24, 2_000


def is_along_paths(expression: Expression) -> bool:
    """Return whether the values need the functions of this module."""
    return expression.value.ndim > 1 or bool(_refitted(expression))


def profile_of(
    expression: Expression, measure: RiskMeasure | None, weights: Array | None, confidence: float
) -> pd.DataFrame | Estimate:
    """Return a measure of each column, or the mean if it is None. One column gives an Estimate."""
    values = expression.value.reshape(len(expression.value), -1)
    columns = np.ascontiguousarray(values.T)
    figures = _figures(columns, measure, weights)
    moves = _moves(expression, measure, weights)
    sources = _refitted(expression)
    of_fit = widening_of(expression) * np.sqrt(np.mean(moves**2, axis=0))
    of_paths = np.array([_sampling_error(own, measure, weights) for own in columns])
    of_paths *= np.sqrt(max((source.n_copies for source in sources), default=1.0))
    if measure is not None:
        _warn_of_tail(expression, columns, measure, weights)

    # The fit's error is itself estimated, from a few alternatives.
    level, n_draws = (1 + confidence) / 2, min(e.source.n_draws for e in predictions_in(expression))
    margin = np.hypot(stats.norm.ppf(level) * of_paths, stats.t.ppf(level, n_draws - 1) * of_fit)
    bounds = (-np.inf, np.inf) if measure is None else measure.bounds
    low, high = np.clip([figures - margin, figures + margin], *bounds)
    errors = np.hypot(of_paths, of_fit)
    if expression.value.ndim == 1:
        parts = {"proxy": float(of_fit[0]), "scenarios": float(of_paths[0])}
        interval, omits = (float(low[0]), float(high[0])), omissions_of(expression)
        return Estimate(float(figures[0]), float(errors[0]), interval, confidence, parts, omits)
    table = pd.DataFrame({"figure": figures, "std_error": errors, "low": low, "high": high})
    table.attrs["measure"] = "mean" if measure is None else describe(measure)
    return table.rename_axis("date")


def _refitted(expression: Expression) -> list[RefittedSource]:
    sources = (part.source for part in predictions_in(expression))
    return [source for source in sources if isinstance(source, RefittedSource)]


def _figures(rows: Array, measure: RiskMeasure | None, weights: Array | None) -> Array:
    if measure is None:
        return np.average(rows, axis=1, weights=weights)
    return np.array([measure.figure(row, weights) for row in rows])


def _moves(expression: Expression, measure: RiskMeasure | None, weights: Array | None) -> Array:
    """Return how far each draw moves each column's figure."""
    n_draws, n_columns = count_draws(expression), expression.value[0].size
    size = max(_KEPT_CELLS // (n_draws * n_columns), _FEWEST_KEPT)
    rows = np.arange(len(expression.value)) if weights is None else np.flatnonzero(weights)
    rows = rows[some_rows(len(rows), size)]
    kept = np.empty((1 + n_draws, n_columns, len(rows)))
    kept[0] = expression.value[rows].T
    for block, (draws,) in blocks_of_draws([expression], rows, n_draws):
        kept[1:, :, block] = draws.reshape(n_draws, -1, n_columns).swapaxes(1, 2)
    shares = None if weights is None else weights[rows]
    figures = np.array([_figures(each, measure, shares) for each in kept])
    return figures[1:] - figures[0]


def _sampling_error(values: Array, measure: RiskMeasure | None, weights: Array | None) -> float:
    if not np.ptp(values):
        return 0.0
    if measure is None:
        return error_of_mean(values, weights)
    return error_of_sampling(measure, values, weights)


def _warn_of_tail(
    expression: Expression, columns: Array, measure: RiskMeasure, weights: Array | None
) -> None:
    """Warn if the tail is extrapolated, or holds too few paths."""
    n_paths = columns.shape[1]
    beyond = [measure.sign * (own - measure.tail_start(own, weights)) > 0 for own in columns]
    masses = np.transpose(beyond if weights is None else weights * np.array(beyond))
    for part in predictions_in(expression):
        if isinstance(part.source, RefittedSource):
            part.source.warn_if_extrapolated(part.X, masses)
    if isinstance(measure, LevelMeasure) and (1 - measure.level) * n_paths < FEWEST_IN_TAIL - 1e-9:
        warn(
            f"Fewer than {FEWEST_IN_TAIL} of these {n_paths:,} paths lie in the tail, so neither "
            "the figures nor their errors are reliable. Use more paths."
        )
