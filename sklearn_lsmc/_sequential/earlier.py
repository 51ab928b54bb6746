"""What a study that was rolled forward keeps of earlier quarters.

The last full study is called the *origin*. Every later quarter repeats some of the origin's runs,
and not those of the quarter before it. Errors therefore do not accumulate from one quarter to the
next, and the stored data does not grow.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.metrics import pairwise_distances_argmin

from .._solvers.units import Units
from .._utils.typing import Array
from .firm import Firm
from .tables import Table


@dataclass(frozen=True, eq=False)
class OldRuns(Table):
    """Runs of an earlier study. ``values`` has one column for the total, and then one per line."""

    X: Array
    round: Array
    seed: Array
    n_inner: Array
    values: Array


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
    #: Whether its runs have seeds. The rows of a table of results cannot be asked for again.
    can_be_repeated: bool = True

    def is_near_failure(self, X: Array) -> Array:
        """Return whether each scenario is nearer to one of its failed runs than to any other."""
        if not len(self.failed) or not len(X):
            return np.zeros(len(X), bool)
        known = np.vstack([self.failed, self.runs.X])
        standard = Units.of(known).standard
        return pairwise_distances_argmin(standard(X), standard(known)) < len(self.failed)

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


@dataclass(frozen=True, eq=False)
class Markets:
    """A quarter's real-world scenarios, their weights, and its base scenario."""

    scenarios: Array
    weights: Array | None
    base: Array
    #: Scenarios with the same name here come from one sample, and so share its error row by row.
    sample: str = field(default="own", metadata={"is_stored": False})


@dataclass(frozen=True, eq=False)
class Quarter:
    """What it takes to value the previous quarter's portfolio after a market move."""

    markets: Markets
    #: How each proxy differs from the origin's, as the ``slope``, ``difference_`` and
    #: ``inherits_error`` of a ``RolledProxy``. There are none if that quarter is the origin.
    updates: tuple[Any, ...]
    firm: Firm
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
    #: The standard error of its base value, which files before format 6 do not hold.
    base_error: float | None = None
    #: The constant that its base value held besides, or None if its gap was not a constant.
    constant: float | None = None
    #: The seed and the result of each of its runs, if that study was itself rolled forward.
    seeds: Array
    results: Array
    #: This is None if the base scenario was unknown, or if a file could not store the quarter.
    quarter: Quarter | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Earlier:
    """The origin and the previous quarter."""

    origin: Origin
    previous: Previous
    #: The ids under which the origin's runs are requested, if there are ids.
    ids: Array | None
    #: Whether new runs have turned out to be better than repeats.
    is_outdated: bool = False

    def of_line(self, line: int) -> "Earlier":
        """Return a copy in which the line at this position takes the place of the total."""
        old, own = self.previous, np.array([line + 1])
        previous = replace(old, slopes=old.slopes[own], bases=old.bases.take(own))
        return replace(self, origin=self.origin.of_column(line + 1), previous=previous)
