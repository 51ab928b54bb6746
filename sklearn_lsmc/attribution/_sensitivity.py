"""How a proxy responds to a small move in each factor."""

from typing import Any

import numpy as np
import pandas as pd

from .._utils.typing import Data
from .._validation.learners import fitted_range, predicted_values
from ._function import Function

#: A central difference moves a factor by this share of its range. It is close to the cube root of
#: the machine precision, which balances truncation and rounding errors.
_STEP = 1e-5


def sensitivities(proxy: Any, X: Data) -> Data:
    """Return the proxy's gradient in each scenario, in the original units of the factors.

    Parameters
    ----------
    proxy : estimator or callable
        A fitted regressor, or a function of ``X``.
    X : array-like of shape (n_scenarios, n_features)
        The scenarios.

    Returns
    -------
    DataFrame of shape (n_scenarios, n_features)
        The derivative with respect to each factor. It is a central difference, with a step of 1e-5
        times the factor's range. At a kink, this gives the mean of the two slopes.

    Examples
    --------
    >>> sensitivities(lambda X: X[:, 0] * X[:, 1], [[2.0, 3.0]]).round(6)
        x0   x1
    0  3.0  2.0
    """
    function, points = Function.on(proxy, X, "X")
    predicted_values(proxy, function.table(points))  # This warns about extrapolation.
    fitted = fitted_range(proxy)
    widths = np.abs(points).max(axis=0) if fitted is None else fitted[1] - fitted[0]
    gradients = np.empty(points.shape)
    for j, step in enumerate(_STEP * np.where(widths > 0, widths, 1.0)):
        up, down = points.copy(), points.copy()
        up[:, j] += step
        down[:, j] -= step
        gradients[:, j] = (function(up) - function(down)) / (up[:, j] - down[:, j])
    index = X.index if isinstance(X, pd.DataFrame) else None
    return pd.DataFrame(gradients, index, function.names)
