"""Simulated values, with what is known about their noise."""

from dataclasses import dataclass, replace

import numpy as np

from .._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Sample:
    """One row per path, or per mean of several paths if there are no shocks.

    Many rows can share a scenario, so ``scenario`` holds each row's position in ``scenarios``.
    ``shocks`` and ``controls`` have no columns if they are not known. Rows that are not
    independent of each other have the same ``group``.
    """

    scenarios: Array
    scenario: Array
    y: Array
    weights: Array
    shocks: Array
    controls: Array
    group: Array

    def __len__(self) -> int:
        return len(self.y)

    @property
    def X(self) -> Array:
        """The factors of each row."""
        return self.scenarios[self.scenario]

    def take(self, rows: Array | slice) -> "Sample":
        """Return some of the rows."""
        columns = {name: each[rows] for name, each in vars(self).items() if name != "scenarios"}
        return replace(self, **columns)

    def regrouped(self, group: Array) -> "Sample":
        """Return the same rows with new group labels."""
        return replace(self, group=group)

    def joined(self, other: "Sample") -> "Sample":
        """Return these rows followed by those of ``other``, whose groups are kept separate."""
        other = replace(
            other,
            scenario=other.scenario + len(self.scenarios),
            group=other.group + self.group.max(initial=0) + 1,
        )
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Sample(*map(np.concatenate, pairs))
