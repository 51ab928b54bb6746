"""The estimated value of every scenario, given the valuations in a ledger."""

import operator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._uncertainty.expressions import Applied, Expression, Predicted
from .._uncertainty.figures import Figure, figure_of
from .._uncertainty.near import relevance
from .._utils.parallel import single_thread
from .._utils.typing import Array
from .._validation.frames import as_table
from .._validation.learners import quiet_values
from ..measures import RiskMeasure
from .errors import StudySource, source_of
from .ledger import Ledger, Stream
from .lines import error_correlation, ledger_of_line
from .regression import fit_proxy, valuations

#: The band of scenarios that are relevant to the figure is this many standard errors wide. A
#: narrower band concentrates the runs, but relies more on the proxy.
_BAND = 1.2


class Fit:
    """A proxy, and the ledger whose valuations it was fitted to."""

    def __init__(self, ledger: Ledger, proxy: Any) -> None:
        self.ledger, self.proxy = ledger, proxy

    @classmethod
    def of(cls, ledger: Ledger, previous_proxy: Any = None) -> "Fit":
        """Fit a proxy to every valuation, with ``previous_proxy`` as a warm start."""
        seed = int(ledger.stream(Stream.FITS, ledger.n_valued).integers(2**31))
        with single_thread():
            if ledger.prior is not None:
                return cls(ledger, ledger.prior.fit_proxy(ledger, previous_proxy, seed))
            return cls(ledger, fit_proxy(ledger, valuations(ledger), previous_proxy, seed))

    @cached_property
    def source(self) -> StudySource:
        """The source of draws of the true values, before any widening."""
        seed = int(self.ledger.stream(Stream.DRAWS, self.ledger.n_valued).integers(2**31))
        with single_thread():
            return source_of(self.ledger, self.proxy, seed)

    @cached_property
    def figure(self) -> Figure:
        """The figure of the ledger's own measure, with every scenario's value and error."""
        return self.figure_of(self.ledger.measure)

    def figure_of(self, measure: RiskMeasure) -> Figure:
        """Return the figure of any measure in the ledger's scenarios."""
        with single_thread():
            values = values_in(self.source, self.ledger.scenarios)
            return figure_of(values, measure, self.ledger.weights)

    def relevance(self, widening: float = 1.0, band: float = _BAND) -> Array:
        """Return how much each real-world scenario matters to the figure, from zero to one."""
        errors = band * widening * self.figure.errors
        return relevance(self.ledger.measure, self.figure.values, errors, self.ledger.weights)

    def relevance_at(self, X: Array) -> Array:
        """Return the relevance of other scenarios, from those with a similar predicted value."""
        order, predicted = (
            np.argsort(self.figure.values),
            quiet_values(self.proxy, self.ledger.named(X)),
        )
        return np.interp(predicted, self.figure.values[order], self.relevance()[order])

    @cached_property
    def lines(self) -> list["Fit"]:
        """The fit to each line of business, made on first use because the rounds need none."""
        return fit_lines(self.ledger)

    def source_of_line(self, line: int) -> StudySource:
        """Return a line's source, whose errors are correlated with the total's and other lines'."""
        own = self.lines[line].source
        return replace(own, fit=self.source.fit, column=line + 1, correlation=self._correlation)

    @cached_property
    def _correlation(self) -> Array:
        return error_correlation(self.ledger, [fit.proxy for fit in (self, *self.lines)])


def fit_lines(ledger: Ledger) -> list[Fit]:
    """Fit a proxy to each line of business."""
    return [Fit.of(ledger_of_line(ledger, j)) for j in range(len(ledger.lines))]


def values_in(source: StudySource, scenarios: Array, *, tested: bool = False) -> Expression:
    """Return a source's values in real-world scenarios."""
    values = Predicted.of(source, as_table(scenarios, source.names), tested=tested)
    if not source.offset:
        return values
    return Applied.of(operator.add, values, np.full(len(scenarios), source.offset))


def value_at(source: StudySource, scenario: Array) -> Array:
    """Return a source's value in one scenario, followed by its draws there."""
    X = as_table(scenario[None], source.names)
    with single_thread():
        return np.append(source.values(X), source.draws(X, source.n_draws, source.seed))
