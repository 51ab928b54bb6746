"""Checking that each result belongs to its run.

An *echo* is a seed, an id or a factor that the model has copied from the request to its results.
Comparing the echoes with the request reveals rows that were mixed up.
"""

import numpy as np
import pandas as pd

from ..._sequential.ledger import Ledger
from ..._utils.typing import Array
from ..._utils.warnings import DataWarning, warn
from .._tables import list_runs
from .frames import ResultTable

#: The relative tolerance for an echo, which may have been stored in single precision or printed
#: with six digits.
_SINGLE_PRECISION = 1e-6
#: A seed may lose this many of its ten digits to rounding. The other six are enough to tell it from
#: the seed of another study.
_LOST_SEED_DIGITS = 4
#: This many rows are all in order by chance less than once in a hundred million times.
_SURELY_SORTED = 12
_REMEDY = (
    "The rows may have been sorted and renumbered, or may belong to another request. Nothing was "
    "recorded. Make sure that each row keeps its run number. If the results are right, drop the "
    "column that differs."
)


def check_echoes(
    table: ResultTable, values: Array, ledger: Ledger, check: bool, may_convert: bool
) -> None:
    """Refuse results whose seeds, ids or factors differ from those of their runs."""
    rows, seeds, asked = table.run, table.seed, ledger.runs.seed[table.run]
    differs = np.flatnonzero(~np.isnan(seeds) & (seeds != asked))
    if len(wrong := differs[~_is_rounded_seed(seeds[differs], asked[differs])]):
        raise ValueError(
            f"For {list_runs(rows[wrong])}, the seed in the results differs from the request, so "
            f"the results may belong to another study. {_REMEDY}"
        )
    if not check:
        return
    if table.ids is not None:
        _check_ids(table.ids, rows, ledger.ids_of(ledger.runs))
    for j, echo in table.factors.items():
        wanted = ledger.factors(ledger.runs, j)[rows]
        _check_factor(ledger.factor_names[j], echo, wanted, rows, may_convert)
    if not table.factors and table.ids is None and table.path is None and np.isnan(seeds).all():
        # Repeats have no position among the scenarios, and none of them is another's twin.
        scenarios = np.where(ledger.runs.is_repeat, np.nan, ledger.runs.scenario)
        _warn_if_sorted(values, rows, scenarios[rows])


def _is_rounded_seed(echo: Array, asked: Array) -> Array:
    """Return whether each echo is its seed in single precision, or rounded as in 1.21178E+09."""
    is_rounded = echo == asked.astype(np.float32)
    for digits in range(1, _LOST_SEED_DIGITS + 1):
        is_rounded |= (echo % 10**digits == 0) & (np.abs(echo - asked) <= 10**digits / 2)
    return is_rounded


def _check_ids(echo: pd.Series, rows: Array, id_of_run: Array) -> None:
    codes, labels = pd.factorize(echo)
    # Results with one row per path repeat each pair of a run and an id many times.
    pairs = pd.unique((rows * len(labels) + codes)[codes >= 0])
    runs, codes = np.divmod(pairs, max(len(labels), 1))
    given, asked = np.asarray(labels, object)[codes], id_of_run[runs].astype(object)
    is_wrong = np.array([not _is_same_id(*pair) for pair in zip(given, asked, strict=True)], bool)
    if is_wrong.any():
        # A spreadsheet may turn 007 into 7, which is still read as text if other ids are words.
        known = {str(each).strip() for each in id_of_run.tolist()}
        for i in np.flatnonzero(is_wrong).tolist():
            if str(given[i]).strip() not in known:
                is_wrong[i] = not _is_same_number(given[i], asked[i])
    if is_wrong.any():
        i = int(is_wrong.argmax())
        raise ValueError(
            f"For {list_runs(runs[is_wrong])}, the column {echo.name!r} of results differs from "
            f"the request. For example, run {runs[i] + 1} has {given[i]!r} instead of "
            f"{asked[i]!r}. {_REMEDY}"
        )


def _is_same_id(given: object, asked: object) -> bool:
    """Compare ids, allowing for readers that turn 007 into 7 or evaluate =1+1 as a formula."""
    given_text, asked_text = str(given).strip(), str(asked).strip()
    if given_text == asked_text or asked_text.startswith("="):
        return True
    if isinstance(given, bool | np.bool_):
        return given_text.lower() == asked_text.lower()
    return not isinstance(given, str) and _is_same_number(given, asked)


def _is_same_number(given: object, asked: object) -> bool:
    try:
        return float(str(given)) == float(str(asked))
    except ValueError:
        return False


def _check_factor(name: str, echo: Array, asked: Array, rows: Array, may_convert: bool) -> None:
    wrong = _mismatches(echo, asked)
    if not len(wrong):
        return
    i = wrong[0]
    fault = (
        f"For {list_runs(rows[wrong])}, the factor {name!r} in results differs from the request. "
        f"For example, run {rows[i] + 1} has {echo[i]:.8g} instead of {asked[i]:.8g}."
    )
    is_converted = may_convert and len(_mismatches(np.sort(echo), np.sort(asked))) > 0
    if not is_converted and not _keeps_order(echo, asked):
        raise ValueError(f"{fault} {_REMEDY}")
    warn(
        f"{fault} The model may have converted the factor. "
        "If that is intended, leave the column out of the results.",
        DataWarning,
    )


def _mismatches(echo: Array, asked: Array) -> Array:
    differs = np.flatnonzero(np.abs(echo - asked) > _SINGLE_PRECISION * np.abs(asked))
    return differs[~_is_rounded(echo[differs], asked[differs])]


def _is_rounded(echo: Array, asked: Array) -> Array:
    """Return whether each echo could be the requested value, rounded to fewer decimals.

    It could if its digits are all zero from the decimal place of the difference onwards.
    """
    with np.errstate(all="ignore"):
        units = echo / 10.0 ** (np.floor(np.log10(np.abs(echo - asked))) + 1)
        return np.abs(units - np.round(units)) <= _SINGLE_PRECISION * np.abs(units)


def _keeps_order(echo: Array, asked: Array) -> bool:
    order = np.argsort(asked)
    steps, echo_steps = np.diff(asked[order]), np.diff(echo[order])
    is_in_order = (np.sign(steps) == np.sign(echo_steps)).all()
    return bool(is_in_order and np.count_nonzero(steps) >= _SURELY_SORTED)


def _warn_if_sorted(values: Array, rows: Array, scenarios: Array) -> None:
    order = np.argsort(rows)
    order = order[~np.isnan(values[order])]
    steps, is_twin = np.diff(values[order]), np.diff(scenarios[order]) == 0
    is_sorted = (steps >= 0).all() or (steps <= 0).all()
    # Sorted values are natural if the scenarios were sorted and the model is exact. In that case,
    # runs of the same scenario have equal values, and no warning is given.
    if is_sorted and np.count_nonzero(steps) >= _SURELY_SORTED and steps[is_twin].any():
        warn(
            "The values are in sorted order by run number. If the model sorted its rows and "
            "renumbered them, every value is paired with the wrong run. In that case, pass the "
            "correct results to tell() with replace=True. To have this checked, keep the "
            "request's seeds or factors in the results.",
            DataWarning,
        )
