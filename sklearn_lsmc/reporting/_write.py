"""Writing a report."""

import datetime
import importlib.resources
import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

from .._estimate import Estimate
from .._utils.atomic import write_atomically
from .._utils.extras import require
from .._utils.typing import Data
from ..measures import ExceedanceProbability, RiskMeasure, describe
from ._checks import run_checks
from ._evidence import find_drivers, gather
from ._figures import draw_all
from ._numbers import amount, counted
from ._request import Request, given_base_value
from ._tables import all_tables, date_in_words, headline_of, identify, summary_table
from ._workbook import workbook_of

#: A user who gives one of these endings expects a format that the report does not have.
_OTHER_FORMATS = ".pdf", ".doc", ".docx", ".odt", ".ppt", ".pptx", ".xls", ".png"


def write_report(
    path: str | os.PathLike[str],
    proxy: Any,
    scenarios: Data,
    measure: RiskMeasure,
    *,
    fitting: Any = None,
    validation: Any = None,
    estimate: Estimate | None = None,
    base: Data = None,
    title: str | None = None,
    groups: Mapping[Any, Any] | None = None,
    scenario_weight: Data = None,
    tolerance: float = 0.05,
    base_value: float | Estimate | None = None,
    unit: str | None = None,
    as_of: str | datetime.date | None = None,
) -> None:
    """Write an HTML report with the capital, its checks and the evidence for them.

    The report is a single file that needs no network. Capital is the loss from the base value to
    the risk figure. The base value is ``base_value`` if it is given. Otherwise it is the proxy's
    value in the scenario ``base``, or failing that in the mean scenario. :doc:`/report` describes
    the checks.

    Parameters
    ----------
    path : str or path
        The HTML file to write or, if it ends in ``.xlsx``, a workbook of the same tables.
    proxy : estimator or callable
        A fitted regressor, or a function that returns one value per row of ``X``. If it has several
        outputs, the report is on their sum. The values in ``fitting`` and ``validation`` may then
        have a column for each, as in :func:`~sklearn_lsmc.diagnostics.validation_report`.
    scenarios : array-like of shape (n_scenarios, n_features)
        The real-world scenarios.
    measure : RiskMeasure
        The risk measure to report, such as :class:`~sklearn_lsmc.ValueAtRisk`.
    fitting : tuple of (X, y), default=None
        The data that the proxy was fitted to. The report screens it for faults and tests the
        residuals in the tail. Unless the proxy is a :class:`~sklearn_lsmc.BayesianLSMCRegressor`,
        the report also fits one to this data for comparison, which takes some seconds.
    validation : tuple of (X, values) or (X, values, std_error), default=None
        Accurate valuations with which to test the proxy. Some of them should lie near the figure.
        Without ``std_error`` they are taken to be exact. Valuations in scenarios that also occur in
        ``fitting`` are left out.
    estimate : Estimate, default=None
        The risk figure to report. It is an estimate of ``measure``, and not of the capital. If
        None, it is computed from the proxy, and includes the proxy's error if the proxy has a
        method ``sample_y``.
    base : array-like of shape (n_features,) or mapping, default=None
        Today's risk factors. If None, the mean scenario is used.
    title : str, default=None
        The heading of the report.
    groups, scenario_weight : default=None
        The groups of factors and the weights of the scenarios, as in
        :func:`~sklearn_lsmc.attribution.risk_contributions`.
    tolerance : float, default=0.05
        The largest error that passes a check, as a share of the capital.
    base_value : float or Estimate, default=None
        Today's value. If it is an Estimate, its error is included in that of the capital.
    unit : str, default=None
        The unit of the values, such as ``"EUR million"``. It is only a label, and does not rescale
        any number.
    as_of : str or date, default=None
        The valuation date.

    Examples
    --------
    >>> from sklearn_lsmc import LSMCRegressor, ValueAtRisk
    >>> from sklearn_lsmc.simulators import PutSimulator
    >>> X, y = PutSimulator().sample(5_000, as_frame=True, random_state=0)
    >>> proxy = LSMCRegressor().fit(X, y)
    >>> write_report("capital.html", proxy, X, ValueAtRisk(0.99, "lower"), unit="EUR")
    """
    request = Request(
        proxy,
        scenarios,
        measure,
        fitting=fitting,
        validation=validation,
        estimate=estimate,
        base=base,
        title=title,
        groups=groups,
        scenario_weight=scenario_weight,
        tolerance=tolerance,
        base_value=given_base_value(base_value),
        unit=unit,
        as_of=as_of,
    )
    render(path, request)


def render(path: str | os.PathLike[str], request: Request) -> None:
    """Gather the evidence and write the page or the workbook. All text stays text."""
    if (suffix := os.path.splitext(path)[1].lower()) in _OTHER_FORMATS:
        raise ValueError(
            f"The report is a web page or a workbook, so its name cannot end in {suffix}. Use "
            ".html or .xlsx. To get a PDF, open the web page in a browser, and print it to PDF."
        )
    evidence = gather(request)
    checks, drivers, identity = run_checks(evidence), find_drivers(evidence), identify(evidence)
    tables, headline = all_tables(evidence, drivers, identity), headline_of(evidence)
    title = "Capital report" if request.title is None else str(request.title)
    if suffix == ".xlsx":
        tables["summary"] = summary_table(title, evidence, headline, identity)
        tables["checks"] = [["Check", "Verdict", "Evidence"]]
        tables["checks"] += [[e.name, e.verdict.value.capitalize(), e.detail] for e in checks]
        write_atomically(path, workbook_of(tables))
        return
    jinja2 = require("jinja2", "report")
    source = importlib.resources.files(__package__).joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    page = environment.from_string(source).render(
        title=title,
        headline=headline,
        as_of=date_in_words(request.as_of),
        unit=request.unit,
        figure_name=describe(request.measure),
        is_probability=isinstance(request.measure, ExceedanceProbability),
        study=request.study,
        evidence=evidence,
        estimate=evidence.estimate,
        capital=evidence.capital,
        base=evidence.base_value,
        drivers=drivers,
        identity=identity,
        checks=checks,
        counts=Counter(check.verdict.value for check in checks),
        tables=tables,
        pictures=draw_all(evidence, drivers),
        amount=amount,
        counted=counted,
    )
    write_atomically(path, page.lstrip().encode(errors="replace"))
