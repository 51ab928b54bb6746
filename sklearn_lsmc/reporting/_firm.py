"""A report's sections on the distribution, the allocations, the stresses and the change."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._estimate import Estimate
from .._sequential.base_value import BaseValue
from .._utils.plotting import shortened, space_ticks
from ._numbers import amount

_STEPS = {
    "previous": "Previous capital",
    "market": "Market move",
    "scenarios": "New scenarios",
    "model": "New portfolio",
    "current": "Capital",
}
#: Error bars extend this many standard errors on each side, which gives 95% intervals.
_ERROR_BAR_WIDTH = 1.96
#: These levels are far enough apart on a normal scale for their labels not to overlap.
_LEVEL_TICKS = 0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999


def lines_table(allocation: pd.DataFrame, capital_error: float) -> list[list[str]]:
    """Return each line's or module's standalone capital, diversification and contribution."""
    unit = allocation["std_error"].max() or capital_error
    columns = "Standalone capital", "Diversification benefit", "Contribution"
    table = [[allocation.index.name.capitalize(), *columns]]

    def row(name: str, alone: float, alone_error: float, part: float, error: float) -> list[str]:
        benefit = alone - part, float(np.hypot(alone_error, error))
        pairs = (alone, alone_error), benefit, (part, error)
        return [name, *(_with_error(*pair, unit) for pair in pairs)]

    figures = allocation[["standalone", "standalone_std_error", "contribution", "std_error"]]
    table += [row(str(name), *numbers) for name, numbers in figures.iterrows()]
    alone, _, capital, _ = figures.sum()
    alone_error = float(np.linalg.norm(allocation["standalone_std_error"]))
    return [*table, row("Total", alone, alone_error, capital, capital_error)]


def change_table(change: pd.DataFrame) -> list[list[str]]:
    """Return the steps from the previous capital to this one."""
    unit = change["std_error"][change["std_error"] > 0].min() if change["std_error"].any() else 0.0
    rows = (
        [_STEPS[step], _with_error(value, error, unit)]
        for step, value, error in change.itertuples()
    )
    return [["Step", "Amount"], *rows]


def distribution_table(distribution: pd.DataFrame) -> list[list[str]]:
    """Return the value and the loss at each level."""
    rows = (
        [f"{100 * level:g}%", amount(value, error), _with_error(loss, error, error)]
        for level, value, loss, error in distribution.itertuples()
    )
    return [["Level", "Value", "Loss"], *rows]


def stress_table(
    stresses: pd.DataFrame, base: BaseValue, capital: Estimate, sign: float
) -> list[list[str]]:
    """Return the base value, the capital and their ratio, without a stress and after each."""
    value, is_estimated = base.value + (base.constant or 0.0), base.constant is None
    ratio = value / capital.value if capital.value > 0 else np.nan
    # The base value is also part of the capital, so its error moves both terms of the ratio.
    of_figure = np.sqrt(max(capital.std_error**2 - base.std_error**2, 0.0))
    ratio_error = np.hypot((is_estimated + sign * ratio) * base.std_error, ratio * of_figure)
    ratio_error /= capital.value or np.nan
    error = is_estimated * base.std_error
    unstressed = value, error, capital.value, capital.std_error, ratio, ratio_error
    table, unit = [["Stress", "Base value", "Capital", "Ratio"]], capital.std_error
    for name, *row in [("None", *unstressed), *stresses.itertuples()]:
        ratio, error = 100 * row[4], 100 * row[5]
        cell = "" if np.isnan(ratio) else f"{amount(ratio, error)}% ± {amount(error, error)}%"
        amounts = _with_error(row[0], row[1], unit), _with_error(row[2], row[3], unit)
        table.append([str(name), *amounts, cell])
    return table


def measures_table(covered: pd.DataFrame) -> list[list[str]]:
    """Return the figures of the further measures."""
    rows = [
        [name.removeprefix("the "), _with_error(row["figure"], row["std_error"], row["std_error"])]
        for name, row in covered.iterrows()
        if row["is_measure"]
    ]
    return [["Measure", "Figure"], *rows] if rows else []


def _with_error(value: float, std_error: float, unit: float) -> str:
    return f"{amount(value, unit)} ± {amount(std_error, unit)}"


def draw_lines(ax: Any, allocation: pd.DataFrame) -> None:
    """Draw each line's standalone capital and its contribution."""
    places = np.arange(len(allocation))
    for shift, column, errors, label in [
        (-0.2, "standalone", "standalone_std_error", "standalone capital"),
        (0.2, "contribution", "std_error", "contribution"),
    ]:
        reach = _ERROR_BAR_WIDTH * allocation[errors]
        ax.barh(places + shift, allocation[column], 0.4, xerr=reach, capsize=2, label=label)
    _finish(ax, allocation.index)


def draw_distribution(ax: Any, distribution: pd.DataFrame) -> None:
    """Draw the loss at each level, on a scale on which a normal distribution is a straight line."""
    reach = _ERROR_BAR_WIDTH * distribution["std_error"]
    ax.errorbar(ndtri(distribution.index), distribution["loss"], reach, fmt="o-", ms=3, capsize=2)
    ax.axhline(0, color="0.3", lw=0.8)
    ticks = [e for e in _LEVEL_TICKS if distribution.index[0] <= e <= distribution.index[-1]]
    ax.set_xticks(ndtri(ticks), [f"{100 * level:g}%" for level in ticks])
    space_ticks(ax, "y")


def draw_stresses(ax: Any, stresses: pd.DataFrame, unstressed: float) -> None:
    """Draw the ratio after each stress, in percent."""
    places, reach = np.arange(len(stresses)), _ERROR_BAR_WIDTH * stresses["ratio_std_error"]
    ax.barh(places, 100 * stresses["ratio"].fillna(0), 0.6, xerr=100 * reach.fillna(0), capsize=3)
    ax.axvline(100 * unstressed, color="0.3", ls="--", lw=1, label="without a stress")
    _finish(ax, stresses.index)


def draw_change(ax: Any, change: pd.DataFrame) -> None:
    """Draw the waterfall from the previous capital to this one."""
    steps = change["capital"].to_numpy()
    starts = np.concatenate([[0], np.cumsum(steps[:-2]), [0]])
    colours = ["C0", *("C3" if step > 0 else "C2" for step in steps[1:-1]), "C0"]
    places, reach = np.arange(len(steps)), _ERROR_BAR_WIDTH * change["std_error"]
    ax.barh(places, steps, 0.6, starts, color=colours, xerr=reach, capsize=3)
    ax.vlines((starts + steps)[:-1], places[:-1] + 0.3, places[1:] - 0.3, color="0.4", lw=0.8)
    ax.use_sticky_edges = False
    _finish(ax, change.index.map(_STEPS))


def _finish(ax: Any, names: pd.Index) -> None:
    ax.set_yticks(range(len(names)), [shortened(name) for name in names], parse_math=False)
    ax.axvline(0, color="0.3", lw=0.8)
    ax.invert_yaxis()
    space_ticks(ax, "x")
