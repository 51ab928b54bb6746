"""Detecting lines of business that were swapped, or whose sign was reversed.

The total can look right in either case, so the checks on the total do not find these mistakes.
"""

from itertools import combinations

import numpy as np
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

from ..._sequential.fit import fit_lines
from ..._sequential.ledger import Ledger
from ..._sequential.tables import Results
from ..._utils.typing import Array
from ..._validation.learners import quiet_values

#: With fewer earlier runs or new results than this, a better fit could be chance.
_FEWEST_ROWS = 20
#: A correction must leave at most this share of a line's squared error, and must gain this many
#: standard errors. Both limits are strict because tell() refuses the results.
_MOST_REMAINING, _SIGNIFICANT = 0.5, 6.0


def describe_mixed_lines(ledger: Ledger, new: Results) -> str | None:
    """Describe how the new values of the lines contradict the earlier runs, or return None."""
    earlier, new = ledger.runs.told(), new.take(~np.isnan(new.value))
    runs = ledger.runs.take(new.run)
    if ledger.lines and runs.is_repeat.sum() >= _FEWEST_ROWS:
        old = ledger.old_runs.values[runs.old_run[runs.is_repeat], 1:]
        return _describe_mistake(ledger.lines, new.lines[runs.is_repeat], old, are_paired=True)
    if not ledger.lines or min(len(earlier), len(new)) < _FEWEST_ROWS:
        return None
    X_earlier, X = ledger.factors(earlier), ledger.factors(runs)
    scaler = StandardScaler().fit(X_earlier)
    linear = Ridge().fit(scaler.transform(X_earlier), earlier.lines)
    rough = linear.predict(scaler.transform(X)).reshape(new.lines.shape)
    if not _describe_mistake(ledger.lines, new.lines, rough):
        return None
    # A linear fit can be far off in the tail, so the lines' own proxies, which are slow to fit,
    # have the last word.
    predicted = np.column_stack(
        [quiet_values(fit.proxy, ledger.named(X)) for fit in fit_lines(ledger)]
    )
    return _describe_mistake(ledger.lines, new.lines, predicted)


def _describe_mistake(
    names: tuple[str, ...], values: Array, predicted: Array, are_paired: bool = False
) -> str | None:
    """Describe a swap or a change of sign. Paired predictions have the same noise as the values."""

    def is_better(corrected: Array, line: int) -> bool:
        before, after = ((each - predicted[:, line]) ** 2 for each in (values[:, line], corrected))
        gains = before - after
        is_clear = gains.mean() > _SIGNIFICANT * gains.std() / np.sqrt(len(gains))
        return bool(is_clear and after.sum() < _MOST_REMAINING * before.sum())

    for i, j in combinations(range(len(names)), 2):
        if is_better(values[:, j], i) and is_better(values[:, i], j):
            # Business that has moved between two lines can make their levels look swapped, but not
            # the way in which they vary from run to run.
            if (
                are_paired
                and np.cov(values[:, i] - values[:, j], predicted[:, i] - predicted[:, j])[0, 1] > 0
            ):
                continue
            return (
                f"The lines {names[i]!r} and {names[j]!r} each look like the other's earlier "
                "results. Check that their columns have not been swapped."
            )
    for j, name in enumerate(names):
        if is_better(-values[:, j], j):
            return f"The line {name!r} has the opposite sign to what its earlier results imply."
    return None
