"""The share of a proxy's variance that each factor explains."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from .._utils.parallel import root_seed, stream
from .._utils.typing import Array, Data, Seed
from .._utils.warnings import ExtrapolationWarning, warn
from .._validation.extrapolation import OUTSIDE_SHARE
from .._validation.labels import in_order
from .._validation.learners import predicted_values
from .._validation.parameters import check_flag, check_integer
from ..basis._design import quantile_functions
from ._function import Function
from ._groups import off_ridge_test

#: Sobol points are not independent, so the standard errors come from this many repetitions on other
#: points. That estimates a standard error to within about a fifth.
_REPETITIONS = 12
#: If the variance comes from fewer points than this, an index often has an error above 0.1.
_FEWEST_POINTS = 25


def sobol_indices(
    proxy: Any,
    marginals: Sequence[Any] | Mapping[str, Any],
    *,
    n: int = 4096,
    random_state: Seed = None,
    return_std: bool = False,
) -> Data:
    """Compute the Sobol indices: the share of the proxy's variance that each factor explains.

    The factors are assumed to be independent. A warning is given if the indices are too noisy to
    use, as happens when the proxy varies only in rare scenarios.

    Parameters
    ----------
    proxy : estimator or callable
        A fitted regressor, or a function of ``X``.
    marginals : sequence or mapping of SciPy distributions
        The distribution of each factor. A mapping is matched to the proxy's factors by name.
    n : int, default=4096
        The sample size, which must be a power of two. The proxy is evaluated at ``n * (n_features +
        2)`` points.
    random_state : int, RandomState or Generator, default=None
        The seed for the points.
    return_std : bool, default=False
        Whether to return standard errors too. They come from repeating the calculation twelve times
        on other points, and do not include the error of the proxy itself.

    Returns
    -------
    indices : DataFrame
        One row per factor. ``first_order`` is the share of the variance that the factor explains on
        its own, and ``total_order`` also includes its interactions with other factors. Both lie
        between 0 and 1.
    std_errors : DataFrame
        The standard error of each index, with the same labels. It is only returned if
        ``return_std`` is true.

    Examples
    --------
    >>> from scipy import stats
    >>> marginals = [stats.norm(0, 1), stats.norm(0, 2)]
    >>> indices, std_errors = sobol_indices(
    ...     lambda X: X.sum(axis=1), marginals, random_state=0, return_std=True
    ... )
    >>> indices.round(2)
            first_order  total_order
    factor
    x0              0.2          0.2
    x1              0.8          0.8
    >>> bool(std_errors.max(axis=None) < 0.01)
    True
    """
    if check_integer(n, "n", 2) & (n - 1):
        raise ValueError(f"n must be a power of two, such as {1 << n.bit_length():,}; got {n:,}.")
    check_flag(return_std, "return_std")
    names = None
    if isinstance(marginals, Mapping):
        ordered = in_order(marginals, getattr(proxy, "feature_names_in_", None), "marginals")
        names, marginals = list(ordered.index), list(ordered)
    quantiles = quantile_functions(marginals)
    function, seed = Function.of(proxy, names, len(quantiles)), root_seed(random_state)

    points = _points(quantiles, n, stream(seed))
    # Unlike calling ``function``, this warns about points outside the fitted ranges.
    values = predicted_values(proxy, function.table(points)).reshape(-1, n)
    _warn_if_off_ridge(function, points[:n])
    tables = [_indices(values)]
    if return_std:
        others = (_points(quantiles, n, stream(seed, index)) for index in range(_REPETITIONS))
        repeated = [_indices(function(each).reshape(-1, n)) for each in others]
        tables.append(np.std([*tables, *repeated], axis=0, ddof=1))
    _warn_if_noisy(values)
    labels = pd.Index(function.names, name="factor"), ["first_order", "total_order"]
    frames = tuple(pd.DataFrame(table, *labels) for table in tables)
    return frames if return_std else frames[0]


def _points(quantiles: list[Callable[[Array], Array]], n: int, rng: np.random.Generator) -> Array:
    """Stack two samples and, for each factor, the first with that column taken from the second."""
    n_factors = len(quantiles)
    uniforms = qmc.Sobol(2 * n_factors, bits=64, rng=rng).random(n).T
    columns = [quantile(u) for quantile, u in zip(2 * quantiles, uniforms, strict=True)]
    first, second = np.hsplit(np.column_stack(columns), 2)
    mixed = [np.where(np.arange(n_factors) == j, second, first) for j in range(n_factors)]
    return np.vstack([first, second, *mixed])


def _indices(values: Array) -> Array:
    """Return Saltelli's first-order and Jansen's total indices, from the values at ``_points``."""
    if not np.ptp(values[:2]):
        return np.zeros((len(values) - 2, 2))
    if len(values) == 3:  # A single factor explains all of the variance.
        return np.ones((1, 2))
    scaled = (values - values[:2].mean()) / values[:2].std()
    changes = scaled[2:] - scaled[0]
    shares = (scaled[1] * changes).mean(axis=1), (changes**2).mean(axis=1) / 2
    return np.column_stack(shares).clip(0, 1)


def _warn_if_noisy(values: Array) -> None:
    n = values.shape[1]
    if not np.ptp(values[:2]):
        problem = f"The proxy has the same value at all {2 * n:,} points that measure its variance"
    elif len(values) > 3 and (count := _effective_points(values[:2])) < _FEWEST_POINTS:
        problem = f"The proxy's variance comes from about {count:.0f} of {2 * n:,} points"
    else:
        return
    warn(
        f"{problem}, so the Sobol indices are unreliable. Raise n, to {16 * n:,} or more, and "
        "check the standard errors that return_std=True gives."
    )


def _effective_points(values: Array) -> float:
    """Return the effective number of points that contribute to the variance."""
    squares = ((values - values.mean()) / values.std()).ravel() ** 2
    return float(squares.sum() ** 2 / (squares @ squares))


def _warn_if_off_ridge(function: Function, points: Array) -> None:
    is_off = off_ridge_test(function, points)
    if is_off is not None and (share := is_off(points).mean()) > OUTSIDE_SHARE:
        warn(
            "Sobol indices treat the factors as independent, but some were strongly correlated in "
            f"the fitting data. {share:.0%} of the points lie outside the fitted region, so the "
            "indices can be far off. Use risk_contributions with groups instead.",
            ExtrapolationWarning,
        )
