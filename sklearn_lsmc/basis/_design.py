"""Sobol designs of fitting scenarios."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._solvers.matrices import correlation_power
from .._utils import limits
from .._utils.parallel import root_seed, stream
from .._utils.typing import Array, Data, Seed
from .._utils.warnings import DataWarning, warn
from .._validation.labels import in_order
from .._validation.learners import numeric_columns
from .._validation.parameters import (
    check_correlation,
    check_flag,
    check_integer,
    check_matrix,
    check_number,
    is_keyword,
)
from .._validation.screening import id_findings
from ._scenarios import ScenarioTable
from ._sobol import cell_centres, next_cells, sobol_engine, warn_if_unbalanced

#: On random portfolios the tail error is flat from 1.5 to 2.8, and least near this width, however
#: many factors and rows there are. A wider design leaves the intervals more lack of fit to cover.
_WIDEN = 2.0


def sobol_design(
    n: int,
    bounds: Data = None,
    *,
    scenarios: Data = None,
    scenario_weight: Data = None,
    widen: float | str = "auto",
    marginals: Sequence[Any] | Mapping[str, Any] | None = None,
    correlation: Data = None,
    scramble: bool = True,
    random_state: Seed = None,
) -> Data:
    """Return Sobol fitting scenarios, like the real-world ones but wider.

    Give exactly one of ``scenarios``, ``bounds`` and ``marginals``. Prefer ``scenarios``, because a
    box of many factors has no rows in which they all fall together.

    Parameters
    ----------
    n : int
        The number of scenarios, ideally a power of two.
    bounds : sequence or mapping of (low, high), default=None
        Each factor's range, for a design that fills a box.
    scenarios : array-like or data frame of shape (n_scenarios, n_features), default=None
        Real-world scenarios, whose marginal distributions and rank correlation the design follows.
        Columns may hold text or categories. A column must not be constant, have missing cells, or
        be perfectly correlated with others.
    scenario_weight : array-like of shape (n_scenarios,), default=None
        The scenarios' relative probabilities.
    widen : float or "auto", default="auto"
        How many times wider than ``scenarios`` the design is, from 1 upward. "auto" is 2.
    marginals : sequence or mapping of SciPy frozen distributions, default=None
        Each factor's distribution.
    correlation : array-like of shape (n_features, n_features) or float, default=None
        The correlation matrix of a Gaussian copula that joins ``bounds`` or ``marginals``. If it
        is a data frame and the factors are given as a mapping, they are matched by name.
    scramble : bool, default=True
        Whether to randomise the points. Unscrambled points are moved up by half their
        spacing, so that none lies on the boundary.
    random_state : int, RandomState or Generator, default=None
        Seeds the scrambling.

    Returns
    -------
    ndarray or data frame of shape (n, n_features)
        The design. It is the same kind of table as ``scenarios``, or a pandas data frame if
        ``bounds`` or ``marginals`` is a mapping.

    Notes
    -----
    A design from ``scenarios`` joins the factors by a Gaussian copula. Their normal scores are
    spread ``widen`` times as widely, and turned into values by the scenarios' quantiles. Few of
    them go beyond 4, or beyond the most extreme scenario if that is further out.

    Beyond the sample, each tail goes on in a straight line. It stops at the sample's edge if that
    value recurs, like a floor, or if the values crowd towards it. A factor never passes 0, ±1 or
    ±100 unless some scenario does, and whole numbers stay whole.

    Text, categories and factors with up to 50 distinct values keep to the values that occur. Their
    probabilities are raised to the power ``1 / widen``, which makes the rare ones more common.

    Examples
    --------
    >>> import numpy as np
    >>> scenarios = np.random.default_rng(0).normal(size=(10_000, 2))
    >>> sobol_design(1_024, scenarios=scenarios, widen=1.2, random_state=0).std(axis=0).round(1)
    array([1.2, 1.2])
    >>> sobol_design(2, {"equity": (-0.5, 0.5), "rate": (0.0, 0.04)}, scramble=False)
       equity  rate
    0   -0.25  0.01
    1    0.25  0.03
    """
    if sum(each is not None for each in (scenarios, bounds, marginals)) != 1:
        raise ValueError("Give exactly one of scenarios, bounds and marginals.")
    is_auto = is_keyword(widen, "widen", "auto")
    if scenarios is not None:
        if correlation is not None:
            raise ValueError("correlation cannot be given with scenarios, which have their own.")
        width = _WIDEN if is_auto else check_number(widen, "widen", minimum=1)
        table, numbers = ScenarioTable(scenarios, scenario_weight), numeric_columns(scenarios)
        for finding in id_findings(numbers.to_numpy(), list(numbers.columns), None):
            warn(finding.message, DataWarning)
        return table.design(unit_design(n, len(table.marginals), random_state, scramble), width)
    if scenario_weight is not None or not is_auto:
        raise ValueError("scenario_weight and widen apply only to a design from scenarios.")
    given: Any = marginals if bounds is None else bounds
    entries = list(given.values() if isinstance(given, Mapping) else given)
    names = list(given) if isinstance(given, Mapping) else None
    if not entries:
        raise ValueError("bounds or marginals must describe at least one factor.")
    if bounds is not None:
        low, high = check_bounds(entries, len(entries))
    else:
        inverses = quantile_functions(entries)
    points = unit_design(n, len(entries), random_state, scramble)
    if correlation is not None:
        correlation = in_order(correlation, names, "correlation")
        matrix = check_correlation(correlation, "correlation", len(entries))
        edge = np.finfo(float).eps
        points = ndtr(ndtri(points) @ correlation_power(matrix, 0.5)).clip(edge, 1 - edge)
    if bounds is not None:
        design = low + (high - low) * points
    else:
        design = np.column_stack([f(u) for f, u in zip(inverses, points.T, strict=True)])
        if not (finite := np.isfinite(design).all(axis=0)).all():
            raise ValueError(
                f"The distribution marginals[{finite.argmin()}] gives NaN or infinite values. "
                "Check its parameters."
            )
    return design if names is None else pd.DataFrame(design, columns=names)


def unit_design(n: int, n_features: int, random_state: Seed, scramble: bool = True) -> Array:
    """Return ``n`` Sobol points strictly inside the unit cube."""
    n = check_integer(n, "n")
    check_flag(scramble, "scramble")
    limits.CELLS.check(n * n_features, "The design", "Lower n.")
    warn_if_unbalanced(n)
    cells = next_cells(sobol_engine(n_features, stream(root_seed(random_state)), scramble), n)
    if scramble:
        return cell_centres(cells)
    return cell_centres(cells - 0.5) + 0.5 ** ((n - 1).bit_length() + 1)


def quantile_functions(marginals: Sequence[Any]) -> list[Callable[[Array], Array]]:
    """Return the quantile function of each distribution, in either of SciPy's interfaces."""
    if not len(marginals) or not all(hasattr(e, "ppf") or hasattr(e, "icdf") for e in marginals):
        raise ValueError(
            f"marginals must be SciPy frozen distributions, such as norm(0, 1); got {marginals!r}."
        )
    return [each.ppf if hasattr(each, "ppf") else each.icdf for each in marginals]


def check_bounds(bounds: Data, n_features: int) -> tuple[Array, Array]:
    """Validate a sequence of (low, high) pairs, and return the lower and the upper bounds."""
    low, high = check_matrix(bounds, "bounds", (n_features, 2)).T
    if (low >= high).any():
        j = int((low >= high).argmax())
        raise ValueError(f"bounds must have low < high; factor {j} has ({low[j]:g}, {high[j]:g}).")
    return low.copy(), high.copy()
