"""What a study that was rolled forward keeps of the origin and of the previous quarter."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._utils.parallel import integer_seed
from ..._utils.typing import Array
from ..._utils.warnings import inner_step
from ...measures import ThresholdMeasure
from ...regressors import BayesianLSMCRegressor
from ...regressors._rolled import RolledProxy
from ..errors import StudySource
from ..ledger import Ledger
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


def rolled_proxy(
    ledger: Ledger, origin: Origin, slope: float, difference: Any, inherits: bool, X: Array
) -> RolledProxy:
    """Return the origin's proxy times ``slope``, plus a difference that was fitted at ``X``."""
    regressor = BayesianLSMCRegressor() if ledger.estimator is None else ledger.estimator
    proxy = RolledProxy(origin.proxies[0], slope, regressor, inherits)
    known = np.vstack([origin.runs.X, X]) if inherits else X
    with inner_step():
        return proxy.with_difference(difference, ledger.named(known))


def unshared_error(moves: Array, of_origin: Array, slope: float) -> float:
    """Return the spread that is left of some draws without their share of the origin's draws."""
    return float(np.std(moves - slope * of_origin, ddof=1))
