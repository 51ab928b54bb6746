"""Several outputs, for the regressors that wrap another one."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline

from .._utils.typing import Array, Data
from .._validation.learners import best_of, fit_clone, innermost, is_frozen, output_proxies
from .._validation.outputs import order_of_outputs
from ._base import _OF_FACTORS, ProxyRegressor


class Fits(NamedTuple):
    """A fitted regressor for each output, and any for their total, as in ``ProxyRegressor``."""

    outputs: list[Any]
    total: Any = None
    total_shares: Array | None = None
    error_correlation: Array | None = None

    @property
    def terms(self) -> list[Any]:
        """The regressors whose values add up to the total."""
        return self.outputs if self.total is None else [self.total]


def fit_wrapped(estimator: Any, X: Data, columns: dict[str, Array], weights: Array | None) -> Fits:
    """Fit clones of a regressor to several columns.

    Our own regressors see all the columns at once, since a search or a second pass needs their sum.
    """
    parts = [estimator, *estimator.get_params().values()]
    is_transformed = any(isinstance(part, TransformedTargetRegressor) for part in parts)
    has_outputs = isinstance(innermost(estimator), ProxyRegressor | MultiOutputRegressor)
    if not is_frozen(estimator) and (is_transformed or not has_outputs):
        return Fits([fit_clone(estimator, "estimator", X, y, weights)[0] for y in columns.values()])
    whole, _ = fit_clone(estimator, "estimator", X, pd.DataFrame(columns), weights)
    last, proxies = innermost(whole), output_proxies(whole)
    if not proxies or is_transformed:
        raise ValueError(
            "y has several columns, but the frozen estimator has no regressor for each of them."
        )
    order = np.argsort(order_of_outputs(list(columns), list(proxies), "y"))
    outputs = [_ending_in(list(proxies.values())[j], whole) for j in order]
    if isinstance(last, MultiOutputRegressor):
        return Fits(outputs)
    correlation = last.error_correlation_[np.ix_(order, order)]
    if last.total_ is None:
        return Fits(outputs, error_correlation=correlation)
    return Fits(outputs, _ending_in(last.total_, whole), last.total_shares_[order], correlation)


def _ending_in(regressor: Any, whole: Any) -> Any:
    """Return a regressor behind any steps of a Pipeline that lead to the last one in ``whole``."""
    if not isinstance(whole := best_of(whole), Pipeline):
        return regressor
    *steps, (name, last) = whole.steps
    return Pipeline([*steps, (name, _ending_in(regressor, last))])


def output_of(whole: Any, parameters: dict[str, Any], **fitted: Any) -> Any:
    """Return the proxy of one output, from the parameters and attributes that are its own."""
    output = clone(type(whole)(**whole.get_params(deep=False) | parameters))
    vars(output).update({name: vars(whole)[name] for name in _OF_FACTORS if name in vars(whole)})
    vars(output).update(fitted)
    output.data_min_, output.data_max_ = whole.region_.bounds[:2].copy()
    return output
