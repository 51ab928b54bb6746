"""A report's sections on the lines of business and on the change since the previous quarter."""

from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics._axes import shortened, space_ticks
from ._numbers import amount

_STEPS = {
    "previous": "Previous capital",
    "scenarios": "New markets and scenarios",
    "model": "New portfolio",
    "current": "Capital",
}
#: A line's label is shortened to this many characters, to leave room for the bars.
_LONGEST_LABEL = 28
#: Error bars extend this many standard errors on each side, which gives 95% intervals.
_ERROR_BAR_WIDTH = 1.96


def lines_table(allocation: pd.DataFrame, capital_error: float) -> list[list[str]]:
    """Return each line's standalone capital, diversification benefit and contribution."""
    unit = allocation["std_error"].max() or capital_error
    table = [["Line", "Standalone capital", "Diversification benefit", "Contribution"]]

    def row(name: str, alone: float, alone_error: float, part: float, error: float) -> list[str]:
        benefit = _with_error(alone - part, float(np.hypot(alone_error, error)), unit)
        return [
            name,
            _with_error(alone, alone_error, unit),
            benefit,
            _with_error(part, error, unit),
        ]

    columns = allocation[["standalone", "standalone_std_error", "contribution", "std_error"]]
    table += [row(str(name), *numbers) for name, numbers in columns.iterrows()]
    alone, _, capital, _ = columns.sum()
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
    labels = [shortened(str(name), _LONGEST_LABEL) for name in allocation.index]
    ax.set_yticks(places, labels, parse_math=False)
    _finish(ax)


def draw_change(ax: Any, change: pd.DataFrame) -> None:
    """Draw the waterfall from the previous capital to this one."""
    steps = change["capital"].to_numpy()
    starts = np.array([0, steps[0], steps[0] + steps[1], 0])
    colours = ["C0", *("C3" if step > 0 else "C2" for step in steps[1:3]), "C0"]
    places = np.arange(len(steps))
    ax.barh(
        places,
        steps,
        0.6,
        starts,
        color=colours,
        xerr=_ERROR_BAR_WIDTH * change["std_error"],
        capsize=3,
    )
    ax.vlines((starts + steps)[:-1], places[:-1] + 0.3, places[1:] - 0.3, color="0.4", lw=0.8)
    ax.set_yticks(places, list(_STEPS.values()))
    ax.use_sticky_edges = False
    _finish(ax)


def _finish(ax: Any) -> None:
    ax.axvline(0, color="0.3", lw=0.8)
    ax.invert_yaxis()
    space_ticks(ax, "x")
