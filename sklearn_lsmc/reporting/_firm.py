"""A report's sections on the firm: its distribution, allocations, bridge, stresses and change."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._sequential.holding import COLUMNS
from .._utils.plotting import shortened, space_ticks
from ._numbers import Shown, amount, ratio, with_error

OWN_FUNDS, _NET = "Own funds", "Capital, net"
STEPS = {
    "previous": "Previous",
    "market": "Market move",
    "scenarios": "New scenarios",
    "measure": "New risk measure",
    "model": "New portfolio",
    "current": "Current",
}
_ALLOCATION = {
    "standalone": "Standalone capital",
    "diversification": "Diversification benefit",
    "total_effect": "Effect of the firm's rules",
    "contribution": "Contribution",
}
_ERROR = {"std_error": "contribution_std_error"}
#: Error bars extend this many standard errors on each side, which gives 95% intervals.
_ERROR_BAR_WIDTH = 1.96
#: These levels are far enough apart on a normal scale for their labels not to overlap.
_LEVEL_TICKS = 0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999


def lines_table(allocation: pd.DataFrame, capital_error: float) -> list[list[str]]:
    """Return the way from each line's or module's standalone capital to its contribution."""
    unit, table = allocation["std_error"].max() or capital_error, allocation.rename(columns=_ERROR)
    columns = {name: title for name, title in _ALLOCATION.items() if name in table}
    values, errors = table[list(columns)], table[[f"{k}_std_error" for k in columns]]
    of_total = [*np.linalg.norm(errors, axis=0)[:-1], capital_error]
    rows = (
        *zip(table.index, values.to_numpy(), errors.to_numpy(), strict=True),
        ("Total", values.sum(), of_total),
    )
    return [
        [table.index.name.capitalize(), *columns.values()],
        *([str(name), *map(partial(with_error, precision=unit), *own)] for name, *own in rows),
    ]


def bridge_table(bridge: pd.DataFrame) -> list[list[str]]:
    """Return the capital under each total, and the step that leads to it."""
    table, unit = [["Basis", "Step", "Capital"]], bridge["std_error"].min()
    for name, capital, step, error, step_error in bridge.itertuples():
        cell = with_error(step, step_error, unit) if table[1:] else ""
        table.append([str(name), cell, with_error(capital, error, unit)])
    table[-1][0] = _NET
    return table


def positions_table(title: str, positions: pd.DataFrame, base_name: str) -> list[list[str]]:
    """Return the base value, the capital and any solvency ratio of each stress or step."""
    rows = positions.rename(columns={"std_error": "capital_std_error"})[COLUMNS]
    errors, has_ratio = rows["capital_std_error"], base_name == OWN_FUNDS
    unit, table = errors[errors > 0].min(), [[title, base_name, "Capital", "Solvency ratio"]]
    for name, *row in rows.itertuples():
        amounts = with_error(row[0], row[1], unit), with_error(row[2], row[3], unit)
        table.append([str(name), *amounts, ratio(row[4], row[5])])
    return [row if has_ratio else row[:-1] for row in table]


def distribution_table(distribution: pd.DataFrame) -> list[list[str]]:
    """Return the value and the loss at each level."""
    rows = (
        [Shown.of(f"{100 * level:g}%", level), amount(value, error), with_error(loss, error, error)]
        for level, value, loss, error in distribution.itertuples()
    )
    return [["Level", "Value", "Loss"], *rows]


def measures_table(covered: pd.DataFrame) -> list[list[str]]:
    """Return the figures of the further measures."""
    rows = [
        [name.removeprefix("the "), with_error(row["figure"], row["std_error"], row["std_error"])]
        for name, row in covered.iterrows()
        if row["is_measure"]
    ]
    return [["Measure", "Figure"], *rows] if rows else []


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
    _waterfall(ax, change["capital"].rename(STEPS), change["std_error"])


def draw_bridge(ax: Any, bridge: pd.DataFrame) -> None:
    """Draw the waterfall from the capital under the first total to the study's own."""
    first, last = bridge.iloc[0], bridge.iloc[-1]
    names = [bridge.index[0], *(f"to {name}" for name in bridge.index[1:]), _NET]
    steps = pd.Series([first["capital"], *bridge["step"][1:], last["capital"]], names)
    _waterfall(
        ax, steps, np.r_[first["std_error"], bridge["step_std_error"][1:], last["std_error"]]
    )


def _waterfall(ax: Any, amounts: pd.Series, errors: Any) -> None:
    steps, places = amounts.to_numpy(), np.arange(len(amounts))
    starts = np.concatenate([[0], np.cumsum(steps[:-2]), [0]])
    colours = ["C0", *("C3" if step > 0 else "C2" for step in steps[1:-1]), "C0"]
    ax.barh(places, steps, 0.6, starts, color=colours, xerr=_ERROR_BAR_WIDTH * errors, capsize=3)
    ax.vlines((starts + steps)[:-1], places[:-1] + 0.3, places[1:] - 0.3, color="0.4", lw=0.8)
    ax.use_sticky_edges = False
    _finish(ax, amounts.index)


def _finish(ax: Any, names: pd.Index) -> None:
    ax.set_yticks(range(len(names)), [shortened(name) for name in names], parse_math=False)
    ax.axvline(0, color="0.3", lw=0.8)
    ax.invert_yaxis()
    space_ticks(ax, "x")
