"""The estimated value of every scenario, given the valuations in a ledger.

Each line of business is read as a study of its own, with the runs that were chosen for the total.
Only this module does so.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._uncertainty.drawn import Drawn
from .._uncertainty.expressions import Expression, std_errors
from .._uncertainty.figures import FEW_DRAWS, Figure, figure_of
from .._uncertainty.near import relevance, representatives
from .._utils.correlation import correlation_of, error_correlation
from .._utils.parallel import single_thread
from .._utils.typing import Array
from .._validation.learners import output_proxies, quiet_values
from ..regressors._base import ProxyRegressor
from .earlier import Origin
from .errors import StudySource, inherited_source, source_of
from .firm import Firm
from .ledger import Ledger, Stream
from .portfolio import FirmProxy, Portfolio, as_lines
from .regression import added_paths, fit_proxy, fit_rolled, fitting_rows, rolled_proxy
from .tables import OutputTable

#: The band of scenarios that are relevant to the figure is this many standard errors wide. A
#: narrower band concentrates the runs, but relies more on the proxy.
BAND = 1.2
#: To plan a round, this many scenarios on either side of the figure get errors of their own. Those
#: further away are rarely chosen, so a sample of them is enough.
_DRAWN_FOR_PLANNING = 8_192


class Fit:
    """The proxy of the simulated values, and the ledger whose valuations it was fitted to.

    If the firm's total needs each line, there are also ``line_proxies``. They are the outputs of
    ``proxy`` wherever the lines can be fitted together, and its value is then their sum.
    """

    def __init__(self, ledger: Ledger, proxy: Any, line_proxies: Sequence[Any] = ()) -> None:
        self.ledger, self.proxy = ledger, proxy
        self.line_proxies = tuple(line_proxies) or tuple(output_proxies(proxy).values())

    @classmethod
    def of(cls, ledger: Ledger, earlier: Any = None, earlier_lines: Sequence[Any] = ()) -> "Fit":
        """Fit every valuation, with any earlier proxies as warm starts."""
        seed = int(ledger.stream(Stream.FITS, ledger.n_valued).integers(2**31))
        if _fits_lines_together(ledger):
            each = [fitting_rows(_ledger_of_line(ledger, j)) for j in range(len(ledger.lines))]
            rows = each[0]._replace(y=np.column_stack([own.y for own in each]))
            with single_thread():
                return cls(ledger, fit_proxy(ledger, rows, earlier, seed))
        lines = fit_lines(ledger, earlier_lines) if ledger.firm.needs_lines else []
        with single_thread():
            if ledger.earlier:
                proxy = fit_rolled(ledger, ledger.earlier.origin, earlier, seed)
            else:
                proxy = fit_proxy(ledger, fitting_rows(ledger), earlier, seed)
        return cls(ledger, proxy, [line.proxy for line in lines])

    @cached_property
    def lines(self) -> list["Fit"]:
        """The fit to each line of business. Unless the rounds need it, it is made on first use."""
        known = [Fit(_ledger_of_line(self.ledger, j), e) for j, e in enumerate(self.line_proxies)]
        return known or fit_lines(self.ledger)

    @property
    def parts(self) -> list["Fit"]:
        """The fits on which the firm's value rests: those of the lines, or this one."""
        return self.lines if self.ledger.firm.needs_lines else [self]

    @cached_property
    def correlation(self) -> Array:
        """The correlation of the errors of this proxy and of each line's."""
        ledger, runs = self.ledger, self.ledger.runs.fitted().preferring_denoised()
        added = ledger.added.take(~np.isnan(ledger.added.lines[:, 0]))
        X = ledger.named(np.vstack([added.X, ledger.factors(runs)]))
        values = np.vstack([np.column_stack([each.value, each.lines]) for each in (added, runs)])
        residuals = values.T - [quiet_values(fit.proxy, X) for fit in (self, *self.lines)]
        paths = np.append(added.n_inner, runs.effective_paths)
        return error_correlation(correlation_of((residuals * paths) @ residuals.T))

    @cached_property
    @single_thread()
    def predicted(self) -> Array:
        """The proxy's own predictions in the real-world scenarios."""
        if output_proxies(self.proxy) and self.proxy.total_ is None:
            return np.sum([line.predicted for line in self.lines], axis=0)
        return quiet_values(self.proxy, self.ledger.named(self.ledger.scenarios))

    @cached_property
    @single_thread()
    def source(self) -> StudySource:
        """The source of draws of the simulated values, before any widening."""
        seed = int(self.ledger.stream(Stream.DRAWS, self.ledger.n_valued).integers(2**31))
        return source_of(self.ledger, self.proxy, self.predicted, seed)

    @cached_property
    def line_sources(self) -> list[StudySource]:
        """The lines' sources, whose errors are correlated with each other and with their sum's."""
        return as_lines([line.source for line in self.lines], self.source.fit, self.correlation)

    @cached_property
    def portfolio(self) -> Portfolio:
        """The firm's value in any scenarios."""
        sources = self.line_sources if self.ledger.firm.needs_lines else [self.source]
        return Portfolio(self.ledger.firm, sources, self.source.offset)

    @cached_property
    def at_base(self) -> Drawn:
        """The simulated value in the base scenario."""
        return Portfolio(Firm(), [self.source]).values_at(self.ledger.base_scenario)[0]

    @cached_property
    def values(self) -> Expression:
        """The firm's values in the real-world scenarios."""
        return self.portfolio.values_in(self.ledger.scenarios, [e.predicted for e in self.parts])

    @cached_property
    @single_thread()
    def figure(self) -> Figure:
        """The figure of the ledger's own measure."""
        return figure_of(self.values, self.ledger.measure, self.ledger.weights)

    @cached_property
    @single_thread()
    def errors(self) -> Array:
        """The standard error of the firm's value in every real-world scenario."""
        ledger, figure = self.ledger, self.figure
        rows, _ = representatives(ledger.measure, self.values, ledger.weights, _DRAWN_FOR_PLANNING)
        rows = np.setdiff1d(rows, figure.rows)
        drawn = np.append(std_errors(self.values, FEW_DRAWS, rows), figure.errors)
        rows = np.append(rows, figure.rows)
        order = np.argsort(figure.values[rows])
        errors = np.interp(figure.values, figure.values[rows[order]], drawn[order])
        errors[rows] = drawn
        return errors

    def relevance_at(self, X: Array) -> Array:
        """Return the relevance of any scenarios, from real-world ones with a similar value."""
        figure = self.figure
        values = figure.values[figure.rows]
        own = relevance(self.ledger.measure, values, BAND * figure.errors, figure.masses)
        return np.interp(self.predict(X), np.sort(values), own[np.argsort(values)])

    @cached_property
    def firm_proxy(self) -> Any:
        """A proxy of the firm's total, which is ``proxy`` itself if the model values all of it."""
        ledger = self.ledger
        if not ledger.firm.functions and not output_proxies(self.proxy):
            return self.proxy
        correlation = self.correlation if ledger.firm.needs_lines and ledger.n_valued else None
        return FirmProxy(ledger.firm, ledger.names, [e.proxy for e in self.parts], correlation)

    def predict(self, X: Array) -> Array:
        """Return the firm's value by the proxies alone."""
        return quiet_values(self.firm_proxy, self.ledger.named(X))

    def predict_parts(self, X: Array) -> Array:
        """Return the prediction of each of the ``parts``, as a column."""
        return np.column_stack([quiet_values(e.proxy, self.ledger.named(X)) for e in self.parts])

    def results_of_parts(self, valued: OutputTable) -> Array:
        """Return the model's result for each of the ``parts``, as a column."""
        return valued.lines if self.ledger.firm.needs_lines else valued.value[:, None]

    def totals(self, X: Array, results: Array) -> Array:
        """Return the firm's values that noisy results for the ``parts`` imply, without a bias."""
        firm, noise = self.ledger.firm, 0.0 if self.ledger.is_exact else math.inf
        if firm.total is None:
            return firm.value(np.column_stack([results, firm.known_values(X)]))
        return firm.implied_totals(X, self.predict_parts(X), results, noise)[0]

    def portfolio_of_origin(self, origin: Origin, updates: Sequence[Any] = ()) -> Portfolio:
        """Return the origin's portfolio or, given its ``updates``, that of a later quarter.

        It has the firm of this fit, and its draws are paired with this fit's.
        """
        ledger, sources = self.ledger, []
        for j in range(1 + len(ledger.lines) * ledger.firm.needs_lines):
            own = origin.of_column(j)
            update = updates[j] if updates else (1.0, None, True)
            proxy = rolled_proxy(ledger, own, update, own.runs.X if updates else own.runs.X[:0])
            sources.append(inherited_source(ledger, own, proxy))
        parts = as_lines(sources[1:], 0, self.correlation) if sources[1:] else sources
        return Portfolio(ledger.firm, parts, sources[0].offset)


def _fits_lines_together(ledger: Ledger) -> bool:
    """Return whether the lines are the outputs of one regressor, which then gives their sum too.

    A rolled line has a slope of its own, and the rounds of other studies need only a fit to the
    sum.
    """
    takes_outputs = ledger.estimator is None or isinstance(ledger.estimator, ProxyRegressor)
    has_lines = len(ledger.lines) > 1 and not np.isnan(ledger.added.lines).any()
    are_needed = ledger.firm.needs_lines or ledger.is_of_table
    return takes_outputs and has_lines and are_needed and not ledger.earlier


def fit_lines(ledger: Ledger, earlier: Sequence[Any] = ()) -> list[Fit]:
    """Fit a proxy to each line of business, with any ``earlier`` proxies as warm starts."""
    starts = earlier or [None] * len(ledger.lines)
    return [Fit.of(_ledger_of_line(ledger, j), start) for j, start in enumerate(starts)]


def _ledger_of_line(ledger: Ledger, line: int) -> Ledger:
    """Return a ledger in which the line at this position takes the place of the total."""

    def of_line(outputs: dict[str, Array]) -> dict[str, Array]:
        # The model's standard error is for the total. It applies to a line only if it is zero.
        errors = np.where(outputs["std_error"] == 0, 0.0, np.nan)
        lines = outputs["lines"]
        return outputs | {"value": lines[:, line], "std_error": errors, "lines": lines[:, :0]}

    runs = ledger.runs
    outputs = of_line(ledger.added.outputs) | {"std_error": np.full(len(ledger.added), np.nan)}
    added = replace(ledger.added, n_inner=added_paths(ledger), outputs=outputs)
    return replace(
        ledger,
        runs=replace(runs, outputs=of_line(runs.outputs), denoised=of_line(runs.denoised)),
        added=added.take(~np.isnan(added.value)),
        base_value=ledger.given_base_value(line),
        firm=Firm(),
        line_base_values=None,
        is_of_line=True,
        earlier=ledger.earlier and ledger.earlier.of_line(line),
    )
