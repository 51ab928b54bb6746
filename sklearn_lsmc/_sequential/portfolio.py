"""The firm's value in any scenarios, with draws of its error."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._uncertainty.drawn import Drawn
from .._uncertainty.expressions import Applied, Expression, Predicted
from .._uncertainty.figures import Figure, figure_of
from .._uncertainty.sources import Work
from .._utils.parallel import single_thread
from .._utils.typing import Array
from .._validation.frames import as_table
from ..measures import RiskMeasure
from .errors import StudySource
from .firm import Firm


@dataclass(frozen=True, eq=False)
class Portfolio:
    """The sources of the simulated values, and the firm whose total they enter, if there is one.

    There is a source for each line if the firm needs them, and otherwise one for their sum.
    """

    firm: Firm | None
    sources: Sequence[StudySource]
    #: An amount to add to the values of real-world scenarios, which a prior may supply.
    offset: float = 0.0

    def at(self, X: Array, predicted: Sequence[Array] = (), work: Work = Work()) -> Expression:
        """Return the values without the offset. Pass the proxies' predictions if they are known."""
        table = as_table(X, self.sources[0].names)
        simulated: list[Expression] = [
            Predicted(source, table, source.corrected(table, predicted[j]))
            if predicted
            else Predicted.of(source, table, work)
            for j, source in enumerate(self.sources)
        ]
        return simulated[0] if self.firm is None else self.firm.total_of(simulated, X)

    def values_in(
        self, scenarios: Array, predicted: Sequence[Array] = (), work: Work = Work()
    ) -> Expression:
        """Return the values in real-world scenarios."""
        values = self.at(scenarios, predicted, work)
        if not self.offset:
            return values
        return Applied.of(operator.add, values, np.broadcast_to(self.offset, len(scenarios)))

    @single_thread()
    def values_at(self, *scenarios: Array) -> list[Drawn]:
        """Return the value in each of a few single scenarios."""
        return Drawn.of(self.at(np.array(scenarios)))

    @single_thread()
    def figure_in(self, scenarios: Array, measure: RiskMeasure, weights: Array | None) -> Figure:
        """Return a figure of the values in real-world scenarios."""
        return figure_of(self.values_in(scenarios), measure, weights)


def as_lines(sources: Sequence[StudySource], fit: int, correlation: Array) -> list[StudySource]:
    """Return the lines' sources as columns of one fit, in which their sum is the first column."""
    return [
        replace(source, fit=fit, column=j, correlation=correlation)
        for j, source in enumerate(sources, 1)
    ]
