"""The public face of this package: values that carry their error through any calculation."""

import operator
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._estimate import Estimate, from_sources
from .._utils.typing import Array, Data
from .._validation.data import check_values
from .._validation.frames import plain
from .._validation.functions import UserFunction
from .._validation.labels import order_of, paired, paired_columns
from .._validation.parameters import check_probability
from ..measures import RiskMeasure, check_measure
from . import figures
from .expressions import Applied, Expression, scenarios_of, std_errors, value_of
from .profiles import is_along_paths, profile_of
from .sampling import copies_factor, error_of_mean


class UncertainValues:
    """A value in each scenario, with joint draws of what the true values could be.

    Any function of the values gets an error bar from these draws. Add, subtract, multiply and
    divide the values, or pass a function to :meth:`apply`, and then call :meth:`estimate` or
    :meth:`mean`.

    Values from one fit share their draws, whichever scenarios they are taken in, so their common
    error cancels in a difference. Values from different fits are independent. Draws are made when
    they are needed and are not kept, so millions of scenarios fit in memory.

    Values along paths have a row for each path and a column for each date. Their figures are tables
    with a row for each date, as :func:`~sklearn_lsmc.horizons.risk_profile` returns them.

    The values of a proxy with several outputs have a column for each, named in :attr:`columns`.
    ``values["life"]`` selects one, :meth:`sum` adds them up, and :meth:`apply` passes them to a
    function as a data frame. Their figures are tables with a row for each output.

    Do not create this class yourself. Call :func:`uncertain_values`,
    :meth:`RiskStudy.uncertain_values <sklearn_lsmc.RiskStudy.uncertain_values>` or
    :meth:`PathRegressor.uncertain_values <sklearn_lsmc.horizons.PathRegressor.uncertain_values>`.

    Examples
    --------
    >>> from sklearn_lsmc import SplineLSMCRegressor, ValueAtRisk
    >>> from sklearn_lsmc.estimation import uncertain_values
    >>> X, noise = np.random.default_rng(0).normal(size=(2, 5_000, 1))
    >>> proxy = SplineLSMCRegressor().fit(X, (X + noise).ravel())
    >>> floored = uncertain_values(proxy, X, random_state=0).apply(lambda v: np.maximum(v, 0))
    >>> print(f"{floored.mean():.1f}, {(2 * floored + 1).estimate(ValueAtRisk(0.95)):.0f}")
    0.4, 4
    """

    __array_ufunc__ = None  # So that an array on the left also leaves the work to us.
    __pandas_priority__ = 5000  # The same for a Series or a data frame.

    def __init__(
        self,
        expression: Expression,
        weights: Array | None,
        labels: pd.Index | None = None,
        columns: pd.Index | None = None,
    ) -> None:
        self._expression, self._weights, self._labels = expression, weights, labels
        has_dates = columns is not None and columns.shape == expression.value.shape[1:]
        self._columns = columns if has_dates else None

    def __len__(self) -> int:
        return len(self._expression.value)

    def __repr__(self) -> str:
        values = self._expression.value
        size = f"{len(self):,} scenarios" + "".join(f", {n:,} columns" for n in values.shape[1:])
        return f"UncertainValues({size}, {values.min():.6g} to {values.max():.6g})"

    def __getitem__(self, name: str) -> "UncertainValues":
        raise TypeError("Only the values of a proxy with several outputs can be selected by name.")

    @property
    def columns(self) -> list[str]:
        """The names of the outputs. The list is empty unless there are several."""
        return []

    @property
    def value(self) -> Array:
        """The best estimate in each scenario."""
        return self._expression.value.copy()

    @property
    def std_error(self) -> Array:
        """The standard error of each value. It takes many draws in every scenario."""
        self._warn_if_extrapolated()
        return figures.widening_of(self._expression) * self._errors

    def estimate(self, measure: RiskMeasure, *, confidence: float = 0.95) -> Any:
        """Return a risk figure of the values, with its error.

        Parameters
        ----------
        measure : RiskMeasure
            The risk measure to estimate.
        confidence : float, default=0.95
            The level of the interval.

        Returns
        -------
        Estimate or DataFrame
            The figure, computed as in :func:`posterior_risk`. Its ``sources`` are ``"proxy"`` and
            ``"scenarios"``. Values with columns give a table with a row for each.
        """
        measure, confidence = check_measure(measure), check_probability(confidence, "confidence")
        if is_along_paths(self._expression):
            return profile_of(self._expression, measure, self._weights, confidence)
        return figures.estimate_of(self._expression, measure, self._weights, confidence)

    def mean(self, *, confidence: float = 0.95) -> Any:
        """Return the mean of the values over the scenarios, with its error.

        Parameters
        ----------
        confidence : float, default=0.95
            The level of the interval.

        Returns
        -------
        Estimate or DataFrame
            The mean, in the same form as the result of :meth:`estimate`.
        """
        confidence, expression = check_probability(confidence, "confidence"), self._expression
        if is_along_paths(expression):
            return profile_of(expression, None, self._weights, confidence)
        self._warn_if_extrapolated()
        mean = figures.mean_of(expression, self._weights)
        of_proxy = figures.widening_of(expression) * mean.error
        copies = copies_factor(scenarios_of(expression))
        of_scenarios = copies * error_of_mean(mean.values, self._weights)
        sources = {"proxy": of_proxy, "scenarios": of_scenarios}
        return from_sources(mean.value, sources, figures.omissions_of(expression), confidence)

    def sum(self) -> "UncertainValues":
        """Return the sum of the columns in each scenario.

        Returns
        -------
        UncertainValues
            The sum, with its errors. Values without columns are returned as they are.
        """
        if self._expression.value.ndim == 1:
            return self
        return self._with(Applied.of(partial(np.sum, axis=1), self._expression))

    def apply(self, function: Callable[..., Data], *others: Any) -> "UncertainValues":
        """Return a function of the values, such as a floor or the tax on a loss.

        Parameters
        ----------
        function : callable
            Takes an array of these values, and one for each of ``others``, and returns an array of
            the same length. It is called again whenever draws are needed, so it must treat each
            row on its own, and any variable that it reads must stay the same. It may combine a
            path's dates, and return any number of columns or a single value for each path.
            Several outputs are passed as a data frame, and it may return a column or a data frame.
        *others : UncertainValues, array-like of shape (n_scenarios,) or float
            Further arguments. Their rows are paired with the scenarios by label if both have
            labels, and otherwise by position. For values with columns, an array has
            the same shape, or one entry for each column.

        Returns
        -------
        UncertainValues
            The function's values, with their errors.
        """
        operands = self._expression, *map(self._operand, others)
        held, value = UserFunction.tried(function, "function", *map(value_of, operands))
        return self._with(Applied(held, operands, value))

    def __add__(self, other: Any) -> "UncertainValues":
        return self._combined(operator.add, other)

    def __sub__(self, other: Any) -> "UncertainValues":
        return self._combined(operator.sub, other)

    def __rsub__(self, other: Any) -> "UncertainValues":
        return -self + other

    def __mul__(self, other: Any) -> "UncertainValues":
        return self._combined(operator.mul, other)

    def __truediv__(self, other: Any) -> "UncertainValues":
        if isinstance(other, UncertainValues) and other.columns:
            return NotImplemented
        return self.apply(operator.truediv, other)

    def __rtruediv__(self, other: Any) -> "UncertainValues":
        return self.apply(np.reciprocal) * other

    def __neg__(self) -> "UncertainValues":
        return self._combined(operator.neg)

    __radd__, __rmul__ = __add__, __mul__

    @cached_property
    def _errors(self) -> Array:
        return std_errors(self._expression)

    def _warn_if_extrapolated(self) -> None:
        if is_along_paths(self._expression):  # These warned when they were computed.
            return
        every = np.arange(len(self))
        figures.warn_if_extrapolated(self._expression, every, self._weights, "the distribution")

    def _combined(self, function: Callable[..., Array], *others: Any) -> "UncertainValues":
        if any(isinstance(other, UncertainValues) and other.columns for other in others):
            return NotImplemented  # Python then asks the values that have outputs.
        operands = [self._expression, *map(self._operand, others)]
        shapes = [value_of(each).shape for each in operands]
        if len({len(shape) for shape in shapes}) > 1 or len({e[1:] for e in shapes} - {(1,)}) > 1:
            raise ValueError(
                f"Values of shapes {shapes[0]} and {shapes[1]} cannot be combined. Trades are "
                "netted on the same paths and the same dates."
            )
        return self._with(Applied.of(function, *operands))

    def _with(self, expression: Expression) -> "UncertainValues":
        return UncertainValues(expression, self._weights, self._labels, self._columns)

    def _operand(self, other: Any) -> Expression | Array:
        """Return another argument with its rows in the order of these values."""
        if isinstance(other, UncertainValues):
            return UncertainValues._paired_with(other, self._weights, self._labels, len(self))
        if isinstance(other, Estimate):
            raise TypeError("An Estimate has no draws to combine. Use its value instead.")
        shape = self._expression.value.shape
        if len(shape) > 1 and np.shape(other)[-1:] == shape[1:]:
            other = paired_columns(other, self._columns, "other")
        is_one_row = len(shape) > 1 and np.shape(other) in (shape[1:], (1, *shape[1:]))
        if np.ndim(other) == 0 or is_one_row:
            return np.broadcast_to(check_values(np.ravel(other), "other").copy(), shape)
        other = plain(paired(other, self._labels, "other"))
        _check_length(len(self), len(other))
        if len(shape) > 1 and np.ndim(other) == 2:
            return check_values(np.ravel(other), "other").reshape(np.shape(other)).copy()
        return check_values(other, "other").copy()

    def _paired_with(self, weights: Array | None, labels: pd.Index | None, size: int) -> Expression:
        _check_length(size, len(self))
        order = order_of(self._labels, labels, "other")
        own, theirs = (np.ones(size) if each is None else each for each in (self._weights, weights))
        paired_own = own if order is None else own[order]
        if not np.allclose(paired_own / own.mean(), theirs / theirs.mean()):
            raise ValueError(
                "These values have different scenario weights, so they cannot be combined. Give "
                "both the same scenario_weight."
            )
        return self._expression if order is None else self._expression.take(order)


def _checked_call(function: Callable[..., Data], *arguments: Array) -> Array:
    """Call a function that is held by values which release 0.4.0 pickled. They name this."""
    return np.asarray(function(*(each.copy() for each in arguments)), float)


def _check_length(size: int, other: int) -> None:
    if size != other:
        raise ValueError(
            f"Values of different lengths cannot be combined: one has {size:,} scenarios and the "
            f"other {other:,}. They are combined row by row."
        )
