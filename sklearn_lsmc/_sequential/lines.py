"""Treating one line of business as a study of its own, on the runs chosen for the total."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._utils.typing import Array
from .._validation.learners import quiet_values
from .ledger import Ledger
from .regression import added_paths

#: Two proxies' errors have this share of the correlation of their residuals. It is below one
#: because each proxy smooths the noise in its own way, and has a bias of its own.
_SHARED_SHARE = 0.9


def ledger_of_line(ledger: Ledger, line: int) -> Ledger:
    """Return a ledger in which the line at this position takes the place of the total."""

    def of_line(outputs: dict[str, Array]) -> dict[str, Array]:
        # The model's standard error is for the total. It applies to a line only if it is zero.
        errors = np.where(outputs["std_error"] == 0, 0.0, np.nan)
        lines = outputs["lines"]
        return outputs | {"value": lines[:, line], "std_error": errors, "lines": lines[:, :0]}

    runs = ledger.runs
    outputs = of_line(ledger.added.outputs) | {"std_error": np.full(len(ledger.added), np.nan)}
    added = replace(ledger.added, n_inner=added_paths(ledger), outputs=outputs)
    return replace(
        ledger,
        runs=replace(runs, outputs=of_line(runs.outputs), denoised=of_line(runs.denoised)),
        added=added.take(~np.isnan(added.value)),
        base_value=ledger.given_base_value(line),
        firm=None,
        lines=(),
        line_base_values=None,
        is_of_line=True,
        prior=ledger.prior and ledger.prior.of_line(line),
    )


def error_correlation(ledger: Ledger, proxies: list[Any]) -> Array:
    """Return the correlation of the errors of the total's proxy and of each line's.

    They share their paths, so their errors are correlated much as their residuals are.
    """
    runs = ledger.runs.take(ledger.runs.is_told & ledger.runs.enters_fit).preferring_denoised()
    added = ledger.added.take(~np.isnan(ledger.added.lines[:, 0]))
    X = ledger.named(np.vstack([added.X, ledger.factors(runs)]))
    values = np.vstack([np.column_stack([each.value, each.lines]) for each in (added, runs)])
    residuals = values.T - [quiet_values(proxy, X) for proxy in proxies]
    products = (residuals * np.append(added.n_inner, runs.effective_paths)) @ residuals.T
    sizes = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), np.inf))
    correlation = _SHARED_SHARE * products / np.outer(sizes, sizes)
    np.fill_diagonal(correlation, 1.0)
    return correlation
