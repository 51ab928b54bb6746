"""Detecting values that contradict the earlier ones, or that look like markers of failed runs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

from ..._sequential.allocation import FEWEST_ROWS
from ..._sequential.doubts import REFUSAL_ERRORS, WARNING_ERRORS
from ..._sequential.engine import TEST_DRAWS, Engine
from ..._sequential.fit import Fit, fit_lines
from ..._sequential.ledger import Ledger
from ..._sequential.tables import Added, OutputTable, Results
from ..._utils.parallel import root_seed, stream
from ..._utils.rows import root_mean_square, some_rows
from ..._utils.typing import Array, Data
from ..._utils.warnings import DataWarning, warn
from ..._validation.learners import posterior_draws, quiet_values
from ..._validation.screening import describe_marker, find_markers
from .._tables import list_runs

#: New values must be wrong by the first factor, which suggests other units rather than a poor
#: proxy. Values that are the second factor larger than every earlier one are a contradiction
#: whatever the noise.
_WRONG_SCALE, _WRONG_SIZE = 8.0, 200.0
#: Fewer values than this cannot show their own scatter, so they are not tested.
_FEWEST_ROWS = 5
#: Added values must be off by this share of the standard deviation of the runs' values. The proxy's
#: own misfit can explain a smaller difference.
_MATERIAL_SHARE = 0.03
#: At most this many added values are compared, which is enough to estimate their mean residual.
_MOST_COMPARED = 2_000
#: Swapping two lines or reversing one must leave at most this share of a line's squared error.
_MOST_REMAINING = 0.5


def describe_contradiction(engine: Engine, X: Array, new: OutputTable) -> str | None:
    """Describe how the sign or scale of new values contradicts earlier ones, or return None."""
    ledger, old = engine.ledger, engine.ledger.old_runs
    if engine.baseline:
        proxy = engine.baseline.proxy
    elif ledger.earlier:
        proxy = ledger.earlier.origin.proxies[0]
    else:
        return None
    is_finished = ~np.isnan(new.value)
    is_finished &= ~np.isin(new.value, find_markers(new.value[is_finished]))
    X, new = ledger.named(X[is_finished]), new.take(is_finished)
    closed = ledger.runs.take(ledger.runs.round <= len(engine.rounds)).told()
    earlier = np.concatenate([ledger.runs.told().value, ledger.added.value, old.values[:, 0]])
    if relation := _describe_scale(proxy, X, new.value, earlier):
        return (
            f"These values {relation} the earlier results imply. Check their sign and their units."
        )
    lines = np.vstack([closed.lines, ledger.added.lines, old.values[:, 1:]])
    lines = lines[~np.isnan(lines).any(axis=1)]
    for j, name in enumerate(ledger.lines if len(lines) and len(new) else ()):
        # A line's proxy is slow to fit, so it is asked only if the line has changed its size. From
        # one quarter to the next, a line may really grow or shrink a lot, or be sold.
        small, large = sorted(map(root_mean_square, (new.lines[:, j], lines[:, j])))
        if not 0 < (_WRONG_SIZE if len(old) else _WRONG_SCALE) * small < large:
            continue
        proxy = _line_proxies(engine)[j]
        if relation := _describe_scale(proxy, X, new.lines[:, j], lines[:, j]):
            return (
                f"The values of the line {name!r} {relation} its earlier results imply. Check its "
                "units in these results and in the earlier ones."
            )
    return None


def _line_proxies(engine: Engine) -> Sequence[Any]:
    """Return the lines' proxies, fitted without the results of the open round."""
    ledger = engine.ledger
    if ledger.earlier:
        return ledger.earlier.origin.proxies[1:]
    closed = replace(ledger, runs=ledger.runs.take(ledger.runs.round <= len(engine.rounds)))
    return [line.proxy for line in fit_lines(closed)]


def describe_disagreement(ledger: Ledger, proxy: Any, added: Added) -> str | None:
    """Describe a clear offset between added values and a proxy of the runs, or return None."""
    added = added.take(some_rows(len(added), _MOST_COMPARED))
    if len(added) < _FEWEST_ROWS:
        return None
    X = ledger.named(added.X)
    predicted = quiet_values(proxy, X)
    moves = posterior_draws(proxy, X, TEST_DRAWS, stream(root_seed(0))) - predicted
    residuals, variances = added.value - predicted, np.mean(moves**2, axis=0)
    # Rows get little weight where the proxy is uncertain, as it is outside the region of the runs.
    shares = 1 / (variances + np.median(variances) + 1e-300)
    shares /= shares.sum()
    offset = float(shares @ residuals)
    noise = np.linalg.norm(shares * (residuals - offset))
    std_error = math.hypot(noise, root_mean_square(moves @ shares))
    material = _MATERIAL_SHARE * ledger.runs.value[ledger.runs.is_told].std()
    if abs(offset) <= max(WARNING_ERRORS * std_error, material):
        return None
    if np.allclose(added.value, predicted, rtol=1e-6, atol=0):  # They differ only by rounding.
        return None
    return (
        f"The added values disagree with the study's own runs: on average they are "
        f"{abs(offset):.3g} {'higher' if offset > 0 else 'lower'}, with a standard error of "
        f"{std_error:.2g}. Values from another date or another model bias the figure."
    )


def describe_early_disagreement(ledger: Ledger) -> str | None:
    """Test the values that were added before there were any runs to compare them with."""
    added = ledger.added
    if not len(added) or len(ledger.runs.told()) < _FEWEST_ROWS:
        return None
    proxy = Fit.of(replace(ledger, added=added.take(added.batch < 0))).proxy
    batches = (added.take(added.batch == batch) for batch in np.unique(added.batch))
    problems = (describe_disagreement(ledger, proxy, batch) for batch in batches)
    return next(filter(None, problems), None)


def warn_of_markers(engine: Engine, rows: Array) -> None:
    """Warn if a run at these positions has a value, such as -999, that may mark a failure."""
    values = engine.ledger.runs.value[engine.ledger.runs.is_told]
    markers = find_markers(values)
    for marker in markers:
        if len(marked := rows[engine.ledger.runs.value[rows] == marker]):
            warn(
                f"The value of {list_runs(marked)} is {marker:.10g}. "
                f"{describe_marker(marker, values, markers)} The value has been recorded. To "
                "correct or withdraw it, call tell() with replace=True.",
                DataWarning,
            )


def _describe_scale(proxy: Any, X: Data, values: Array, earlier: Array) -> str | None:
    """Return the words for how the values relate to their predictions, or None if they agree."""
    if len(values) < _FEWEST_ROWS or not earlier.any():
        return None
    if not values.any():
        return "are all zero, unlike what" if earlier.all() else None
    predicted = quiet_values(proxy, X)
    size = root_mean_square(values)
    if size > _WRONG_SIZE * np.abs(earlier).max():
        return f"are about {size / root_mean_square(earlier):,.0f} times as large as"
    if not predicted.any():
        return None
    draws = posterior_draws(proxy, X, TEST_DRAWS, stream(root_seed(0)))
    squares = predicted @ predicted
    scale = float(values @ predicted / squares)
    noise = np.linalg.norm(predicted * (values - scale * predicted)) / squares
    std_error = math.hypot(noise, (draws @ predicted / squares).std())
    if abs(scale - 1) < REFUSAL_ERRORS * std_error:
        return None
    if scale < -1 / _WRONG_SCALE:
        return "have the opposite sign to what"
    if scale > _WRONG_SCALE or size < root_mean_square(predicted) / _WRONG_SCALE:
        return f"are about {scale:.2g} times as large as"
    return None


def describe_mixed_lines(ledger: Ledger, new: Results) -> str | None:
    """Describe how the new values of the lines contradict the earlier runs, or return None.

    The total can look right although two lines are swapped, or one has the wrong sign.
    """
    earlier, new = ledger.runs.told(), new.take(~np.isnan(new.value))
    runs = ledger.runs.take(new.run)
    if ledger.lines and runs.is_repeat.sum() >= FEWEST_ROWS:
        old = ledger.old_runs.values[runs.old_run[runs.is_repeat], 1:]
        return _describe_mistake(ledger.lines, new.lines[runs.is_repeat], old, are_paired=True)
    if not ledger.lines or min(len(earlier), len(new)) < FEWEST_ROWS:
        return None
    X_earlier, X = ledger.factors(earlier), ledger.factors(runs)
    scaler = StandardScaler().fit(X_earlier)
    linear = Ridge().fit(scaler.transform(X_earlier), earlier.lines)
    rough = linear.predict(scaler.transform(X)).reshape(new.lines.shape)
    if not _describe_mistake(ledger.lines, new.lines, rough):
        return None
    # A linear fit can be far off in the tail, so the lines' own proxies, which are slow to fit,
    # have the last word.
    predicted = [quiet_values(fit.proxy, ledger.named(X)) for fit in fit_lines(ledger)]
    return _describe_mistake(ledger.lines, new.lines, np.column_stack(predicted))


def _describe_mistake(
    names: tuple[str, ...], values: Array, predicted: Array, are_paired: bool = False
) -> str | None:
    """Describe a swap or a change of sign. Paired predictions have the same noise as the values."""

    def is_better(corrected: Array, line: int) -> bool:
        before, after = ((each - predicted[:, line]) ** 2 for each in (values[:, line], corrected))
        gains = before - after
        is_clear = gains.mean() > REFUSAL_ERRORS * gains.std() / np.sqrt(len(gains))
        return bool(is_clear and after.sum() < _MOST_REMAINING * before.sum())

    for i, j in combinations(range(len(names)), 2):
        if is_better(values[:, j], i) and is_better(values[:, i], j):
            # Business that has moved between two lines can make their levels look swapped, but not
            # the way in which they vary from run to run.
            gaps = values[:, i] - values[:, j], predicted[:, i] - predicted[:, j]
            if are_paired and np.cov(gaps)[0, 1] > 0:
                continue
            return (
                f"The lines {names[i]!r} and {names[j]!r} each look like the other's earlier "
                "results. Check that their columns have not been swapped."
            )
    for j, name in enumerate(names):
        if is_better(-values[:, j], j):
            return f"The line {name!r} has the opposite sign to what its earlier results imply."
    return None
