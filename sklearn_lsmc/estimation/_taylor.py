"""Delta and delta-gamma approximations, as baselines for regression proxies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._simulation.simulator import Simulator
from .._solvers.differences import central_differences, derivatives
from .._utils.parallel import by_blocks, integer_seed
from .._utils.typing import Array, Data, Seed
from .._validation.data import check_factors
from .._validation.frames import as_table, column_names
from .._validation.labels import in_order
from .._validation.learners import predicted_values
from .._validation.parameters import check_integer, check_numbers

#: The default bump, as a share of each factor's value, or as an absolute amount if that value is
#: zero. A smaller bump would amplify noise and rounding, and a larger one would add bias.
_RELATIVE_STEP = 0.01


@dataclass(frozen=True, eq=False)
class TaylorProxy:
    """A Taylor polynomial. Call it, or its ``predict``, on scenarios."""

    center: Array
    value: float
    gradient: Array
    hessian: Array | None
    feature_names: tuple[str, ...] | None

    def predict(self, X: Data) -> Array:
        """Return the value in each scenario."""
        X = check_factors(X, self.feature_names)
        if X.shape[1] != len(self.center):
            raise ValueError(f"X must have {len(self.center)} columns; got {X.shape[1]}.")
        return by_blocks(self._evaluate, X)

    def _evaluate(self, X: Array) -> Array:
        moves = X - self.center
        values = self.value + moves @ self.gradient
        if self.hessian is not None:
            values += np.vecdot(moves @ self.hessian, moves) / 2
        return values

    __call__ = predict


def taylor_proxy(
    value: Simulator | Callable[[Data], Data],
    center: Data,
    order: int = 1,
    *,
    step: Data = None,
    n_inner: int = 16_384,
    random_state: Seed = None,
) -> TaylorProxy:
    """Build a delta or delta-gamma approximation of a value, from central differences.

    Parameters
    ----------
    value : Simulator or callable
        The value to approximate, as a function of ``X`` or as a simulator. A simulator values all
        bumped scenarios on the same inner paths. If a function uses simulation, it must likewise
        use the same random numbers for every scenario. Several outputs are added up.
    center : array-like of shape (n_features,)
        The scenario to expand around. If it has factor names and ``value`` is a function, the
        function receives a data frame.
    order : {1, 2}, default=1
        Use 1 for a delta approximation, and 2 for a delta-gamma approximation.
    step : float or array-like of shape (n_features,), default=None
        The bump in each factor. None means 1% of the factor's value, or 0.01 if that value is zero.
        It is then widened if rounding would blur the derivative.
    n_inner : int, default=16384
        The number of inner paths per bumped scenario, if ``value`` is a simulator.
    random_state : int, RandomState or Generator, default=None
        Seeds those paths.

    Returns
    -------
    callable
        The approximation, as a function of ``X``. It also has a ``predict`` method, and the
        attributes ``center``, ``value``, ``gradient`` and ``hessian`` (None for order 1).

    Examples
    --------
    >>> proxy = taylor_proxy(lambda X: X[:, 0] * X[:, 1], [2.0, 3.0], order=2)
    >>> proxy.gradient.round(8), proxy([[4.0, 5.0]]).round(8)
    (array([3., 2.]), array([20.]))
    """
    if check_integer(order, "order") > 2:
        raise ValueError(f"order must be 1 (delta) or 2 (delta-gamma); got {order}.")
    if not isinstance(value, Simulator) and not callable(value):
        raise ValueError(f"value must be a Simulator or a function of X; got {value!r}.")
    if isinstance(center, pd.Series):
        center = center.to_frame().T
    row = center if np.ndim(center) == 2 else np.reshape(center, (1, -1))
    names = value.feature_names if isinstance(value, Simulator) else column_names(row)
    point = check_factors(row, names, "center")
    if len(point) != 1:
        raise ValueError(f"center must be one scenario; got {len(point)} rows.")
    size, seed = point.shape[1], integer_seed(random_state)
    steps = _RELATIVE_STEP * np.where(point[0] == 0, 1.0, np.abs(point[0]))
    scales = np.maximum(np.abs(point[0]), 1.0)
    if step is not None:
        scales = steps = check_numbers(in_order(step, names, "step"), "step", size, above=0)
    known: dict[tuple[float, ...], float] = {}

    def values_at(X: Array) -> Array:
        """Value each scenario only once, as that may be costly."""
        scenarios = list(map(tuple, X.tolist()))
        if new := [each for each in dict.fromkeys(scenarios) if each not in known]:
            known.update(zip(new, _values(value, np.array(new), names, n_inner, seed), strict=True))
        return np.array([known[each] for each in scenarios])

    points, units = point.repeat(size, axis=0), np.eye(size)
    gradient, steps = derivatives(values_at, points, units, steps, scales, 1)
    hessian = None
    if order == 2:
        gammas, steps = derivatives(values_at, points, units, steps, scales, 2)
        # A cross derivative is what sets the curvatures along the two diagonals apart.
        hessian, (i, j), moves = np.diag(gammas), np.triu_indices(size, 1), np.diag(steps)
        rising, falling = (
            central_differences(values_at, points[i], moves[i] + sign * moves[j], 2)
            for sign in (1, -1)
        )
        hessian[i, j] = hessian[j, i] = (rising - falling) / (4 * steps[i] * steps[j])
    labels = None if names is None else tuple(names)
    return TaylorProxy(point[0].copy(), float(values_at(point)[0]), gradient, hessian, labels)


def _values(value: Any, X: Array, names: Any, n_inner: int, seed: int) -> Array:
    """Return a function's values, or a simulator's on the same inner paths in every scenario."""
    if isinstance(value, Simulator):
        values = [value.sample_values(x[None], n_inner=n_inner, random_state=seed) for x in X]
        return np.concatenate(values)
    return predicted_values(value, as_table(X, names), "value")
