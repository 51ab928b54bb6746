"""The charts of a report, as SVG images that are embedded in the page."""

import base64
import io
import warnings
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._utils.extras import require
from .._utils.plotting import LONGEST_NAME, axis_label, shortened, space_ticks
from .._utils.typing import Array
from ..attribution._contributions import MOST_BARS, ContributionDisplay
from ..diagnostics import ProxySliceDisplay
from ..diagnostics._slice_displays import ENDS, posterior_band
from ._evidence import Drivers, Evidence, Valuations
from ._numbers import amount
from ._tables import NET_CAPITAL, STEPS

#: The largest numbers of charts of single factors, of evenly spread validation points, and of
#: further points with large errors. They keep the file small enough to send by e-mail.
_MOST_SLICES, _MOST_DOTS, _LARGEST_ERRORS = 6, 600, 20
_STYLE = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "svg.hashsalt": "report",
    "svg.fonttype": "path",
}
#: The numbers of bins in the histogram and of points on a curve. Each is a compromise between
#: detail and the size of the file.
_N_BINS, _N_POINTS = 60, 150
#: The error bars of a firm extend this many standard errors on each side, which gives 95%.
_ERROR_BAR_WIDTH, _INTERVALS = 1.96, "The error bars are 95% intervals."
#: These levels are far enough apart on a normal scale for their labels not to overlap.
_LEVEL_TICKS = 0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999


class Picture(NamedTuple):
    """An image as a data URL, and its caption."""

    source: str
    caption: str


def draw_all(evidence: Evidence, drivers: Drivers | None) -> dict[str, list[Picture]]:
    """Return the pictures of each section, whatever the user's own matplotlib settings."""
    style = require("matplotlib.style", "report")
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # The font may lack some characters of a name, but the tables show every name in full.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        return defaultdict(list) | {
            "validation": _errors(evidence),
            "distribution": _distribution(evidence),
            "slices": _slices(evidence, drivers),
            "attribution": _waterfall(evidence, drivers),
            "study": _rounds(evidence),
            **_of_firm(evidence),
        }


def _new_axes(height: float = 3.0, width: float = 4.4) -> Any:
    figure = require("matplotlib.figure", "report").Figure((width, height), layout="constrained")
    return figure.subplots()


def _picture(ax: Any, caption: str) -> Picture:
    data = io.BytesIO()
    ax.figure.savefig(data, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(data.getvalue()).decode()
    return Picture(f"data:image/svg+xml;base64,{encoded}", caption)


def _in_unit(evidence: Evidence, label: str) -> str:
    unit = evidence.request.unit
    return axis_label(f"{label} ({unit})" if unit else label, width=LONGEST_NAME)


def _errors(evidence: Evidence) -> list[Picture]:
    if (rows := evidence.validation) is None:
        return []
    rows, n_rows = rows.take(_rows_to_draw(rows)), len(rows)
    against, errors = _new_axes(), _new_axes()
    against.plot(rows.predicted, rows.values, ".", ms=5)
    against.axline((rows.predicted[0],) * 2, slope=1, color="0.3", lw=0.8)
    against.set_ylabel(_in_unit(evidence, "Accurate value"))
    bars = 2 * rows.noise if rows.noise.any() else None
    errors.errorbar(rows.predicted, rows.errors, bars, fmt=".", ms=5, elinewidth=0.5)
    errors.axhline(0, color="0.3", lw=0.8)
    limit = evidence.request.tolerance * evidence.scale
    errors.axhspan(-limit, limit, color="C2", alpha=0.13, lw=0, label="tolerance")
    errors.axvline(evidence.tail_start, color="C3", ls=":", label="start of the tail")
    errors.set_ylabel("Proxy minus accurate value")
    _legend_above(errors)
    for ax in (against, errors):
        ax.set_xlabel(_in_unit(evidence, "The proxy's value"))
        space_ticks(ax)
    notes = ""
    if bars is not None:
        notes += " The bars extend two standard errors of the valuation on each side."
    if len(rows) < n_rows:
        notes += f" Only {len(rows):,} valuations are drawn, including the largest errors."
    return [
        _picture(against, "With a perfect proxy and no noise, every point would lie on the line."),
        _picture(errors, f"The proxy's error in each validation scenario.{notes}"),
    ]


def _rows_to_draw(rows: Valuations) -> Array:
    """Return rows that are spread evenly over the values, and those with the largest errors."""
    spread = np.argsort(rows.predicted)[:: len(rows) // _MOST_DOTS + 1]
    return np.union1d(spread, np.argsort(-np.abs(rows.errors))[:_LARGEST_ERRORS])


def _legend_above(ax: Any) -> None:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0, fontsize="small")


def _distribution(evidence: Evidence) -> list[Picture]:
    values, sign = evidence.values, evidence.measure.sign
    masses = np.ones(len(values)) if evidence.weights is None else evidence.weights
    masses = masses / masses.sum()
    whole, tail = _new_axes(), _new_axes()
    whole.stairs(*np.histogram(values, _N_BINS, weights=100 * masses), fill=True, alpha=0.75)
    whole.axvline(evidence.base_value.value, color="0.3", ls="--", lw=1, label="base value")
    whole.set_ylabel("Share of the scenarios (%)")
    worst_first = np.argsort(-sign * values)
    shown = np.unique(np.geomspace(1, len(values), _N_POINTS).astype(int)) - 1
    tail.semilogy(values[worst_first][shown], np.cumsum(masses[worst_first])[shown])
    tail.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    tail.set_ylabel("Probability of this value or worse")
    for ax in (whole, tail):
        if evidence.is_value:
            ax.axvline(evidence.estimate.value, color="C3", lw=1, label="figure")
            ax.axvspan(*evidence.estimate.interval, color="C3", alpha=0.2, lw=0, label="interval")
        else:
            ax.axvline(evidence.tail_start, color="C3", lw=1, label="start of the tail")
        ax.set_xlabel(_in_unit(evidence, "Value"))
        _legend_above(ax)
        space_ticks(ax)
    gap = " The capital is the distance between the two lines." if evidence.is_value else ""
    return [
        _picture(whole, f"The proxy's values over the real-world scenarios.{gap}"),
        _picture(tail, "The same distribution on a logarithmic scale, which shows the tail."),
    ]


def _slices(evidence: Evidence, drivers: Drivers | None) -> list[Picture]:
    function, X = evidence.function, evidence.X
    through = drivers.critical if drivers else evidence.base
    lines = []
    for j in sorted(set(np.flatnonzero(np.ptp(X, axis=0))) - function.categorical):
        points = np.tile(through, (_N_POINTS, 1))
        low, high = np.quantile(X[:, j], ENDS)
        points[:, j] = np.linspace(min(low, through[j]), max(high, through[j]), len(points))
        lines.append((j, points, function(points)))
    pictures = []
    for j, points, values in sorted(lines, key=lambda line: -np.ptp(line[2]))[:_MOST_SLICES]:
        band = posterior_band(function.proxy, function.table(points))
        name, ax = str(function.names[j]), _new_axes(2.5)
        ProxySliceDisplay(points[:, j], values, None, name, band).plot(ax)
        label = "critical scenario" if drivers else "base scenario"
        ax.axvline(through[j], color="0.3", ls=":", lw=1, label=label)
        ax.set_ylabel(_in_unit(evidence, "Value"))
        _legend_above(ax)
        pictures.append(_picture(ax, f"The effect of {name}."))
    return pictures


def _waterfall(evidence: Evidence, drivers: Drivers | None) -> list[Picture]:
    if drivers is None or evidence.capital is None:
        return []
    names = [*drivers.factors.index, *drivers.other_steps]
    steps = [*drivers.factors["contribution"], *drivers.other_steps.values()]
    ax = _new_axes(1.0 + 0.25 * min(len(steps), MOST_BARS), width=6.6)
    ContributionDisplay(pd.DataFrame({"contribution": steps}, names)).plot(ax)
    for text, bar in zip(ax.texts, ax.patches, strict=True):  # Rounded as in the table.
        text.set_text(amount(bar.get_width(), evidence.capital.std_error))
    labels = [label.get_text() for label in ax.get_yticklabels()]
    ax.set_yticks(ax.get_yticks(), [*labels[:-1], "Capital"])
    ax.set_xlabel(_in_unit(evidence, "Loss"))
    space_ticks(ax, "x")
    return [_picture(ax, "The contributions add up to the capital.")]


def _of_firm(evidence: Evidence) -> dict[str, list[Picture]]:
    """Return the pictures of those tables that a study has."""
    study = evidence.request.study
    if study is None or evidence.position is None or study.distribution is None:
        return {}
    charts = {
        "levels": (_levels, study.distribution),
        "lines": (_allocation, study.allocation),
        "modules": (_allocation, study.modules),
        "stresses": (_stresses, study.stresses),
        "change": (_change, study.change),
        "bridge": (_bridge, study.bridge),
    }
    return {k: [draw(evidence, table)] for k, (draw, table) in charts.items() if table is not None}


def _levels(evidence: Evidence, distribution: pd.DataFrame) -> Picture:
    ax, reach = _new_axes(), _ERROR_BAR_WIDTH * distribution["std_error"]
    ax.errorbar(ndtri(distribution.index), distribution["loss"], reach, fmt="o-", ms=3, capsize=2)
    ax.axhline(0, color="0.3", lw=0.8)
    ticks = [e for e in _LEVEL_TICKS if distribution.index[0] <= e <= distribution.index[-1]]
    ax.set_xticks(ndtri(ticks), [f"{100 * level:g}%" for level in ticks])
    space_ticks(ax, "y")
    ax.set(xlabel="Level", ylabel=_in_unit(evidence, "Loss"))
    return _picture(ax, f"A normal distribution would be a straight line. {_INTERVALS}")


def _allocation(evidence: Evidence, allocation: pd.DataFrame) -> Picture:
    ax, places = _new_axes(1.1 + 0.4 * len(allocation), width=6.6), np.arange(len(allocation))
    for shift, column, errors, label in [
        (-0.2, "standalone", "standalone_std_error", "standalone capital"),
        (0.2, "contribution", "std_error", "contribution"),
    ]:
        reach = _ERROR_BAR_WIDTH * allocation[errors]
        ax.barh(places + shift, allocation[column], 0.4, xerr=reach, capsize=2, label=label)
    _label_bars(ax, allocation.index, _in_unit(evidence, "Capital"))
    _legend_above(ax)
    return _picture(ax, _INTERVALS)


def _stresses(evidence: Evidence, stresses: pd.DataFrame) -> Picture:
    assert evidence.position is not None
    ax, unstressed = _new_axes(1.1 + 0.3 * len(stresses), width=6.6), evidence.position.ratio.value
    places, reach = np.arange(len(stresses)), _ERROR_BAR_WIDTH * stresses["ratio_std_error"]
    ax.barh(places, 100 * stresses["ratio"].fillna(0), 0.6, xerr=100 * reach.fillna(0), capsize=3)
    ax.axvline(100 * unstressed, color="0.3", ls="--", lw=1, label="without a stress")
    _label_bars(ax, stresses.index, f"{evidence.base_name} divided by capital (%)")
    _legend_above(ax)
    return _picture(ax, _INTERVALS)


def _change(evidence: Evidence, change: pd.DataFrame) -> Picture:
    """Draw the way from the previous capital to this one."""
    return _steps(evidence, change["capital"].rename(STEPS), change["std_error"], len(change))


def _bridge(evidence: Evidence, bridge: pd.DataFrame) -> Picture:
    """Draw the way from the capital under the first total to the study's own."""
    first, last = bridge.iloc[0], bridge.iloc[-1]
    names = [bridge.index[0], *(f"to {name}" for name in bridge.index[1:]), NET_CAPITAL]
    steps = pd.Series([first["capital"], *bridge["step"][1:], last["capital"]], names)
    errors = np.r_[first["std_error"], bridge["step_std_error"][1:], last["std_error"]]
    return _steps(evidence, steps, errors, len(bridge))


def _steps(evidence: Evidence, amounts: pd.Series, errors: Any, n_rows: int) -> Picture:
    ax = _new_axes(0.8 + 0.35 * n_rows, width=6.6)
    steps, places = amounts.to_numpy(), np.arange(len(amounts))
    starts = np.concatenate([[0], np.cumsum(steps[:-2]), [0]])
    colours = ["C0", *("C3" if step > 0 else "C2" for step in steps[1:-1]), "C0"]
    ax.barh(places, steps, 0.6, starts, color=colours, xerr=_ERROR_BAR_WIDTH * errors, capsize=3)
    ax.vlines((starts + steps)[:-1], places[:-1] + 0.3, places[1:] - 0.3, color="0.4", lw=0.8)
    ax.use_sticky_edges = False
    _label_bars(ax, amounts.index, _in_unit(evidence, "Capital"))
    return _picture(ax, "Each error bar is the 95% interval of its own step.")


def _label_bars(ax: Any, names: pd.Index, quantity: str) -> None:
    ax.set_yticks(range(len(names)), [shortened(name) for name in names], parse_math=False)
    ax.axvline(0, color="0.3", lw=0.8)
    ax.invert_yaxis()
    space_ticks(ax, "x")
    ax.set_xlabel(quantity)


def _rounds(evidence: Evidence) -> list[Picture]:
    study = evidence.request.study
    if study is None or study.history.empty:
        return []
    figure, paths = _new_axes(), _new_axes()
    study.draw([figure, paths])
    return [
        _picture(figure, "The bars are 95% intervals for the proxy's error alone."),
        _picture(paths, "The paths of each round, with the worst scenarios on the left."),
    ]
