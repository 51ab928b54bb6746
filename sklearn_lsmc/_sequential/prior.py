"""What the engine knows of an earlier quarter: a prior, and a list of runs worth repeating."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

from .._utils.typing import Array
from .tables import Runs, Table


@dataclass(frozen=True, eq=False)
class OldRuns(Table):
    """Runs of an earlier study. ``values`` has one column for the total, and then one per line."""

    X: Array
    round: Array
    seed: Array
    n_inner: Array
    values: Array


class Prior(ABC):
    """An earlier quarter, which the package ``rolling`` implements.

    The methods take the ``ledger`` that holds this prior, or a ``fit`` to that ledger.
    """

    #: The runs that can be repeated, and the ids under which they are requested, if there are ids.
    runs: OldRuns
    ids: Array | None
    #: The old proxies of the total and of each line.
    proxies: tuple[Any, ...]
    #: Whether new runs have turned out to be better than repeats.
    is_outdated: bool

    @abstractmethod
    def plan(self, ledger: Any, fit: Any, number: int) -> Runs:
        """Return the runs of a round, or none if it should be planned as in any other study."""

    @abstractmethod
    def fit_proxy(self, ledger: Any, earlier: Any, seed: int) -> Any:
        """Return a proxy that builds on the old one, with ``earlier`` as a warm start."""

    @abstractmethod
    def with_old_errors(self, ledger: Any, source: Any) -> Any:
        """Add to a source of draws the errors that its proxy inherits."""

    @abstractmethod
    def repeated_values(self, ledger: Any, number: int) -> tuple[Array, Array]:
        """Return the factors of a round's repeats, and their values without the old noise."""

    @abstractmethod
    def reviewed(self, fit: Any) -> Self:
        """Return the prior, marked as outdated if new runs would now do better than repeats."""

    @abstractmethod
    def carried_base_value(self, fit: Any) -> tuple[float, float] | None:
        """Return the old base value brought up to date and its error, if that is possible."""

    @abstractmethod
    def unvalued_share(self, ledger: Any, in_tail: Array) -> float:
        """Return the share of the tail where the old runs failed, until new ones replace them."""

    @abstractmethod
    def of_line(self, line: int) -> Self:
        """Return a copy in which the line at this position takes the place of the total."""
