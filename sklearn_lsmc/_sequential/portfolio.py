"""The firm's value in any scenarios, with draws of its error, and as a proxy for users."""

import operator
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._uncertainty.drawn import Drawn
from .._uncertainty.expressions import Applied, Expression, Predicted, joint_draws
from .._uncertainty.figures import Figure, figure_of
from .._uncertainty.sources import Source, Work
from .._utils.parallel import integer_seed, single_thread
from .._utils.typing import Array, Data, Seed
from .._validation.data import check_factors
from .._validation.frames import as_table
from .._validation.learners import predicted_values, quiet_values
from ..measures import RiskMeasure
from .errors import StudySource
from .firm import Firm

#: These attributes describe the fitting scenarios, which all the lines have in common.
_SHARED = "feature_names_in_", "n_features_in_", "data_min_", "data_max_", "region_"


@dataclass(frozen=True, eq=False)
class Portfolio:
    """The sources of the simulated values, and the firm whose total they enter.

    There is a source for each line if the firm needs them, and otherwise one for their sum.
    """

    firm: Firm
    sources: Sequence[StudySource]
    #: An amount to add to the values of real-world scenarios, which the origin may supply.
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
        return self.firm.total_of(simulated, X)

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


def as_lines(
    sources: Sequence[StudySource], fit: Hashable, correlation: Array
) -> list[StudySource]:
    """Return the lines' sources as columns of one fit, in which their sum is the first column."""
    return [
        replace(source, fit=fit, column=j, correlation=correlation)
        for j, source in enumerate(sources, 1)
    ]


class FirmProxy:
    """A study's ``known`` and ``total``, applied to the proxies of its simulated lines.

    It holds the user's own functions, so it cannot be refitted, saved or exported.
    """

    def __init__(
        self, firm: Firm, names: list[str] | None, proxies: Sequence[Any], correlation: Array | None
    ) -> None:
        self._firm, self._names = firm, names
        self._proxies, self._correlation = proxies, correlation
        vars(self).update({k: getattr(proxies[0], k) for k in _SHARED if hasattr(proxies[0], k)})

    def __repr__(self) -> str:
        return f"The total of {', '.join(self._firm.lines)}, fitted by {self._proxies[0]!r}"

    def predict(self, X: Data) -> Array:
        """Return the firm's value in each scenario."""
        factors = check_factors(X, self._names)
        table, (first, *others) = as_table(factors, self._names), self._proxies
        # One warning about extrapolation is enough.
        simulated = [predicted_values(first, table), *(quiet_values(e, table) for e in others)]
        return self._firm.value(np.column_stack([*simulated, self._firm.known_values(factors)]))

    def sample_y(self, X: Data, n_samples: int = 1, random_state: Seed = None) -> Array:
        """Draw the firm's value function from the posterior, with one column per draw."""
        factors = check_factors(X, self._names)
        table, seed = as_table(factors, self._names), integer_seed(random_state)
        shared: dict[str, Any] = {"fit": 0, "correlation": self._correlation, "n_draws": n_samples}
        lines: list[Expression] = [
            Predicted.of(Source(proxy=proxy, seed=seed, column=j, **shared), table)
            for j, proxy in enumerate(self._proxies, 1)
        ]
        return joint_draws([self._firm.total_of(lines, factors)], np.arange(len(factors)))[0].T
