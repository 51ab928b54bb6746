"""The figures that a study aims at besides its own: other measures, stresses and risk modules."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Array
from ..measures import RiskMeasure, describe


class Aim(NamedTuple):
    """A capital figure: the loss from the value in ``base`` to the measure in ``scenarios``.

    ``scenarios`` is None for the real-world ones, and ``base`` is None for the study's own. A
    module's loss is measured from the proxy's value in ``base``, whatever the study's base value.
    """

    name: str
    measure: RiskMeasure
    scenarios: Array | None
    base: Array | None
    is_module: bool = False


@dataclass(frozen=True, eq=False)
class Stress:
    """The factors that a stress moves, and their values in each scenario and then in the base.

    A file holds only these numbers, so ``function`` is None in a study that was loaded.
    """

    columns: Array
    values: Array
    function: Callable[..., Any] | None = field(default=None, metadata={"is_stored": False})

    def applied(self, scenarios: Array, base: Array) -> tuple[Array, Array]:
        """Return the stressed scenarios and the stressed base."""
        moved = np.vstack([scenarios, base])
        moved[:, self.columns] = self.values
        return moved[:-1], moved[-1]


@dataclass(frozen=True, eq=False)
class Cover:
    """Further measures, the stresses by name, and the positions of each module's factors."""

    measures: tuple[RiskMeasure, ...] = ()
    stresses: dict[Any, Stress] = field(default_factory=dict)
    modules: dict[Any, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.measures) + len(self.stresses) + len(self.modules)

    def updated(self, new: "Cover") -> "Cover":
        """Add measures and stresses. Modules divide the factors, so new ones replace the old."""
        measures = (*self.measures, *(e for e in new.measures if e not in self.measures))
        return Cover(measures, self.stresses | new.stresses, new.modules or self.modules)

    def aims(self, measure: RiskMeasure, scenarios: Array, base: Array) -> Iterator[Aim]:
        """Yield each figure, given the study's own measure, scenarios and base scenario."""
        for other in self.measures:
            yield Aim(f"the {describe(other)} of the {other.tail} tail", other, None, None)
        for name, stress in self.stresses.items():
            yield Aim(f"the stress {name!r}", measure, *stress.applied(scenarios, base))
        for name, columns in self.modules.items():
            moved = np.tile(base, (len(scenarios), 1))
            moved[:, columns] = scenarios[:, columns]
            yield Aim(f"the module {name!r}", measure, moved, base, is_module=True)
