"""Plots of a proxy's validation errors, and of its VaR and expected shortfall."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._uncertainty.sampling import FEWEST_IN_TAIL
from .._utils.plotting import Display, draw_band, get_axes, space_ticks
from .._utils.typing import Array, Data, Tail
from .._utils.warnings import inner_step
from .._validation.extrapolation import warn_if_tail_is_extrapolated
from .._validation.learners import predicted_outputs
from .._validation.parameters import check_numbers
from ..measures import ExpectedShortfall, ValueAtRisk, in_tail
from ._report import ValidationReport, accurate_values, validation_report
from ._slice_displays import posterior_band

#: The default levels run from 80% to 99.99%, which covers the levels in common use. These are the
#: tail probabilities at the two ends.
_WIDEST_TAIL, _THINNEST_TAIL = 0.2, 1e-4
#: This many levels give a smooth curve.
_N_LEVELS = 40


@dataclass(eq=False, repr=False)
class ValidationDisplay(Display):
    """A plot of the validation errors against the accurate values.

    If the values have standard errors, each point has a bar of two standard errors on either side.

    Parameters
    ----------
    report : ValidationReport
        The result of :func:`validation_report`, or one of its ``outputs``.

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
        """Plot the validation errors of a fitted proxy.

        Parameters
        ----------
        estimator, X, values, std_error, X_fit
            As in :func:`validation_report`.
        ax : matplotlib axes, default=None
            The axes to draw on. If None, a new figure is created.

        Returns
        -------
        ValidationDisplay
            The drawn display.
        """
        report = validation_report(estimator, X, values, std_error=std_error, X_fit=X_fit)
        return cls(report).plot(ax)

    def _draw(self, ax: Any) -> Any:
        ax = get_axes(ax)
        rows = self.report.scenarios
        outside = rows["outside"].fillna(False).to_numpy(bool)
        _draw_errors(ax, rows[~outside], style="oC0", label="inside the fitted range")
        _draw_errors(ax, rows[outside], style="sC3", label="outside the fitted range")
        ax.axhline(0, color="k", lw=0.8)
        suffix = " (bars: 2 standard errors)" if "std_error" in rows else ""
        ax.set(xlabel="Accurate value", ylabel=f"Proxy minus value{suffix}")
        space_ticks(ax)
        if outside.any():
            ax.legend()
        return ax


@dataclass(eq=False, repr=False)
class RiskProfileDisplay:
    """A plot of VaR and expected shortfall against their level.

    Parameters
    ----------
    levels : ndarray of shape (n_levels,)
        The levels, such as 0.995, in increasing order.
    figures : ndarray of shape (2, n_levels)
        The proxy's VaR in the first row, and its expected shortfall in the second.
    exact : ndarray of shape (2, n_levels), default=None
        The same figures, computed from exact values.
    band : ndarray of shape (2, 2, n_levels), default=None
        The lower and upper ends of the 95% bands around ``figures``. :meth:`from_estimator`
        computes them for any proxy that has a ``sample_y`` method.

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
    band: Array | None = None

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
        """Plot the VaR and expected shortfall that a fitted proxy gives.

        Parameters
        ----------
        estimator : regressor or callable
            A fitted proxy, or a function of ``X``. Several outputs are added up.
        X : array-like of shape (n_scenarios, n_features)
            Real-world scenarios.
        tail : {"upper", "lower"}, default="upper"
            Use ``"upper"`` if large values are bad, and ``"lower"`` if small values are bad.
        levels : sequence of float, default=None
            The levels to plot. By default they run from 80% to 99.99%, but stop earlier if fewer
            than ten scenarios would be left in the tail.
        exact : callable or array-like of shape (n_scenarios,), default=None
            The exact values of the scenarios, or a function of ``X`` that returns them.
        ax : matplotlib axes, default=None
            The axes to draw on. If None, a new figure is created.
        label : str, default="proxy"
            The proxy's name in the legend.

        Returns
        -------
        RiskProfileDisplay
            The drawn display.
        """
        with inner_step():
            table, outputs = predicted_outputs(estimator, X)
        predicted = table.sum(axis=1)
        if levels is None:
            thinnest_tail = np.clip(FEWEST_IN_TAIL / len(X), _THINNEST_TAIL, _WIDEST_TAIL / 2)
            levels = 1 - np.geomspace(_WIDEST_TAIL, thinnest_tail, _N_LEVELS)
        levels = np.sort(check_numbers(levels, "levels"))

        def profile(values: Array) -> Array:
            kinds = ValueAtRisk, ExpectedShortfall
            return np.array([[kind(level, tail)(values) for level in levels] for kind in kinds])

        if exact is not None:
            exact = exact(X) if callable(exact) else exact
            exact = accurate_values(X, exact, outputs=outputs, name="exact")[0].sum(axis=1)
        figures = profile(predicted)
        # Beyond the customary level, the few scenarios often leave the fitted region by chance.
        outermost = in_tail(ValueAtRisk(min(levels[-1], ValueAtRisk().level), tail), predicted)
        warn_if_tail_is_extrapolated(estimator, X, outermost)
        band = posterior_band(estimator, X, lambda draw: _quick_profile(draw, levels, tail))
        if band is not None:
            # Posterior draws are rougher than the true function, so their tails are too extreme.
            # The band is widened to include the proxy's own figures.
            band = np.array([np.minimum(band[0], figures), np.maximum(band[1], figures)])
        display = cls(levels, figures, None if exact is None else profile(exact), band)
        return display.plot(ax, label=label)

    def plot(self, ax: Any = None, *, label: str = "proxy") -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            The axes to draw on. If None, a new figure is created.
        label : str, default="proxy"
            The proxy's name in the legend.

        Returns
        -------
        self
            The display.
        """
        ax = get_axes(ax)
        if self.exact is not None:
            _draw_profile(ax, self.levels, self.exact, "exact", color="k")
        line = _draw_profile(ax, self.levels, self.figures, label)
        if self.band is not None:
            draw_band(ax, self.levels, self.band[:, 0], line, "95% bands")
            draw_band(ax, self.levels, self.band[:, 1], line, None)
        ax.set(xscale="logit", xlabel="Level", ylabel="Value")
        ticks = _level_ticks(self.levels)
        ax.set_xticks(ticks, [f"{100 * tick:g}%" for tick in ticks])
        ax.set_xticks([], minor=True)
        space_ticks(ax, "y")
        ax.legend()
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _draw_errors(ax: Any, rows: pd.DataFrame, style: str, label: str) -> None:
    if len(rows):
        bars = 2 * rows["std_error"] if "std_error" in rows else None
        ax.errorbar(rows["value"], rows["error"], bars, fmt=style, ms=3, lw=0.7, label=label)


def _draw_profile(ax: Any, levels: Array, figures: Array, name: str, **style: Any) -> Any:
    """Draw VaR as a solid line, and expected shortfall as a dashed line of the same colour."""
    (line,) = ax.plot(levels, figures[0], label=f"VaR, {name}", **style)
    ax.plot(levels, figures[1], "--", color=line.get_color(), label=f"ES, {name}")
    return line


def _quick_profile(values: Array, levels: Array, tail: Tail) -> Array:
    """Return VaR and expected shortfall at every level from one sort, to the nearest scenario."""
    worst_first = np.sort(values)[::-1] if tail == "upper" else np.sort(values)
    ranks = ((1 - levels) * len(values)).astype(int).clip(max=len(values) - 1)
    return np.array([worst_first[ranks], np.cumsum(worst_first)[ranks] / (ranks + 1)])


def _level_ticks(levels: Array) -> Array:
    """Return the customary levels within the range, or its ends if there are too few."""
    ticks = np.array([0.5, 0.8, 0.9, 0.95, 0.99, 0.995, 0.999, 0.9999, 0.99999])
    ticks = ticks[(ticks > levels[0] - 1e-9) & (ticks < levels[-1] + 1e-9)]
    return ticks if len(ticks) > 1 else levels[[0, -1]]
