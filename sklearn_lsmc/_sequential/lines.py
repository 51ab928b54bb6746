"""Treating one line of business as a study of its own, on the runs chosen for the total."""

from dataclasses import replace

import numpy as np

from .._utils.typing import Array
from .ledger import Ledger
from .regression import added_paths


def ledger_of_line(ledger: Ledger, line: int) -> Ledger:
    """Return a ledger in which the line at this position takes the place of the total."""

    def of_line(outputs: dict[str, Array]) -> dict[str, Array]:
        # The model's standard error is for the total. It applies to a line only if it is zero.
        errors = np.where(outputs["std_error"] == 0, 0.0, np.nan)
        lines = outputs["lines"]
        return outputs | {"value": lines[:, line], "std_error": errors, "lines": lines[:, :0]}

    runs, bases = ledger.runs, ledger.line_base_values
    outputs = of_line(ledger.added.outputs) | {"std_error": np.full(len(ledger.added), np.nan)}
    added = replace(ledger.added, n_inner=added_paths(ledger), outputs=outputs)
    return replace(
        ledger,
        runs=replace(runs, outputs=of_line(runs.outputs), denoised=of_line(runs.denoised)),
        added=added.take(~np.isnan(added.value)),
        base_value=None if bases is None else (float(bases[line, 0]), float(bases[line, 1])),
        lines=(),
        line_base_values=None,
        is_of_line=True,
        inheritance=ledger.inheritance and ledger.inheritance.of_line(line),
    )
