"""Plots of a proxy along one risk factor."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._uncertainty.expressions import each_draw, of_proxy
from .._utils.extras import require
from .._utils.plotting import Display, axis_label, draw_band, get_axes, space_ticks
from .._utils.rows import shuffled
from .._utils.typing import Array, Data
from .._utils.warnings import inner_step
from .._validation.data import check_factors, check_lengths, check_values, warn_if_misaligned
from .._validation.frames import as_table, column_names, select_rows
from .._validation.labels import position_of
from .._validation.learners import has_draws, last_stage, predicted_values
from .._validation.outputs import require_one_output
from .._validation.parameters import check_integer, check_number
from ..regressors import ResponseClusteredRegressor, ResponseClusteredRegressorCV

#: A slice runs between these quantiles, so that a few extreme scenarios do not stretch the axis.
ENDS = 0.001, 0.999
#: About this many fitting rows are drawn. More would hide the curves and slow the plot down.
_MOST_DOTS = 3_000
#: A local model of a joint fit is drawn only where it has at least this share of the largest
#: probability. Elsewhere nothing determines it, and it could stretch the axis.
_VISIBLE_SHARE = 0.1


def posterior_band(
    proxy: Any, X: Data, summary: Callable[[Array], Array] = np.asarray
) -> Array | None:
    """Return the 2.5% and 97.5% quantiles of ``summary(draw)``, or None without ``sample_y``."""
    if not has_draws(proxy):
        return None
    draws = each_draw(of_proxy(proxy, X, seed=0), np.arange(len(X)))
    return np.quantile([summary(draw) for draw in draws], [0.025, 0.975], axis=0)


def _slice(
    X: Data, feature: Any, at: Mapping[Any, float] | None, n_points: int
) -> tuple[Array, str, Data, Array]:
    """Return a grid along a factor, its name, the scenarios on the grid, and its column of X."""
    factors, labels = check_factors(X), column_names(X)
    names = labels or [f"x{j}" for j in range(factors.shape[1])]
    j = position_of(feature, names, "feature")
    low, high = np.quantile(factors[:, j], ENDS)
    grid = np.linspace(low, high, check_integer(n_points, "n_points", 2))
    points = np.tile(np.median(factors, axis=0), (len(grid), 1))
    for other, value in dict({} if at is None else at).items():
        points[:, position_of(other, names, "at")] = check_number(value, f"at[{other!r}]")
    points[:, j] = grid
    return grid, str(names[j]), as_table(points, labels), factors[:, j]


@dataclass(eq=False, repr=False)
class ProxySliceDisplay:
    """A plot of a proxy along one factor, with the exact values if they are known.

    Parameters
    ----------
    grid : ndarray of shape (n_points,)
        The values of the factor.
    predicted : ndarray of shape (n_points,)
        The proxy's predictions on the grid.
    exact : ndarray of shape (n_points,), default=None
        The exact values on the grid.
    feature_name : str, default=""
        The factor's name.
    band : ndarray of shape (2, n_points), default=None
        The lower and upper ends of the proxy's 95% band. :meth:`from_estimator` computes them for
        any proxy that has a ``sample_y`` method.

    Attributes
    ----------
    ax_, figure_, line_
        The matplotlib axes, their figure, and the proxy's line.

    Examples
    --------
    >>> from sklearn_lsmc import LSMCRegressor
    >>> from sklearn_lsmc.simulators import PutSimulator
    >>> put = PutSimulator()
    >>> X, y = put.sample(5_000, as_frame=True, random_state=0)
    >>> proxy = LSMCRegressor().fit(X, y)
    >>> display = ProxySliceDisplay.from_estimator(proxy, X, "spot", exact=put.exact_value)
    """

    grid: Array
    predicted: Array
    exact: Array | None = None
    feature_name: str = ""
    band: Array | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Data,
        feature: int | str = 0,
        *,
        exact: Callable[[Data], Data] | None = None,
        at: Mapping[Any, float] | None = None,
        n_points: int = 200,
        ax: Any = None,
        **line_options: Any,
    ) -> Self:
        """Plot a fitted proxy along one factor, with the other factors held fixed.

        Parameters
        ----------
        estimator : regressor or callable
            A fitted proxy, or a function of ``X``. Several outputs are added up.
        X : array-like of shape (n_samples, n_features)
            Scenarios that give the range of the plotted factor, and the medians of the others.
        feature : int or str, default=0
            The position or name of the factor to vary.
        exact : callable, default=None
            A function that returns exact values, such as ``simulator.exact_value``.
        at : mapping, default=None
            Values at which to hold other factors, instead of their medians.
        n_points : int, default=200
            The number of points on the line.
        ax : matplotlib axes, default=None
            The axes to draw on. If None, a new figure is created.
        **line_options
            Matplotlib options for the proxy's line, such as ``label``.

        Returns
        -------
        ProxySliceDisplay
            The drawn display.
        """
        grid, name, points, _ = _slice(X, feature, at, n_points)
        values = None if exact is None else predicted_values(exact, points, "exact")
        predicted = predicted_values(estimator, points, "estimator")
        band = posterior_band(estimator, points)
        return cls(grid, predicted, values, name, band).plot(ax, **line_options)

    def plot(self, ax: Any = None, **line_options: Any) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            The axes to draw on. If None, a new figure is created.
        **line_options
            Matplotlib options for the proxy's line.

        Returns
        -------
        self
            The display.
        """
        ax = get_axes(ax)
        if self.exact is not None:
            ax.plot(self.grid, self.exact, "k--", label="exact", zorder=3)
        (self.line_,) = ax.plot(self.grid, self.predicted, **{"label": "proxy", **line_options})
        if self.band is not None:
            draw_band(ax, self.grid, self.band, self.line_, "95% band")
        ax.set(xlabel=axis_label(self.feature_name), ylabel="Value")
        space_ticks(ax)
        ax.legend()
        self.ax_, self.figure_ = ax, ax.figure
        return self


@dataclass(eq=False, repr=False)
class ClusterDisplay(Display):
    """A plot of the parts of a clustered proxy along one factor.

    The three panels show each cluster's local model, each cluster's probability, and their
    products, which sum to the proxy. After a joint fit, each local model is drawn only where its
    cluster is likely, and the dots have the colour of the likeliest cluster in their scenario.

    Parameters
    ----------
    grid : ndarray of shape (n_points,)
        The values of the factor.
    local, probabilities : ndarray of shape (n_points, n_clusters)
        Each cluster's prediction and probability on the grid.
    feature_name : str, default=""
        The factor's name.
    sample : tuple of three ndarrays, default=None
        The factor value, the response and the cluster of some fitting rows, to be drawn as dots.
    joint : bool, default=False
        Whether the parts come from a joint fit.
    proxy : ndarray of shape (n_points,), default=None
        The proxy on the grid. By default it is the sum of the products, from which it differs only
        where it is clipped.

    Attributes
    ----------
    ax_, figure_
        The three matplotlib axes, and their figure.

    Examples
    --------
    >>> from sklearn_lsmc.simulators import HestonSimulator
    >>> X, y = HestonSimulator().sample(5_000, random_state=0)
    >>> display = ClusterDisplay.from_estimator(ResponseClusteredRegressor().fit(X, y), X, 0, y=y)
    """

    grid: Array
    local: Array
    probabilities: Array
    feature_name: str = ""
    sample: tuple[Array, Array, Array] | None = None
    joint: bool = False
    proxy: Array | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Data,
        feature: int | str = 0,
        *,
        y: Data = None,
        at: Mapping[Any, float] | None = None,
        n_points: int = 200,
        ax: Any = None,
    ) -> Self:
        """Plot the parts of a fitted clustered proxy along one factor.

        Parameters
        ----------
        estimator : ResponseClusteredRegressor or ResponseClusteredRegressorCV
            The proxy, alone or in a Pipeline or a search. If it averages several fits, the clusters
            of all of them are drawn, each with its probability times the weight of its fit. To draw
            one fit alone, pass it from ``estimators_``. Of several outputs, pass one from
            ``outputs_``.
        X, feature
            As in :meth:`ProxySliceDisplay.from_estimator`.
        y : array-like of shape (n_samples,), default=None
            The noisy values of ``X``. If given, they are drawn as dots coloured by cluster.
        at, n_points
            As in :meth:`ProxySliceDisplay.from_estimator`.
        ax : three matplotlib axes, default=None
            The axes to draw on. If None, a new figure is created.

        Returns
        -------
        ClusterDisplay
            The drawn display.
        """
        grid, name, points, column = _slice(X, feature, at, n_points)
        model, points = last_stage(estimator, points)
        require_one_output(model)
        if isinstance(model, ResponseClusteredRegressorCV):
            fits, weights = model.estimators_, model.weights_
        elif isinstance(model, ResponseClusteredRegressor):
            fits, weights = [model], np.ones(1)
        else:
            raise ValueError(
                "estimator must be a ResponseClusteredRegressor or a ResponseClusteredRegressorCV; "
                f"got {model!r}."
            )

        @inner_step()
        def probabilities_at(rows: Data) -> Array:
            pairs = zip(weights, fits, strict=True)
            return np.hstack([weight * fit.predict_cluster_proba(rows) for weight, fit in pairs])

        proxy, is_joint = model.predict(points), fits[0].joint_
        with inner_step():
            local = np.hstack([fit.predict_local(points) for fit in fits])
        sample = None
        if y is not None:
            warn_if_misaligned(X=X, y=y)
            y = check_values(y, "y")
            check_lengths(X=column, y=y)
            shown = np.flatnonzero((column >= grid[0]) & (column <= grid[-1]))
            shown = shown[shuffled(len(shown))[:_MOST_DOTS]]
            if is_joint:
                labels = probabilities_at(last_stage(estimator, select_rows(X, shown))[1]).argmax(1)
            else:
                labels = fits[0].cluster_of(y[shown])
            sample = column[shown], y[shown], labels
        return cls(grid, local, probabilities_at(points), name, sample, is_joint, proxy).plot(ax)

    def _draw(self, ax: Any) -> Any:
        axes, products = get_axes(ax, 3), self.local * self.probabilities
        is_likely = self.probabilities >= _VISIBLE_SHARE * self.probabilities.max(axis=1)[:, None]
        panels = {
            "Local models": np.where(is_likely, self.local, np.nan) if self.joint else self.local,
            "Probabilities": self.probabilities,
            "Weighted parts": products,
        }
        for panel, (title, curves) in zip(axes, panels.items(), strict=True):
            for k, curve in enumerate(curves.T):
                panel.plot(self.grid, curve, f"C{k}", label=f"cluster {k}")
            panel.set(title=title, xlabel=axis_label(self.feature_name))
        if self.sample is not None:
            x, y, labels = self.sample
            axes[0].scatter(x, y, s=4, c=[f"C{k}" for k in labels], alpha=0.25, linewidths=0)
        proxy = products.sum(axis=1) if self.proxy is None else self.proxy
        total = axes[2].plot(self.grid, proxy, "k", label="proxy")
        n_colours = len(require("matplotlib", "plot").rcParams["axes.prop_cycle"])
        axes[2].legend(handles=total if products.shape[1] > n_colours else None)
        for panel in axes:
            space_ticks(panel)
        return axes
