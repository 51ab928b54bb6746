"""Presenting a study's records to the user: in data frames, in messages and in a plot."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._sequential.engine import Engine, Round
from .._sequential.fit import Fit
from .._sequential.ledger import Ledger
from .._sequential.tables import NOWHERE, Purpose, Runs
from .._utils.plotting import Display, axis_label, get_axes, space_ticks
from .._utils.typing import Array
from .._validation.screening import list_numbers
from ..measures import describe

#: A spreadsheet saves nine or ten digits, so values within this relative tolerance count as equal.
SAME_TOLERANCE = 1e-8
#: A stated sum may differ from its parts' by this share of their size. That allows for a file with
#: five or six digits, and is far smaller than any material part.
ROUNDING_OF_SUMS = 1e-4


def list_runs(rows: Array) -> str:
    """Name the runs at these positions, for a message."""
    return list_numbers(np.unique(rows) + 1, "run")


def list_scenarios(ledger: Ledger, scenarios: Array) -> str:
    """Name the scenarios at these positions by their ids, or else by the positions."""
    return list_numbers(scenarios if ledger.ids is None else ledger.ids[scenarios], "scenario")


def are_same(values: Array, others: Array) -> Array:
    """Return whether values are equal up to a spreadsheet's rounding, or are both NaN."""
    sizes = np.abs(others[~np.isnan(others)])
    typical = np.median(sizes) if len(sizes) else 0.0  # Small values lose their last digits.
    return np.isclose(
        values, others, rtol=SAME_TOLERANCE, atol=SAME_TOLERANCE * typical, equal_nan=True
    )


def _position_column(id_column: str | None) -> str:
    """Return the column of ``runs_`` that holds the scenarios' positions."""
    return "position" if id_column == "scenario" else "scenario"


def request(ledger: Ledger, rows: Array) -> pd.DataFrame:
    """Return what a model needs to value the runs at these positions."""
    wanted = ledger.runs.take(rows)
    columns = _id_column(ledger, wanted)
    for j, name in enumerate(ledger.factor_names):
        factor = ledger.factors(wanted, j)
        is_whole = _is_whole(factor) and _is_whole(ledger.scenarios[:, j])
        is_whole = is_whole and (ledger.base is None or _is_whole(ledger.base[j]))
        columns[name] = factor.astype(np.int64) if is_whole else factor
    columns |= {"n_inner": wanted.n_inner, "seed": wanted.seed}
    return pd.DataFrame(columns, pd.Index(rows + 1, name="run"))


def runs(engine: Engine) -> pd.DataFrame:
    """Return one row per run, whether or not it has a result."""
    ledger, table = engine.ledger, engine.ledger.runs
    positions = np.where(table.scenario < len(ledger.scenarios), table.scenario, NOWHERE)
    columns = {"round": table.round, _position_column(ledger.id_column): positions}
    columns |= _id_column(ledger, table)
    columns |= {"seed": table.seed, "n_inner": table.n_inner}
    columns |= {"value": table.value, "std_error": table.std_error}
    columns |= dict(zip(ledger.lines, table.lines.T, strict=True))
    if table.is_denoised.any():
        columns["denoised"] = table.preferring_denoised().value
    if ledger.earlier and table.is_repeat.any():
        previous = ledger.old_runs.values[table.old_run, 0]
        old, *old_lines = ledger.earlier.origin.proxies
        fit = engine.baseline.as_fit(ledger) if engine.baseline else Fit(ledger, old, old_lines)
        columns["previous"] = np.where(table.is_repeat, previous, np.nan)
        columns["predicted"] = fit.predict(ledger.factors(table))
    if ledger.base is not None or (table.purpose != Purpose.FIT).any():
        columns["purpose"] = np.array([each.name.lower() for each in Purpose])[table.purpose]
    return pd.DataFrame(columns, pd.RangeIndex(1, len(table) + 1, name="run"), copy=True)


def history(engine: Engine) -> pd.DataFrame:
    """Return one row per finished round."""
    index = pd.RangeIndex(1, len(engine.rounds) + 1, name="round")
    rounds = pd.DataFrame(engine.rounds, index, Round._fields, dtype=float)
    told = engine.ledger.runs.take(engine.ledger.runs.is_told)
    columns = {
        "runs": np.array([np.sum(told.round == number) for number in index], int),
        "paths": np.array([told.n_inner[told.round == number].sum() for number in index], int),
        "figure": rounds["figure"],
        "std_error": rounds["error"] * rounds["widening"],
        "bias": rounds["bias"],
        "surprise": rounds["surprise"],
        "widening": rounds["widening"],
    }
    if told.is_denoised.any():
        effective = np.array([told.effective_paths[told.round == number].sum() for number in index])
        columns["noise_reduction"] = np.maximum(effective / np.maximum(columns["paths"], 1), 1.0)
    return pd.DataFrame(columns, index)


def _id_column(ledger: Ledger, runs: Runs) -> dict[str, Array]:
    if ledger.id_column is None or ledger.ids is None:
        return {}
    return {ledger.id_column: ledger.ids_of(runs)}


def _is_whole(factor: Array) -> bool:
    return bool(np.all((factor == np.round(factor)) & (np.abs(factor) < 2**53)))


@dataclass(eq=False, repr=False)
class StudyDisplay(Display):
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
        of_runs = worse[runs[_position_column(study.id_column)]]
        # Repeated runs are not among the current scenarios, so they are ranked by predicted value.
        if "predicted" in runs:
            predicted = -study.measure.sign * runs["predicted"]
            of_runs = np.interp(predicted, -losses[worst_first], worse[worst_first])
        runs = runs[["round", "n_inner"]].assign(worse=of_runs)
        tail_share = float(masses[losses >= start].sum() / masses.sum())
        return cls(history, runs, tail_share, describe(study.measure)).plot(ax)

    def _draw(self, ax: Any) -> Any:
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
        return axes
