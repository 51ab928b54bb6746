"""What a study that was rolled forward keeps from earlier quarters.

Every quarter goes back to the last full study, its *origin*, and repeats some of its runs. Errors
therefore do not pile up from one quarter to the next, and neither does what has to be stored.
"""

from dataclasses import dataclass, replace
from typing import Any

from .._utils.typing import Array
from .tables import Table


@dataclass(frozen=True, eq=False)
class OldRuns(Table):
    """The origin's runs. ``values`` has a column for the total, and then one for each line."""

    X: Array
    round: Array
    seed: Array
    n_inner: Array
    values: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Origin:
    """The last full study."""

    runs: OldRuns
    #: Each run's id as the origin knew it, if there are ids.
    ids: Array | None
    #: The proxies of the total and of each line.
    proxies: tuple[Any, ...]
    #: The lowest and the highest value of each factor among its scenarios, as two rows.
    bounds: Array
    #: How far its figure lay from that of its proxy alone, as its own valuations corrected that.
    offset: float
    #: Its figure's error before widening, the factor on it, and the part that runs shared.
    error: float
    widening: float
    shared_error: float
    #: The factor by which denoising raised the worth of its paths.
    gain: float
    is_exact: bool
    #: Seeds the posterior draws of every later quarter, so that they can be compared one by one.
    entropy: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Previous:
    """The previous quarter, and its portfolio in this quarter's scenarios."""

    #: The capital as it was signed, and the effect of the new scenarios, with standard errors.
    capital: tuple[float, float]
    scenario_effect: tuple[float, float]
    #: The value in each new scenario, and the figure of each posterior draw.
    values: Array
    figure_draws: Array
    #: For the total and each line: the base value, its standard error, and 1 if it was given or
    #: came from runs.
    base_values: Array
    #: For the total and each line: the proxy's value in the base scenario, and then its draws.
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
        """Return the same with the values of the line at this position in place of the total's."""
        origin, previous, own = self.origin, self.previous, slice(line + 1, line + 2)
        runs = replace(origin.runs, values=origin.runs.values[:, own])
        return replace(
            self,
            origin=replace(origin, runs=runs, proxies=origin.proxies[own], offset=0.0),
            previous=replace(
                previous, base_values=previous.base_values[own], base_draws=previous.base_draws[own]
            ),
        )
