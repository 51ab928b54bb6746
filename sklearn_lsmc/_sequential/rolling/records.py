"""What a study that was rolled forward keeps of the origin and of the previous quarter."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._uncertainty.drawn import Drawn
from ..._utils.parallel import integer_seed
from ..._utils.typing import Array
from ..._utils.warnings import inner_step
from ...measures import RiskMeasure, ThresholdMeasure
from ...regressors import BayesianLSMCRegressor
from ...regressors._rolled import RolledProxy
from ..errors import StudySource
from ..firm import Firm
from ..fit import Fit
from ..ledger import Ledger
from ..portfolio import Portfolio, as_lines
from ..prior import OldRuns
from ..tables import Table


@dataclass(frozen=True, eq=False, kw_only=True)
class Origin:
    """The last full study."""

    runs: OldRuns
    #: The id of each run's scenario in the origin, if there are ids.
    ids: Array | None
    #: The proxies of the total and of each line.
    proxies: tuple[Any, ...]
    #: The lowest and the highest value of each factor among its scenarios, as two rows.
    bounds: Array
    #: The factors of the scenarios that its model could not value.
    failed: Array
    #: Its figure minus the figure of its proxy alone. The two differ because each scenario's own
    #: valuations correct the proxy.
    offset: float
    #: The standard error of its figure before widening, the widening factor, and the error that its
    #: runs had in common.
    error: float
    widening: float
    shared_error: float
    #: The factor by which denoising raised its effective number of paths.
    gain: float
    is_exact: bool
    #: The seed of the posterior draws in every later quarter. Sharing it pairs the quarters' draws,
    #: so that their common error cancels in a difference.
    entropy: int

    def source(self, ledger: Ledger, proxy: RolledProxy | None = None) -> StudySource:
        """Return the draws of a proxy that inherits the origin's error, or of the origin's own."""
        if proxy is None:
            proxy = rolled_proxy(ledger, self, 1.0, None, True, self.runs.X[:0])
        seed = integer_seed(self.entropy)
        source = StudySource(proxy=proxy, seed=seed, fit=id(proxy), names=ledger.names)
        return replace(
            source.tested_by(self.runs.X, self.runs.n_inner, self.runs.round),
            shared_error=proxy.slope * self.shared_error,
            offset=0.0
            if isinstance(ledger.measure, ThresholdMeasure)
            else proxy.slope * self.offset,
            least_widening=self.widening,  # Repeats cannot test the error of the old proxy.
        )

    def portfolio(self, fit: Fit, updates: list["Update"] | None = None) -> Portfolio:
        """Return the origin's portfolio or, given its ``updates``, that of a later quarter.

        It has the firm of ``fit``, and its draws are paired with those of that fit.
        """
        ledger, sources = fit.ledger, []
        for j in range(len(self.proxies) if ledger.needs_lines else 1):
            own = self.of_column(j)
            proxy = updates and rolled_proxy(ledger, own, *updates[j], self.runs.X)
            sources.append(own.source(ledger, proxy or None))
        parts = as_lines(sources[1:], 0, fit.correlation) if ledger.needs_lines else sources
        return Portfolio(ledger.firm, parts, sources[0].offset)

    def of_column(self, column: int) -> "Origin":
        """Return a copy in which a line, counted from one, takes the place of the total."""
        runs = replace(self.runs, values=self.runs.values[:, column : column + 1])
        offset = 0.0 if column else self.offset
        return replace(self, runs=runs, proxies=self.proxies[column : column + 1], offset=offset)


@dataclass(frozen=True, eq=False)
class PreviousBases(Table):
    """The previous quarter's base values, with one row for the total and then one per line."""

    value: Array
    #: The old portfolio's change from the old base scenario to the new one, and the standard error
    #: of ``value + move``.
    move: Array
    std_error: Array
    #: The old proxy's value in the new base scenario, and the part of its error that the origin's
    #: proxy does not share.
    predicted: Array
    own_error: Array
    #: Whether ``value`` came from the proxy alone, and whether it can be brought up to date.
    is_predicted: Array
    can_be_carried: Array


class Update(NamedTuple):
    """How a quarter's proxy differs from the origin's, as in ``RolledProxy``."""

    slope: float
    difference: Any
    inherits_error: bool


class Markets(NamedTuple):
    """A quarter's real-world scenarios, their weights, and its base scenario."""

    scenarios: Array
    weights: Array | None
    base: Array

    def capital(self, portfolio: Portfolio, measure: RiskMeasure) -> tuple[Drawn, Array]:
        """Return a portfolio's loss from its own base value to its figure, and its values."""
        figure = portfolio.figure_in(self.scenarios, measure, self.weights)
        return (figure.drawn - portfolio.values_at(self.base)[0]) * measure.sign, figure.values


@dataclass(frozen=True, eq=False)
class Quarter:
    """What it takes to value the previous quarter's portfolio after a market move."""

    markets: Markets
    #: The update of each of the origin's proxies, or none if that quarter is the origin.
    updates: list[Update]
    firm: Firm | None
    widening: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Previous:
    """The previous quarter's results, and its portfolio's values in this quarter's scenarios."""

    #: The capital that the previous study reported, and the effect on it of the new scenarios and
    #: base. Each is a value and its standard error.
    capital: tuple[float, float]
    scenario_effect: tuple[float, float]
    values: Array
    #: The part of the error of their figure that the origin's proxy does not share.
    own_error: float
    #: The multiple of the origin's error that the previous proxies of the total and lines carry.
    slopes: Array
    bases: PreviousBases
    #: The seed and the result of each of its runs, if that study was itself rolled forward.
    seeds: Array
    results: Array
    #: This is None if the base scenario was unknown, or if a file could not store the quarter.
    quarter: Quarter | None


def rolled_proxy(
    ledger: Ledger, origin: Origin, slope: float, difference: Any, inherits: bool, X: Array
) -> RolledProxy:
    """Return the origin's proxy times ``slope``, plus a difference that was fitted at ``X``."""
    regressor = BayesianLSMCRegressor() if ledger.estimator is None else ledger.estimator
    proxy = RolledProxy(origin.proxies[0], slope, regressor, inherits)
    known = np.vstack([origin.runs.X, X]) if inherits else X
    with inner_step():
        return proxy.with_difference(difference, ledger.named(known))
