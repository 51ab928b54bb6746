"""The scenario that a workbook shows when it is opened."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._formula import Factors, Linear, Node, Terms, formula_of
from ..._utils.typing import Array
from ..._validation.learners import first_step, fitted_range


def opening_scenario(proxy: Any, scenarios: Array) -> tuple[Array, str]:
    """Return the scenario to show, and a sentence that describes it.

    If no suitable scenario is known, every factor is NaN. The midpoints of the ranges are not
    suitable, because with skewed or correlated factors they can be far from any fitting scenario.
    """
    if len(scenarios):
        return scenarios[0], "They initially hold the first scenario of the sheet Scenarios."
    if hasattr(first_step(proxy), "scenario_"):
        return first_step(proxy).scenario_, "They initially hold the base scenario."
    n_factors, ranges = scenarios.shape[1], fitted_range(proxy)
    for centre in _centres(formula_of(proxy, Factors(n_factors)), set()):
        if ranges is not None:
            centre = np.clip(centre, *ranges)  # A constant factor may have no centre of its own.
        # Legendre polynomials are centred on the midpoints, whatever the data.
        if ranges is None or not np.allclose(2 * (centre - ranges[0]), np.ptp(ranges, 0), atol=0):
            return centre, "They initially hold the centre of the fitting data."
    return np.full(n_factors, np.nan), ""


def _centres(node: Node, seen: set[Node]) -> Iterator[Array]:
    """Yield the points on which a formula centres the raw factors, which are usually the means."""
    if node in seen:
        return
    seen.add(node)
    match node:
        case Terms(source=Factors(), origin=origin, a=a, rotation=rotation):
            yield origin + a[0] if rotation is None else origin
        case Linear(source=Factors(), origin=origin) if origin.any():
            yield origin
    for field in vars(node).values():
        for part in field if isinstance(field, tuple) else [field]:
            if isinstance(part, Node):
                yield from _centres(part, seen)
