"""A proxy's errors, and the figures it gives."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._typing import Array, Data, Tail
from .._validation.data import check_lengths, check_values
from .._validation.learners import predicted_values
from .._validation.parameters import check_numbers
from ..measures import ExpectedShortfall, ValueAtRisk
from ._plotting import get_axes
from ._report import ValidationReport, validation_report

#: By default, levels run from 80% to 99.99%, or until this few scenarios are left in the tail.
_FEWEST_IN_TAIL = 10


@dataclass(eq=False, repr=False)
class ValidationDisplay:
    """Validation errors against the accurate value, with bars of two standard errors.

    Parameters
    ----------
    report : ValidationReport
        The errors.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes, and their figure.

    Examples
    --------
    >>> X = np.linspace(0, 1, 20)[:, None]
    >>> display = ValidationDisplay.from_estimator(np.sin, X, X, std_error=0.01)
    """

    report: ValidationReport

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Data,
        values: Data,
        *,
        std_error: Data = None,
        X_fit: Data = None,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted proxy's errors.

        Parameters
        ----------
        estimator, X, values, std_error, X_fit
            As in :func:`validation_report`.
        ax : matplotlib axes, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        ValidationDisplay
            The drawn display.
        """
        report = validation_report(estimator, X, values, std_error=std_error, X_fit=X_fit)
        return cls(report).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        self
            The display.
        """
        ax, rows = get_axes(ax), self.report.scenarios
        outside = rows["outside"].fillna(False).to_numpy(bool)
        groups = ("inside the fitted range", "oC0", ~outside), ("outside it", "sC3", outside)
        for label, style, chosen in groups:
            if len(part := rows[chosen]):
                bars = 2 * part["std_error"] if "std_error" in part else None
                ax.errorbar(
                    part["value"], part["error"], bars, fmt=style, ms=3, lw=0.7, label=label
                )
        ax.axhline(0, color="k", lw=0.8)
        suffix = " (bars: 2 standard errors)" if "std_error" in rows else ""
        ax.set(xlabel="Accurate value", ylabel=f"Proxy minus value{suffix}")
        if outside.any():
            ax.legend()
        self.ax_, self.figure_ = ax, ax.figure
        return self


@dataclass(eq=False, repr=False)
class RiskProfileDisplay:
    """VaR and expected shortfall against their level.

    Parameters
    ----------
    levels : ndarray of shape (n_levels,)
        The levels.
    figures : ndarray of shape (2, n_levels)
        The proxy's VaR and expected shortfall.
    exact : ndarray of shape (2, n_levels), default=None
        The same from exact values.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes, and their figure.

    Examples
    --------
    >>> from sklearn_lsmc.simulators import PutSimulator
    >>> put = PutSimulator()
    >>> scenarios = put.sample_scenarios(10_000, random_state=0)
    >>> display = RiskProfileDisplay.from_estimator(put.exact_value, scenarios, tail="lower")
    """

    levels: Array
    figures: Array
    exact: Array | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Data,
        *,
        tail: Tail = "upper",
        levels: Data = None,
        exact: Data = None,
        ax: Any = None,
        label: str = "proxy",
    ) -> Self:
        """Draw a fitted proxy's figures.

        Parameters
        ----------
        estimator : regressor or callable
            The proxy.
        X : array-like of shape (n_scenarios, n_features)
            Real-world scenarios.
        tail : {"upper", "lower"}, default="upper"
            Whether large or small values are bad.
        levels : sequence of float, default=None
            None runs from 80% to 99.99%, or until ten scenarios are left in the tail.
        exact : callable or array-like of shape (n_scenarios,), default=None
            Exact values, or a function of ``X`` that gives them.
        ax : matplotlib axes, default=None
            Where to draw; None makes a figure.
        label : str, default="proxy"
            The proxy's name in the legend.

        Returns
        -------
        RiskProfileDisplay
            The drawn display.
        """
        predicted = predicted_values(estimator, X, "estimator")
        if levels is None:
            levels = 1 - np.geomspace(0.2, np.clip(_FEWEST_IN_TAIL / len(predicted), 1e-4, 0.1), 40)
        levels = np.sort(check_numbers(levels, "levels"))

        def profile(values: Array) -> Array:
            kinds = ValueAtRisk, ExpectedShortfall
            return np.array([[kind(level, tail)(values) for level in levels] for kind in kinds])

        if exact is not None:
            exact = check_values(exact(X) if callable(exact) else exact, "exact")
            check_lengths(X=predicted, exact=exact)
        display = cls(levels, profile(predicted), None if exact is None else profile(exact))
        return display.plot(ax, label=label)

    def plot(self, ax: Any = None, *, label: str = "proxy") -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            Where to draw; None makes a figure.
        label : str, default="proxy"
            The proxy's name in the legend.

        Returns
        -------
        self
            The display.
        """
        ax = get_axes(ax)
        for name, figures, style in (
            ("exact", self.exact, {"color": "k"}),
            (label, self.figures, {}),
        ):
            if figures is not None:
                (line,) = ax.plot(self.levels, figures[0], label=f"VaR, {name}", **style)
                ax.plot(self.levels, figures[1], "--", color=line.get_color(), label=f"ES, {name}")
        ax.set(xscale="logit", xlabel="Level", ylabel="Value")
        ticks = np.array([0.5, 0.8, 0.9, 0.95, 0.99, 0.995, 0.999, 0.9999, 0.99999])
        ticks = ticks[(ticks > self.levels[0] - 1e-9) & (ticks < self.levels[-1] + 1e-9)]
        ticks = ticks if len(ticks) > 1 else self.levels[[0, -1]]
        ax.set_xticks(ticks, [f"{100 * tick:g}%" for tick in ticks])
        ax.set_xticks([], minor=True)
        ax.legend()
        self.ax_, self.figure_ = ax, ax.figure
        return self
