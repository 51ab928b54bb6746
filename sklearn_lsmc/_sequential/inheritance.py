"""What a study that was rolled forward keeps from earlier quarters.

The last full study is called the *origin*. Every later quarter repeats some of the origin's runs,
and not those of the quarter before it. Errors therefore do not accumulate from one quarter to the
next, and the stored data does not grow.
"""

from dataclasses import dataclass, replace
from typing import Any

from .._utils.typing import Array
from .tables import Table


@dataclass(frozen=True, eq=False)
class OldRuns(Table):
    """The origin's runs. ``values`` has one column for the total, and then one per line."""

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


@dataclass(frozen=True, eq=False, kw_only=True)
class Previous:
    """The previous quarter's results, and its portfolio's values in this quarter's scenarios."""

    #: The capital that the previous study reported, and the effect of the new scenarios on it. Each
    #: is a value and its standard error.
    capital: tuple[float, float]
    scenario_effect: tuple[float, float]
    #: The value in each new scenario, and the figure of each posterior draw.
    values: Array
    figure_draws: Array
    #: One row for the total and one per line. The columns are the base value, its standard error,
    #: and a flag that is 0 if the value is only the proxy's prediction.
    base_values: Array
    #: One row for the total and one per line. Each holds the proxy's value in the base scenario,
    #: followed by its posterior draws.
    base_draws: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Inheritance:
    """The origin, the previous quarter, and whether the origin's runs are still worth repeating."""

    origin: Origin
    previous: Previous
    #: The id under which each of the origin's runs is requested, if there are ids.
    ids: Array | None
    is_outdated: bool = False

    def of_line(self, line: int) -> "Inheritance":
        """Return a copy in which the line at this position takes the place of the total."""
        origin, previous, own = self.origin, self.previous, slice(line + 1, line + 2)
        runs = replace(origin.runs, values=origin.runs.values[:, own])
        return replace(
            self,
            origin=replace(origin, runs=runs, proxies=origin.proxies[own], offset=0.0),
            previous=replace(
                previous, base_values=previous.base_values[own], base_draws=previous.base_draws[own]
            ),
        )
