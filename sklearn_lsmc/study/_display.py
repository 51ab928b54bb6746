"""A plot of a study's figure after each round, and of the scenarios that received its paths."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._utils.plotting import get_axes
from .._utils.typing import Array
from ..diagnostics._axes import axis_label, space_ticks
from ..measures import describe
from ._tables import position_column


@dataclass(eq=False, repr=False)
class StudyDisplay:
    """Plot a study's figure after each round, and where each round spent its paths.

    The first panel shows the figure, with 95% intervals for the proxy's error alone. The second
    shows how each round's paths were spread over the scenarios, ranked from the worst to the best.

    Parameters
    ----------
    history : DataFrame
        The study's ``history_``.
    runs : DataFrame
        One row per run, with the columns ``round``, ``n_inner`` and ``worse``. ``worse`` is the
        share of the scenarios that are at least as bad as the run's scenario.
    tail_share : float
        The share of the scenarios that lie in the tail.
    label : str, default="Figure"
        The name of the risk figure, used as an axis label.

    Attributes
    ----------
    ax_, figure_
        The two matplotlib axes, and the matplotlib figure that contains them.

    Examples
    --------
    >>> from sklearn_lsmc import RiskStudy, ValueAtRisk
    >>> from sklearn_lsmc.simulators import PutSimulator
    >>> put = PutSimulator()
    >>> study = RiskStudy(put.sample_scenarios(5_000), ValueAtRisk(0.99, "lower"), 2_000)
    >>> estimate = study.run(put)
    >>> display = StudyDisplay.from_study(study)
    """

    history: pd.DataFrame
    runs: pd.DataFrame
    tail_share: float
    label: str = "Figure"

    @classmethod
    def from_study(cls, study: Any, *, ax: Any = None) -> Self:
        """Plot a study that has finished at least one round.

        Parameters
        ----------
        study : RiskStudy
            The study.
        ax : two matplotlib axes, default=None
            The axes to draw on. If None, a new figure is created.

        Returns
        -------
        StudyDisplay
            The drawn display.
        """
        history = study.history_
        if history.empty:
            raise ValueError(
                "The study has not finished a round, so there is nothing to draw. Call ask() and "
                "tell(), or run(), first."
            )
        values, weights = study.values_, study.scenario_weight
        masses = np.ones(len(values)) if weights is None else weights
        losses = study.measure.sign * values
        worst_first = np.argsort(-losses)
        worse = np.empty(len(values))
        worse[worst_first] = np.cumsum(masses[worst_first]) / masses.sum()
        start = study.measure.sign * study.measure.tail_start(values, weights)
        runs = study.runs_.dropna(subset="value")
        runs = runs[runs["purpose"].isin(["fit", "repeat"])] if "purpose" in runs else runs
        of_runs = worse[runs[position_column(study.id_column)]]
        # Repeated runs are not among the current scenarios, so they are ranked by predicted value.
        if "predicted" in runs:
            predicted = -study.measure.sign * runs["predicted"]
            of_runs = np.interp(predicted, -losses[worst_first], worse[worst_first])
        runs = runs[["round", "n_inner"]].assign(worse=of_runs)
        tail_share = float(masses[losses >= start].sum() / masses.sum())
        return cls(history, runs, tail_share, describe(study.measure)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : two matplotlib axes, default=None
            The axes to draw on. If None, a new figure is created.

        Returns
        -------
        self
            The display.
        """
        axes, history = get_axes(ax, 2), self.history
        margins = 1.96 * history["std_error"]
        axes[0].errorbar(history.index, history["figure"], margins, fmt="o-", capsize=4)
        axes[0].set(title="The figure after each round", xlabel="Round")
        axes[0].set_ylabel(axis_label(self.label, width=30))
        axes[0].set_xticks(history.index)

        edges: Array = np.geomspace(min(self.runs["worse"].min(), 0.01), 1 + 1e-9, 40)
        for number, runs in self.runs.groupby("round"):
            paths, _ = np.histogram(runs["worse"], edges, weights=runs["n_inner"])
            axes[1].stairs(paths, edges, label=f"round {number}")
        if self.tail_share:
            axes[1].axvline(self.tail_share, color="k", ls=":", label="start of the tail")
        axes[1].set(title="Where the paths went", xscale="log", ylabel="Paths in each band")
        axes[1].set_xlabel("Share of scenarios at least as bad")
        axes[1].xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
        axes[1].legend(fontsize="small")
        for panel in axes:
            space_ticks(panel, "y")
        self.ax_, self.figure_ = axes, axes[0].figure
        return self
