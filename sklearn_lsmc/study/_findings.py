"""The part of a study's interface that reads its records and figures, and changes nothing."""

import os
from typing import Any

import pandas as pd

from .._estimate import Estimate
from .._sequential.engine import Engine
from .._utils.typing import Array
from ..diagnostics import ValidationReport
from ..measures import RiskMeasure
from . import _allocation, _figures, _rolling, _tables
from ._display import StudyDisplay
from ._report import write_study_report


class StudyFindings:
    """What can be read from a study. Its subclass sets the engine."""

    _engine: Engine

    @property
    def measure(self) -> RiskMeasure:
        """The figure that the paths are spent on."""
        return self._engine.ledger.measure

    @property
    def budget(self) -> int:
        """The most inner paths in all."""
        return self._engine.ledger.budget

    @property
    def scenario_weight(self) -> Array | None:
        """Each scenario's weight, in the order of the scenarios; None if they are equal."""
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
        """The paths charged to the budget so far. Validation runs and :meth:`add` are free."""
        return self._engine.ledger.spent

    @property
    def proxy_(self) -> Any:
        """The regressor, fitted to every valuation. It is best near the figure."""
        return _figures.current_fit(self._engine).proxy

    @property
    def line_proxies_(self) -> dict[str, Any]:
        """Each line's regressor by the line's name. They are fitted when first needed."""
        return {name: fit.proxy for name, fit in _allocation.line_fits(self._engine).items()}

    @property
    def values_(self) -> Array:
        """Each scenario's value: the proxy's, corrected by the scenario's own valuations."""
        return _figures.current_fit(self._engine).posterior().values.copy()

    @property
    def history_(self) -> pd.DataFrame:
        """One row per finished round.

        ``runs`` and ``paths`` are the round's own. ``figure`` and ``std_error``, from the proxy
        alone, are as they stood after it. Two checks are in standard errors, not in money:
        ``bias`` is the mean of its results less their earlier predictions near the figure, and
        ``surprise`` how far it moved those predictions. ``std_error`` includes the factor
        ``widening``, which is above one if the checks were worse than chance explains, or before
        there are any. If the study has denoised its runs, ``noise_reduction`` is the factor by
        which the variance of their noise fell.
        """
        return _tables.history(self._engine)

    @property
    def runs_(self) -> pd.DataFrame:
        """One row per run: its ``round``, the position of its ``scenario``, and its result.

        In a study with a base scenario or with validation runs, ``purpose`` is ``"fit"``,
        ``"base"`` or ``"validation"``. The base scenario has the position -1, and validation runs
        have the round 0. If the ids are themselves named ``scenario``, the positions are in the
        column ``position``. ``value`` is as the model gave it, and any column ``denoised`` is the
        value that the fit uses. Any lines have a column each.

        A study that was rolled forward has runs whose purpose is ``"repeat"``, with the position
        -1. ``previous`` is their value in the last full study, and ``predicted`` is each run's
        value by the proxy of the last finished round.
        """
        return _tables.runs(self._engine)

    @property
    def base_value_(self) -> Estimate:
        """The value from which :meth:`capital` is measured, with its error."""
        return _figures.base_estimate(self._engine)

    @property
    def validation_(self) -> ValidationReport:
        """The proxy's errors in the scenarios of :meth:`ask_validation` that have their results."""
        return _figures.validation(self._engine)

    def estimate(self, measure: RiskMeasure | None = None, *, confidence: float = 0.95) -> Estimate:
        """Return the figure, from every valuation so far.

        Parameters
        ----------
        measure : RiskMeasure, default=None
            Another figure than the study's own. Its interval is wider, as the paths went elsewhere.
        confidence : float, default=0.95
            The level of the interval.

        Returns
        -------
        Estimate
            Its ``sources`` are ``"proxy"``, which includes the noise of the inner paths, and
            ``"scenarios"``.
        """
        return _figures.estimate(self._engine, measure, confidence)

    def capital(self, measure: RiskMeasure | None = None, *, confidence: float = 0.95) -> Estimate:
        """Return the loss from the base value to the figure. It is normally positive.

        The base value is ``base_value`` if the study was given one, otherwise the value in the
        scenario ``base``, and otherwise the proxy's value in the mean scenario.

        Parameters
        ----------
        measure : RiskMeasure, default=None
            Another value at risk or expected shortfall than the study's own.
        confidence : float, default=0.95
            The level of the interval.

        Returns
        -------
        Estimate
            As from :meth:`estimate`. The source ``"proxy"`` includes the base value's error.
        """
        return _figures.capital(self._engine, measure, confidence)

    def allocate(self, measure: RiskMeasure | None = None) -> pd.DataFrame:
        """Split :meth:`capital` among the lines of business.

        Parameters
        ----------
        measure : RiskMeasure, default=None
            Another value at risk or expected shortfall than the study's own.

        Returns
        -------
        DataFrame
            One row per line. Its ``contribution`` is its mean loss in the scenarios that decide the
            figure, and these add up to the capital. ``standalone`` is the capital that the line
            would need on its own. ``std_error`` and ``standalone_std_error`` are their standard
            errors, which cover the proxies and the scenarios.
        """
        return _allocation.allocate(self._engine, measure)

    def change(self) -> pd.DataFrame:
        """Explain why the capital of a study that was rolled forward differs from the last one.

        Returns
        -------
        DataFrame
            The columns are ``capital`` and ``std_error``. The row ``previous`` is the capital of
            the study that this one came from. ``scenarios`` is the effect of the new real-world
            scenarios on the old portfolio, and ``model`` that of the new portfolio and base value.
            These three add up to ``current``.
        """
        return _rolling.change(self._engine)

    def report(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write one HTML file with :meth:`capital`, its checks and the study's rounds.

        Parameters
        ----------
        path : str or path
            The file.
        **options
            ``title``, ``unit``, ``as_of``, ``validation``, ``base``, ``base_value``, ``groups``
            and ``tolerance``, as in :func:`~sklearn_lsmc.reporting.write_report`. The study
            supplies its own validation runs and its own base, unless these options replace them.
        """
        write_study_report(
            self._engine, lambda ax: StudyDisplay.from_study(self, ax=ax), path, options
        )
