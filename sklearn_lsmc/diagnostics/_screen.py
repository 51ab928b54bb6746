"""Screen fitting data for problems before it is used."""

import numpy as np
import pandas as pd

from .._utils.typing import Array, Data
from .._validation.data import (
    check_factors,
    check_lengths,
    checked_outputs,
    output_findings,
    warn_if_misaligned,
)
from .._validation.frames import column_names
from .._validation.outliers import outlier_findings
from .._validation.region import Region, column_ranges
from .._validation.screening import Finding, id_findings, marker_findings

#: A gap or a ridge matters if it affects more than this share of the real-world scenarios. That
#: many could fill the whole tail of a 99.5% VaR.
_MATERIAL_SHARE = 0.005
#: An interval of a factor without fitting rows is a gap if, going by the real-world scenarios in
#: it, it should hold more than this many fitting rows, which rules out chance.
_MISSING_ROWS = 30
#: A gap is at least this many times the median distance between the factor's fitted values.
#: Otherwise it is just one step of a grid.
_GAP_STEPS = 5
#: A gap has more than this many fitted values on either side, so that it is not just a thin tail.
#: It also holds more than this many distinct scenario values, so that it is not one level of a
#: discrete factor.
_GAP_VALUES = 5


def screen_data(X: Data, y: Data, *, scenarios: Data = None) -> pd.DataFrame:
    """List the likely problems in fitting data.

    The data is not changed, and no rows are dropped.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The fitting scenarios.
    y : array-like of shape (n_samples,) or (n_samples, n_outputs)
        The noisy values of those scenarios.
    scenarios : array-like of shape (n_scenarios, n_features), default=None
        Real-world scenarios, which the fitting scenarios should cover.

    Returns
    -------
    DataFrame
        One row per finding, so the table is empty if the data looks clean. ``column`` names the
        column concerned, and ``message`` says how much the problem matters and what to do. ``kind``
        is one of the following.

        - ``"marker"``: a value of ``y`` or of a factor lies far from the rest, as -999 or a
          number in other units would.
        - ``"id column"``: a column of ``X`` or ``y`` numbers the scenarios.
        - ``"total column"``: a column of ``y`` is the sum of the others.
        - ``"scenario marker"``: a factor in ``scenarios`` has a marker.
        - ``"range"``: the scenarios go beyond a factor's range in ``X``.
        - ``"ridge"``: two factors move together in ``X``, but not in the scenarios.
        - ``"gap"``: many scenarios lie in an interval of a factor that has no fitting rows.

        ``rows`` lists the positions of the rows concerned. They refer to ``X`` for a marker, and to
        ``scenarios`` for the last four kinds.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(1_000, 2))
    >>> y = X.sum(axis=1)
    >>> y[7], X[12, 1] = -999, 250
    >>> screen_data(X, y)[["kind", "column", "rows"]]
         kind column  rows
    0  marker      y   [7]
    1  marker     x1  [12]
    """
    warn_if_misaligned(X=X, y=y)
    factors, labels, (values, outputs) = check_factors(X), column_names(X), checked_outputs(y, "y")
    check_lengths(X=factors, y=values)
    subjects = {name: f"Column {name!r} of y" for name in outputs} or {"y": "y"}
    findings = [
        finding._replace(column=name)
        for (name, subject), own in zip(subjects.items(), values.T, strict=True)
        for finding in marker_findings(own, subject)
    ]
    findings += outlier_findings(factors, labels)
    findings += id_findings(factors, labels, values.sum(axis=1))
    findings += output_findings(values, outputs)
    if scenarios is not None:
        names = [str(name) for name in labels or (f"x{j}" for j in range(factors.shape[1]))]
        wanted = check_factors(scenarios, labels or None, "scenarios")
        if wanted.shape[1] != len(names):
            raise ValueError(f"X has {len(names)} factors, and scenarios has {wanted.shape[1]}.")
        marked = outlier_findings(wanted, labels, "scenarios")
        findings += [finding._replace(kind="scenario marker") for finding in marked]
        findings += _range_and_ridge_findings(factors, wanted, names)
        findings += _gap_findings(factors, wanted, names)
    rows = [finding._replace(rows=finding.rows.tolist()) for finding in findings]
    return pd.DataFrame(rows, columns=Finding._fields)


def _range_and_ridge_findings(X: Array, scenarios: Array, names: list[str]) -> list[Finding]:
    region, findings = Region.of(X), []
    for j, name in enumerate(names):
        own, column = Region.of(X[:, [j]]), scenarios[:, [j]]
        if description := own.describe_extrapolation(column, column_ranges(column), [name]):
            rows = np.flatnonzero((column < X[:, j].min()) | (column > X[:, j].max()))
            message = f"{description}. Add fitting scenarios that cover a wider range."
            findings.append(Finding("range", name, rows, message))
    off_ridge = region.off_ridge(scenarios) & ~region.outside(scenarios).any(axis=1, keepdims=True)
    if (share := off_ridge.any(axis=1).mean()) > _MATERIAL_SHARE:
        pair = [names[j] for j in region.ridge_factors(off_ridge)]
        message = (
            f"{pair[0]!r} and {pair[1]!r} move together in the fitting data, and {share:.1%} of "
            "the scenarios do not follow that relation. Add fitting scenarios in which the two "
            "factors move independently."
        )
        rows = np.flatnonzero(off_ridge.any(axis=1))
        findings.append(Finding("ridge", ", ".join(pair), rows, message))
    return findings


def _gap_findings(X: Array, scenarios: Array, names: list[str]) -> list[Finding]:
    findings = []
    for name, fitted, wanted in zip(names, X.T, scenarios.T, strict=True):
        levels = np.unique(fitted)
        steps = np.diff(levels)
        if len(steps) < 2:
            continue
        widest = int(np.diff(np.searchsorted(np.sort(wanted), levels)).argmax())
        low, high = levels[widest : widest + 2]
        rows = np.flatnonzero((wanted > low) & (wanted < high))
        share = len(rows) / len(wanted)
        is_grid = steps[widest] < _GAP_STEPS * np.median(steps)
        is_inside = min(widest, len(steps) - widest) > _GAP_VALUES
        is_spread = len(np.unique(wanted[rows])) > _GAP_VALUES
        is_hole = is_inside and is_spread and not is_grid
        if is_hole and share > _MATERIAL_SHARE and share * len(X) > _MISSING_ROWS:
            message = (
                f"No fitting row has {name!r} between {low:.4g} and {high:.4g}, where "
                f"{share:.1%} of the scenarios lie. Add fitting scenarios there."
            )
            findings.append(Finding("gap", name, rows, message))
    return findings
