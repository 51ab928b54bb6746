"""The read-only part of RiskStudy, which gives its records and its figures."""

import math
import os
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import pandas as pd

from .._estimate import Estimate, from_sources
from .._sequential.base_value import base_value
from .._sequential.cover import Aim
from .._sequential.engine import Engine
from .._uncertainty.sources import Work
from .._uncertainty.values import UncertainValues
from .._utils.typing import Array, Data
from .._validation.base import check_base
from .._validation.parameters import check_choice
from ..diagnostics import ValidationReport
from ..measures import RiskMeasure
from ..reporting._write import render
from . import _tables
from ._answers import allocation, figures, tables, validation
from ._answers.bridge import bridge
from ._answers.change import change
from ._answers.figures import Reader
from ._answers.report import study_request
from ._answers.reverse_stress import reverse_stress
from ._cover import require_base_scenario
from ._scenarios import other_scenarios
from ._tables import StudyDisplay

Stress = Callable[[pd.DataFrame], pd.DataFrame]


class StudyFindings:
    """The read-only properties and methods of a study. The subclass sets ``_engine``."""

    _engine: Engine

    @property
    def measure(self) -> RiskMeasure:
        """The risk measure that the study estimates."""
        return self._engine.ledger.measure

    @property
    def budget(self) -> int:
        """The largest total number of inner paths that the study may ask for."""
        return self._engine.ledger.budget

    @property
    def scenario_weight(self) -> Array | None:
        """The weight of each scenario in order, or None if the scenarios are not weighted."""
        return None if self._engine.ledger.weights is None else self._engine.ledger.weights.copy()

    @property
    def id_column(self) -> str | None:
        """The name of the column that identifies the scenarios, if there is one."""
        return self._engine.ledger.id_column

    @property
    def done(self) -> bool:
        """Whether every round has its results."""
        return self._engine.done

    @property
    def spent_(self) -> int:
        """The number of paths spent so far, not counting validation runs and :meth:`add`."""
        return self._engine.ledger.spent

    @property
    def proxy_(self) -> Any:
        """The regressor fitted to all valuations so far. It is most accurate near the figure.

        With ``known`` or ``total``, or from a table with lines, it is a proxy of the firm's total
        that has only ``predict`` and ``sample_y``. The regressors that can be saved and exported
        are then in :attr:`line_proxies_`.
        """
        return figures.current_fit(self._engine).firm_proxy

    @property
    def line_proxies_(self) -> dict[str, Any]:
        """The regressor of each simulated line by name. They can be exported together."""
        return figures.line_proxies(self._engine)

    @property
    def values_(self) -> Array:
        """The firm's value in each scenario, from the proxy and the scenario's own valuations."""
        return figures.current_fit(self._engine).figure.values.copy()

    @property
    def history_(self) -> pd.DataFrame:
        """A table with one row per finished round.

        - ``runs`` and ``paths`` count the runs and the paths of that round.
        - ``figure`` is the estimate after the round, and ``std_error`` is its standard error from
          the proxy alone.
        - ``bias`` is the mean difference between the round's results and their earlier predictions,
          near the figure. ``surprise`` is how far those predictions moved when the proxy was
          refitted. Both are measured in standard errors, not in money.
        - ``widening`` is a factor that is included in ``std_error``. It is above one if ``bias`` or
          ``surprise`` was larger than chance explains, or if no round has tested the proxy yet.
        - ``noise_reduction`` is the factor by which denoising reduced the variance of the noise. It
          is present only if the study has denoised its runs.
        """
        return _tables.history(self._engine)

    @property
    def runs_(self) -> pd.DataFrame:
        """A table with one row per run, which gives its round, its scenario and its result.

        ``scenario`` is the position of the run's scenario. If the id column is itself named
        ``scenario``, the positions are in the column ``position``. ``value`` is the value that the
        model gave. If runs were denoised, ``denoised`` is the value that the fit uses. Each line of
        business has a column of its own.

        In a study with a base scenario or with validation runs, ``purpose`` is ``"fit"``,
        ``"base"`` or ``"validation"``. The base scenario has the position -1, and validation runs
        have the round 0. The runs for :meth:`cover` have the purpose ``"cover"``, and the position
        -1 if their scenario was moved.

        In a study that was rolled forward, the runs that repeat old ones have the purpose
        ``"repeat"`` and the position -1. ``previous`` is their value in the last full study.
        ``predicted`` is the firm's value in each run, by the proxy of the last finished round.
        """
        return _tables.runs(self._engine)

    @property
    def base_value_(self) -> Estimate:
        """Today's value and its error. :meth:`capital` starts from it, less any constant gap."""
        base, given = base_value(figures.current_fit(self._engine)), self._engine.ledger.base_value
        value, error = given or (base.value + (base.constant or 0.0), base.std_error)
        degrees = math.inf if given else base.degrees_of_freedom
        omits = "any error in the cash-flow model"
        return from_sources(value, {"proxy": error}, omits, 0.95, degrees_of_freedom=degrees)

    @property
    def validation_(self) -> ValidationReport:
        """The proxy's errors against all accurate values. Its ``outputs`` hold each line's."""
        return validation.validation(self._engine)

    def uncertain_values(
        self, scenarios: Data = None, *, scenario_weight: Data = None, line: str | None = None
    ) -> UncertainValues:
        """Return the portfolio's values in a form that gives any function of them an error bar.

        Parameters
        ----------
        scenarios : array-like of shape (n_scenarios, n_features), default=None
            Other scenarios with the same factors, such as stressed ones or a larger sample. If
            None, the study's own are used.
        scenario_weight : array-like of shape (n_scenarios,), default=None
            The probability of each scenario. If None, the study's own scenarios keep their weights,
            and other scenarios are weighted equally.
        line : str, default=None
            A line of business, simulated or known. If None, the values are those of the total.

        Returns
        -------
        UncertainValues
            The values, as the valuations so far show them. Those of one study share their draws,
            and the errors of its lines are correlated as their paths make them.
        """
        reader = Reader(self._engine)
        X, weights, labels = other_scenarios(reader.ledger, scenarios, scenario_weight)
        X = X if scenarios is None else X.copy()  # The result may outlive the user's array.
        if line is None:
            return UncertainValues(reader.values(X), weights, labels)
        lines = figures.line_values(self._engine, X)
        check_choice(line, "line", tuple(lines))
        return UncertainValues(reader.widened(lines[line], X), weights, labels)

    def estimate(
        self,
        measure: RiskMeasure | None = None,
        *,
        scenarios: Data = None,
        scenario_weight: Data = None,
        confidence: float = 0.95,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> Estimate:
        """Return the risk figure, estimated from all the valuations so far.

        Parameters
        ----------
        measure : RiskMeasure, default=None
            The measure to estimate. If None, the study's own is used. Any other measure has a wider
            interval, because the runs were not chosen for it.
        scenarios : array-like of shape (n_scenarios, n_features), default=None
            Other scenarios with the same factors, such as stressed ones or a larger sample. If
            None, the study's own are used.
        scenario_weight : array-like of shape (n_scenarios,), default=None
            The probability of each scenario. If None, the study's own scenarios keep their weights,
            and other scenarios are weighted equally.
        confidence : float, default=0.95
            The confidence level of the interval.
        n_jobs : int, default=None
            The number of joblib workers that value ``scenarios``. The result does not depend on it.
        verbose : bool, default=False
            Whether to show a progress bar.

        Returns
        -------
        Estimate
            The figure and its interval. The ``sources`` of its error are ``"proxy"``, which
            includes the noise of the inner paths, and ``"scenarios"``, which is the sampling error
            of the real-world scenarios.
        """
        reader = Reader(self._engine, measure, Work(n_jobs, verbose))
        X, weights, _ = other_scenarios(reader.ledger, scenarios, scenario_weight)
        return reader.answer(Aim("", reader.measure, X, None), weights, confidence).estimate

    def capital(
        self,
        measure: RiskMeasure | None = None,
        *,
        scenarios: Data = None,
        scenario_weight: Data = None,
        base: Data = None,
        confidence: float = 0.95,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> Estimate:
        """Return the capital, which is the loss from the base value to the figure.

        The capital is normally positive. The base value is ``base_value`` if the study was given
        one. Otherwise it is the value in the scenario ``base``, or failing that the proxy's value
        in the mean scenario. With ``base_gap="constant"``, it is always the value in ``base``.

        Parameters
        ----------
        measure : RiskMeasure, default=None
            A value at risk or an expected shortfall. If None, the study's own measure is used.
        scenarios, scenario_weight : default=None
            Other scenarios and their probabilities, as in :meth:`estimate`.
        base : array-like of shape (n_features,) or mapping, default=None
            Another base scenario, such as today's after a stress. The base value is then the
            study's own, plus the proxy's change from the study's base scenario to this one.
        confidence, n_jobs, verbose
            As in :meth:`estimate`.

        Returns
        -------
        Estimate
            The capital and its interval. Its sources of error are those of :meth:`estimate`, and
            ``"proxy"`` also includes the error of the base value.
        """
        reader = Reader.of_capital(self._engine, measure, Work(n_jobs, verbose))
        if base is not None:
            require_base_scenario(reader.ledger)
            base = check_base(base, reader.ledger.factor_names)
        X, weights, _ = other_scenarios(reader.ledger, scenarios, scenario_weight)
        loss = reader.capital(reader.answer(Aim("", reader.measure, X, base), weights, confidence))
        reader.warn_of_gap(loss.value)
        return loss

    def distribution(
        self,
        levels: Data = None,
        *,
        scenarios: Data = None,
        scenario_weight: Data = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> pd.DataFrame:
        """Return the percentiles of the loss, from the best outcomes to the worst.

        Parameters
        ----------
        levels : array-like of float, default=None
            The probabilities that the loss is not exceeded. If None, they run from 0.1% to 99.9%.
        scenarios, scenario_weight, n_jobs, verbose
            As in :meth:`estimate`.

        Returns
        -------
        DataFrame
            One row per level, with the firm's ``value``, its ``loss`` from the base value, and the
            ``std_error`` of that loss. A gain is a negative loss.
        """
        return tables.distribution(
            self._engine, levels, scenarios, scenario_weight, Work(n_jobs, verbose)
        )

    def allocate(
        self,
        measure: RiskMeasure | None = None,
        *,
        modules: Mapping[str, Collection[str]] | None = None,
    ) -> pd.DataFrame:
        """Split :meth:`capital` among the lines of business, or among risk modules.

        Parameters
        ----------
        measure : RiskMeasure, default=None
            A value at risk or an expected shortfall. If None, the study's own measure is used.
        modules : mapping of str to list of str, default=None
            The factors of each risk module. Any that are left out get a row named ``"other"``. If
            None, the capital is split by line or, in a study without lines, by the covered modules.

        Returns
        -------
        DataFrame
            One row per line or module. ``contribution`` is its mean part of the loss in the
            scenarios that decide the figure, and the contributions add up to the capital.
            ``standalone`` is the capital that a line would need on its own, or the firm's capital
            from the proxy's base value if only a module's factors moved. ``std_error`` and
            ``standalone_std_error`` allow for the proxies' errors and the sampling of scenarios.
            ``diversification`` is the standalone capital less the contribution. For lines, it is
            measured on their plain sum, and ``total_effect`` is what ``total`` then adds to each
            contribution. The errors of these two are upper estimates.
        """
        return allocation.allocate(self._engine, measure, modules)

    def stress_test(self, stresses: Mapping[Any, Stress] | None = None) -> pd.DataFrame:
        """Return the base value, the capital and the solvency ratio after each stress.

        Parameters
        ----------
        stresses : mapping of names to callables, default=None
            Each function takes a data frame of scenarios and returns it after the stress, as
            ``lambda X: X.assign(equity=0.75 * X.equity)`` does. It is applied to the base scenario
            and to the real-world ones. If None, the stresses of :meth:`cover` are used.

        Returns
        -------
        DataFrame
            One row per stress, with ``base_value``, ``capital``, and their ``ratio``, which is NaN
            unless the capital is positive. Each has a standard error, as in ``ratio_std_error``.
        """
        return tables.stress_test(self._engine, stresses)

    def reverse_stress(self, loss: float | None = None) -> pd.Series:
        """Return the likeliest scenario in which the firm suffers a given loss.

        Parameters
        ----------
        loss : float, default=None
            The loss from the base value. If None, it is the :meth:`capital`.

        Returns
        -------
        Series
            The value of each factor. Its ``attrs`` hold the proxy's ``"loss"`` in that scenario,
            and the ``"std_error"`` of the proxy there.
        """
        return reverse_stress(self._engine, loss)

    def bridge(
        self,
        totals: Mapping[Any, Callable[[pd.DataFrame], Data]],
        measure: RiskMeasure | None = None,
    ) -> pd.DataFrame:
        """Return the capital under other rules for the total, on the way to the study's own.

        Parameters
        ----------
        totals : mapping of names to callables
            Functions like ``total``, in order, such as the plain sum of the lines and then their
            sum after ring-fencing. Each is applied to the base values too.
        measure : RiskMeasure, default=None
            A value at risk or an expected shortfall. If None, the study's own measure is used.

        Returns
        -------
        DataFrame
            One row per function, and a last row ``"net"`` for the study's own total. ``step`` is
            the change in ``capital`` from the row before, and is zero in the first. Their errors
            are ``step_std_error`` and ``std_error``.
        """
        return bridge(self._engine, totals, measure)

    def change(
        self, *, market: Stress | None = None, previous: "StudyFindings | None" = None
    ) -> pd.DataFrame:
        """Explain the change in capital, base value and solvency ratio since an earlier study.

        Parameters
        ----------
        market : callable, default=None
            The quarter's market move, as a stress of the previous scenarios and base scenario. Its
            effect gets a row ``market``, and ``scenarios`` then holds only the recalibration.
        previous : RiskStudy, default=None
            Any study of the same factors. If None, it is the one that this was rolled forward from.

        Returns
        -------
        DataFrame
            The row ``previous`` is the earlier study's position. ``scenarios`` is the effect of the
            new real-world scenarios and base scenario on the old portfolio, and ``model`` is the
            effect of the new portfolio. A new measure gets a row ``measure``. The rows add up to
            the last one, ``current``. The columns are ``capital`` with its ``std_error``, and
            ``base_value`` and ``ratio`` with theirs, as in :meth:`stress_test`.
        """
        return change(self._engine, market, _engine_of(previous))

    def report(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write one file with :meth:`capital`, the covered figures, and their checks.

        Parameters
        ----------
        path : str or path
            The HTML file to write or, if it ends in ``.xlsx``, a workbook of the same tables.
        **options
            Any of ``title``, ``unit``, ``as_of``, ``validation``, ``base``, ``base_value``,
            ``groups`` and ``tolerance``, as in :func:`~sklearn_lsmc.reporting.write_report`. The
            report uses the study's own validation and base, unless these options replace them. It
            also takes the ``totals`` of :meth:`bridge`, and the ``market`` and ``previous`` of
            :meth:`change`.
        """
        options["previous"] = _engine_of(options.get("previous"))
        draw = partial(StudyDisplay.from_study, self)
        render(path, study_request(self._engine, lambda ax: draw(ax=ax), options))


def _engine_of(previous: StudyFindings | None) -> Engine | None:
    if not isinstance(previous, StudyFindings | None):
        raise ValueError(
            f"previous must be a RiskStudy, such as RiskStudy.load gives; got {previous!r}."
        )
    return None if previous is None else previous._engine  # noqa: SLF001
