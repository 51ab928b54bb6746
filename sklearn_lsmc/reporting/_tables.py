"""A report's tables, as rows of text. The first row of each is its header."""

import datetime
import importlib.metadata
import platform
from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._estimate import Estimate, from_sources
from .._formula.program import Program
from .._sequential.holding import COLUMNS
from .._sequential.portfolio import FirmProxy
from .._utils.typing import Array
from .._validation.learners import best_of, fitted_range, has_draws, innermost
from .._version import __version__
from ..diagnostics._report import BANDS, assign_bands
from ..measures import describe
from ..persistence._export.lines import exported
from ..regressors._base import count_parameters
from ._accuracy_checks import FEWEST_VALUATIONS, line_check, rms, typical_error_verdict
from ._evidence import OWN_FUNDS, Drivers, Evidence, Valuations
from ._numbers import Shown, amount, counted, percent, ratio, whole, with_error
from ._verdicts import Verdict

Table = list[list[str]]
SOLVENCY_RATIO, NET_CAPITAL = "Solvency ratio", "Capital, net"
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
#: The levels in the table of quantiles, from the median to beyond the usual 99.5%.
_LEVELS = 0.5, 0.9, 0.95, 0.99, 0.995, 0.999
_BAND_VERDICTS = {
    Verdict.PASSED: "Within tolerance",
    Verdict.FAILED: "Above tolerance",
    Verdict.INCONCLUSIVE: "Too close to tell",
}


def all_tables(
    evidence: Evidence, drivers: Drivers | None, identity: "Identity"
) -> dict[str, Table]:
    """Return each table by name. A table is empty if the evidence for it is missing."""
    return defaultdict(list, _of_firm(evidence)) | {
        "ranges": _ranges(evidence),
        "errors": _errors(evidence),
        "line errors": _line_errors(evidence),
        "quantiles": _quantiles(evidence),
        "contributions": _contributions(evidence, drivers) if drivers else [],
        "critical": _scenario(evidence, "Critical scenario", drivers.critical) if drivers else [],
        "rounds": _rounds(evidence),
        "deciding": _deciding(evidence),
        "record": _record(evidence, identity),
    }


def headline_of(evidence: Evidence) -> dict[str, Estimate]:
    """Return the figures with which the report opens, by their labels."""
    if evidence.position is None or evidence.capital is None:
        name = describe(evidence.measure)
        return {name[0].upper() + name[1:]: evidence.estimate}
    today, cover = (
        from_sources(each.value, {"all": each.std_error}, "", evidence.capital.confidence)
        for each in (evidence.position.base_value, evidence.position.ratio)
    )
    found = {evidence.base_name: today, "Capital required": evidence.capital}
    has_ratio = evidence.base_name == OWN_FUNDS and evidence.capital.value > 0
    return found | ({SOLVENCY_RATIO: cover} if has_ratio else {})


def summary_table(
    title: str, evidence: Evidence, headline: dict[str, Estimate], identity: "Identity"
) -> Table:
    """Return the first sheet of a workbook."""
    unit = max(e.std_error for name, e in headline.items() if name != SOLVENCY_RATIO)
    table = [[title, "Figure"]]
    for name, figure in headline.items():
        numbers = figure.value, figure.std_error
        cell = ratio(*numbers) if name == SOLVENCY_RATIO else with_error(*numbers, unit)
        table.append([name, cell])
    facts = {
        "Risk measure": describe(evidence.measure),
        "Valuation date": date_in_words(evidence.request.as_of),
        "Unit": evidence.request.unit,
        identity.label: identity.fingerprint,
    }
    return table + [[name, fact] for name, fact in facts.items() if fact]


def _of_firm(evidence: Evidence) -> dict[str, Table]:
    study, capital = evidence.request.study, evidence.capital
    if study is None:
        return {}
    found = {"measures": _measures_table(study.covered)}
    if capital is None or study.distribution is None:
        return found
    found["levels"] = _distribution_table(study.distribution)
    for name, allocation in {"lines": study.allocation, "modules": study.modules}.items():
        found[name] = [] if allocation is None else _lines_table(allocation, capital.std_error)
    if study.stresses is not None:
        assert evidence.position is not None
        unstressed = pd.DataFrame([evidence.position.row()], ["None"], COLUMNS)
        stresses = pd.concat([unstressed, study.stresses])
        found["stresses"] = _positions_table("Stress", stresses, evidence.base_name)
    if study.change is not None:
        steps = study.change.rename(index=STEPS)
        found["change"] = _positions_table("Step", steps, evidence.base_name)
    if study.bridge is not None:
        found["bridge"] = _bridge_table(study.bridge)
    if study.reverse_stress is not None:
        found["reverse"] = _scenario(evidence, "Reverse stress", study.reverse_stress.to_numpy())
    return found


def _lines_table(allocation: pd.DataFrame, capital_error: float) -> Table:
    """Return the way from each line's or module's standalone capital to its contribution."""
    unit = allocation["std_error"].max() or capital_error
    table = allocation.rename(columns={"std_error": "contribution_std_error"})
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


def _bridge_table(bridge: pd.DataFrame) -> Table:
    """Return the capital under each total, and the step that leads to it."""
    table, unit = [["Basis", "Step", "Capital"]], bridge["std_error"].min()
    for name, capital, step, error, step_error in bridge.itertuples():
        cell = with_error(step, step_error, unit) if table[1:] else ""
        table.append([str(name), cell, with_error(capital, error, unit)])
    table[-1][0] = NET_CAPITAL
    return table


def _positions_table(title: str, positions: pd.DataFrame, base_name: str) -> Table:
    """Return the base value, the capital and any solvency ratio of each stress or step."""
    rows = positions.rename(columns={"std_error": "capital_std_error"})[COLUMNS]
    errors, has_ratio = rows["capital_std_error"], base_name == OWN_FUNDS
    unit, table = errors[errors > 0].min(), [[title, base_name, "Capital", "Solvency ratio"]]
    for name, *row in rows.itertuples():
        amounts = with_error(row[0], row[1], unit), with_error(row[2], row[3], unit)
        table.append([str(name), *amounts, ratio(row[4], row[5])])
    return [row if has_ratio else row[:-1] for row in table]


def _distribution_table(distribution: pd.DataFrame) -> Table:
    """Return the value and the loss at each level."""
    rows = (
        [Shown.of(f"{100 * level:g}%", level), amount(value, error), with_error(loss, error, error)]
        for level, value, loss, error in distribution.itertuples()
    )
    return [["Level", "Value", "Loss"], *rows]


def _measures_table(covered: pd.DataFrame) -> Table:
    """Return the figures of the further measures."""
    rows = [
        [name.removeprefix("the "), with_error(row["figure"], row["std_error"], row["std_error"])]
        for name, row in covered.iterrows()
        if row["is_measure"]
    ]
    return [["Measure", "Figure"], *rows] if rows else []


def _line_errors(evidence: Evidence) -> Table:
    lines = evidence.request.study.validated_lines if evidence.request.study else {}
    sizes = "RMS error", "Noise", "Proxy's stated error"
    table, unit = [["Line", "Valuations", "Mean error", *sizes, "Verdict"]], evidence.scale / 100
    for name, line in lines.items():
        mean = with_error(line.errors.mean(), line.error_of_mean, unit)
        cells = [amount(rms(each), unit) for each in (line.errors, line.noise, line.claimed)]
        verdict = line_check(evidence, name, line).verdict.value.capitalize()
        table.append([name, whole(len(line.errors)), mean, *cells, verdict])
    return table if lines else []


def _ranges(evidence: Evidence) -> Table:
    X, fitted = evidence.X, fitted_range(evidence.request.proxy)
    if evidence.fitted_X is not None:
        fitted = evidence.fitted_X.min(axis=0), evidence.fitted_X.max(axis=0)
    table = [["Factor", "Range of the scenarios", "Fitted range", "Tail scenarios outside it"]]
    for j, name in enumerate(evidence.function.names):
        if j in evidence.function.text:
            table.append([str(name), ", ".join(map(str, evidence.function.text[j])), "", ""])
            continue
        unit, tail = np.ptp(X[:, j]) / 10, X[evidence.tail, j]
        row = [str(name), f"{amount(X[:, j].min(), unit)} to {amount(X[:, j].max(), unit)}"]
        if fitted is None:
            table.append([*row, "unknown", "unknown"])
            continue
        low, high = fitted[0][j], fitted[1][j]
        outside = f"{np.count_nonzero((tail < low) | (tail > high)):,} of {len(tail):,}"
        table.append([*row, f"{amount(low, unit)} to {amount(high, unit)}", outside])
    return table


def _errors(evidence: Evidence) -> Table:
    rows = evidence.validation
    if rows is None:
        return []
    bands = assign_bands(rows.predicted, BANDS, evidence.values, evidence.weights)
    parts = {str(band): rows.take(np.asarray(bands == band)) for band in bands.categories}
    bad_end = list(parts)[-1 if evidence.measure.tail == "upper" else 0]
    unit = max(rms(rows.errors), evidence.scale / 1e4)
    table = [["Band", "Valuations", "Mean error", "Largest error", "RMS error", "Noise", "Verdict"]]
    for band, part in (parts | {"All": rows}).items():
        label = f"{band} (worst)" if band == bad_end else band
        table.append([label, whole(len(part)), *_band_cells(evidence, part, unit)])
    return table


def _band_cells(evidence: Evidence, rows: Valuations, unit: float) -> list[str]:
    if not len(rows):
        return ["", "", "", "", "Not tested"]
    errors, noise = rows.errors, rms(rows.noise)
    sizes = errors.mean(), errors[np.abs(errors).argmax()], rms(errors)
    verdict = typical_error_verdict(evidence, rows)
    words = _BAND_VERDICTS[verdict]
    if len(rows) < FEWEST_VALUATIONS:
        words = "Too few to tell"
    elif verdict is Verdict.INCONCLUSIVE and noise > evidence.request.tolerance * evidence.scale:
        words = "Too noisy to tell"
    return [*(amount(size, unit) for size in sizes), amount(noise, unit) if noise else "", words]


def _quantiles(evidence: Evidence) -> Table:
    values = [amount(value, evidence.scale / 10) for value in evidence.quantiles(_LEVELS)]
    return [
        ["Probability of a worse value", *(f"{100 * (1 - level):.3g}%" for level in _LEVELS)],
        ["The proxy's value", *values],
    ]


def _contributions(evidence: Evidence, drivers: Drivers) -> Table:
    assert evidence.capital is not None
    capital, unit = evidence.capital.value, evidence.capital.std_error

    def row(name: str, alone: str, part: float) -> list[str]:
        share = Shown.of(f"{round(100 * part / capital):,}%", part / capital) if capital else ""
        return [name, alone, amount(part, unit or abs(capital) / 100), share]

    return [
        ["Factor", "Loss alone", "Contribution", "Share"],
        *(
            row(str(name), amount(part["standalone"], unit), part["contribution"])
            for name, part in drivers.factors.iterrows()
        ),
        *(row(name, "", step) for name, step in drivers.other_steps.items()),
        row("Capital", "", capital),
    ]


def _scenario(evidence: Evidence, title: str, scenario: Array) -> Table:
    origin = "Mean scenario" if evidence.request.base is None else "Base scenario"
    table = [["Factor", origin, title, "Percentile"]]
    for j, name in enumerate(evidence.function.names):
        column, base, at = evidence.X[:, j], evidence.base[j], scenario[j]
        if (entries := evidence.function.text.get(j)) is not None:
            table.append([str(name), str(entries[int(base)]), str(entries[int(at)]), ""])
            continue
        unit, rank = column.std(), np.average(column <= at, weights=evidence.weights)
        table.append([str(name), amount(base, unit / 10), amount(at, unit / 10), percent(rank, 1)])
    return table


def _rounds(evidence: Evidence) -> Table:
    study = evidence.request.study
    if study is None or study.history.empty:
        return []
    unit = evidence.estimate.std_error
    table = [["Round", "Runs", "Paths", "Figure", "Proxy's standard error", "Bias", "Surprise"]]
    for number, row in study.history.iterrows():
        counts = whole(row["runs"]), whole(row["paths"])
        figures = amount(row["figure"], unit), amount(row["std_error"], unit)
        scores = amount(row["bias"], 1), amount(row["surprise"], 1)
        table.append([str(number), *counts, *figures, *scores])
    if "noise_reduction" in study.history:
        gains = (f"{gain:,.{1 if gain < 100 else 0}f}" for gain in study.history["noise_reduction"])
        table = [[*row, cell] for row, cell in zip(table, ["Noise reduction", *gains], strict=True)]
    return table


def _deciding(evidence: Evidence) -> Table:
    study = evidence.request.study
    if study is None:
        return []
    unit = evidence.estimate.std_error if evidence.is_value else evidence.scale / 100
    rows = ([str(label), amount(value, unit)] for label, value in study.deciding.items())
    return [[str(study.deciding.index.name), "Estimated value"], *rows]


class Identity(NamedTuple):
    """The proxy's kind and size in words, and the fingerprints of it and of any outputs."""

    kind: str
    size: str
    fingerprint: str | None
    outputs: dict[str, str]
    #: What the fingerprint is of. That of a firm does not cover its known lines or its total.
    label: str


def identify(evidence: Evidence) -> Identity:
    """Describe the proxy, so that a reader can match it to a file or a workbook."""
    proxy = best_of(evidence.request.proxy)
    last = innermost(proxy)
    kind = type(last).__name__ + (f" in a {type(proxy).__name__}" if last is not proxy else "")
    if isinstance(proxy, FirmProxy):
        kind = "The firm's total, computed from a proxy of each simulated part"
    elif not hasattr(proxy, "predict"):
        kind = f"The function {getattr(proxy, '__name__', type(proxy).__name__)}"
    size = counted(evidence.X.shape[1], "risk factor")
    if evidence.outputs:
        kind += f", as the sum of {len(evidence.outputs):,} outputs"
    if count := count_parameters(last):
        # A penalised fit reports its effective number of coefficients, which is less than it
        # stores.
        noun = "effective coefficient" if has_draws(last) else "coefficient"
        size += f" and {counted(count, noun)}"
    lines = evidence.request.study.lines if evidence.request.study else {}
    own, outputs = _fingerprints(proxy)
    if lines:
        together, outputs = _fingerprints(exported(lines)[0])
        outputs = outputs or dict.fromkeys(lines if together else (), str(together))
        if own and together and lines.keys() - {"value"}:
            outputs["the lines together"] = together
        own = own or together
    label = "Fingerprint" + " of the simulated lines" * isinstance(proxy, FirmProxy)
    return Identity(kind, size, own, outputs, label)


def _fingerprints(proxy: Any) -> tuple[str | None, dict[str, str]]:
    try:
        program = Program.of(proxy)
    except (ValueError, TypeError):
        return None, {}
    return program.fingerprint, program.output_fingerprints()


def date_in_words(as_of: Any) -> str | None:
    """Return the valuation date as text, leaving out a time of midnight."""
    if isinstance(as_of, datetime.datetime) and as_of.time() == datetime.time():
        as_of = as_of.date()
    return None if as_of is None else str(as_of)


def _record(evidence: Evidence, identity: Identity) -> Table:
    """Return what is needed to trace the report and to repeat it."""
    request = evidence.request
    proxy = best_of(request.proxy)
    parameters = proxy.get_params() if hasattr(proxy, "get_params") else {}
    seeds = [f"{key} = {seed}" for key, seed in parameters.items() if key.endswith("random_state")]
    if request.study is not None:
        seeds.insert(0, f"study = {request.study.seed}")
    packages = ("scikit-learn", "numpy", "scipy", "pandas")
    versions = [f"{name} {importlib.metadata.version(name)}" for name in packages]
    versions = [f"sklearn_lsmc {__version__}", *versions, f"Python {platform.python_version()}"]
    link = "None, because this proxy cannot be exported."
    if identity.fingerprint:
        export = "simulated lines" if isinstance(proxy, FirmProxy) else "same proxy"
        link = f"{identity.fingerprint}. An export of the {export} shows the same fingerprint."
    return [
        ["Item", "Record"],
        ["Valuation date", date_in_words(request.as_of) or "Not stated"],
        ["Unit", request.unit or "Not stated"],
        ["Written", f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC"],
        ["Proxy", getattr(proxy, "__name__", None) or repr(proxy)],
        ["Size", identity.size],
        [identity.label, link],
        *([f"Fingerprint of {name}", own] for name, own in identity.outputs.items()),
        ["Measure", repr(request.measure)],
        ["Seeds", "; ".join([*seeds, "this report's own random numbers = 0"])],
        ["Software", ", ".join(versions)],
        *(
            [name, f"{counted(rows, 'row')}, SHA-256 {digest}"]
            for name, (rows, digest) in evidence.hashes.items()
        ),
    ]
