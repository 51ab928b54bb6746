"""A weighted average of fitted models, each with a Gaussian posterior."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._formula import Clip, Fence, Join, Node, linear
from ..._solvers.systematic import systematic_counts
from ..._utils.parallel import by_blocks, row_blocks
from ..._utils.typing import Array
from .members import Member, PolynomialMember, member_from_state
from .sample import BLOCK, Scaling

#: Many standard errors are computed in single precision, which takes half the time, if the members
#: differ by more than this. Rounding then changes them by less than 0.1%.
_LEAST_FOR_SINGLE = 1e-3


@dataclass(frozen=True, eq=False)
class Posterior:
    """The members and their weights. A polynomial member must come last.

    It can also give the error of a simpler model of the same rows, whose values are passed as
    ``around``. That error is the posterior's own, plus a standard normal multiple of the gap
    between the two fits, which is the simpler model's lack of fit.
    """

    scaling: Scaling
    members: list[Member]
    weights: Array
    #: The share of the members' distance from their average that counts as its error.
    disagreement: float = 1.0

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Posterior":
        """Rebuild a posterior from what its ``get_state`` returned."""
        members = [member_from_state(member) for member in state["members"]]
        scaling = Scaling(**state["scaling"])
        return cls(scaling, members, state["weights"], state.get("disagreement", 1.0))

    def get_state(self) -> dict[str, Any]:
        """Return the posterior as names, numbers and arrays."""
        members = [member.get_state() for member in self.members]
        state = {"weights": self.weights, "disagreement": self.disagreement}
        return state | {"scaling": vars(self.scaling), "members": members}

    def values(self, X: Array) -> Array:
        """Return the weighted mean of the members."""
        scaling = self.scaling
        blend = by_blocks(lambda X: self.weights @ self._member_values(scaling.inputs(X)), X, BLOCK)
        return scaling.y_center + scaling.y_scale * blend

    def std_errors(self, X: Array, around: Array | None = None) -> Array:
        """Return the standard deviation of the draws, both within and between the members."""
        variances = np.empty(len(X))
        for rows, inputs, values, gap in self._blocks(X, around):
            variances[rows] = self.weights @ self._offsets(values) ** 2 + gap**2
            is_rough = len(X) > BLOCK and variances[rows].mean() > _LEAST_FOR_SINGLE**2
            inputs = inputs.astype(np.float32 if is_rough else float, copy=False)
            for k in np.flatnonzero(self.weights):
                variances[rows] += self.weights[k] * self.members[k].variances(inputs, values[k])
        return self.scaling.y_scale * np.sqrt(variances)

    def draws(
        self, X: Array, n_draws: int, rng: np.random.Generator, around: Array | None = None
    ) -> Array:
        """Return a column for each draw, which comes from a member chosen by its weight."""
        counts = systematic_counts(self.weights, n_draws, rng)
        columns = np.split(rng.permutation(n_draws), np.cumsum(counts)[:-1])
        steps = [m.draw_steps(count, rng) for count, m in zip(counts, self.members, strict=True)]
        gap_multiples, draws = 1 + rng.standard_normal((n_draws, 1)), np.empty((len(X), n_draws))
        for rows, inputs, values, gap in self._blocks(X, around):
            block, offsets = gap_multiples * gap + self.weights @ values, self._offsets(values)
            for k in np.flatnonzero(counts):
                deviations = self.members[k].deviations(steps[k], inputs, values[k])
                block[columns[k]] += offsets[k] + deviations
            block.clip(self.scaling.floor, self.scaling.cap, out=block)
            draws[rows] = self.scaling.y_center + self.scaling.y_scale * block.T
        return draws

    def to_formula(self, inputs: Node) -> Node:
        """Return the weighted sum of the members, in the original units of factors and values."""
        scaling = self.scaling
        origin = np.zeros(inputs.size)
        origin[scaling.varying] = scaling.center
        to_standard = np.eye(inputs.size)[scaling.varying] / scaling.scale[:, None]
        factors = linear(inputs, to_standard, origin=origin)
        parts = [member.to_formula(factors) for member in self.members]
        if isinstance(self.members[-1], PolynomialMember):
            parts[-1] = Fence(parts[-1], Join(tuple(parts[:-1])))
        floor, cap = (np.full(len(parts), bound) for bound in (scaling.floor, scaling.cap))
        values = Clip(Join(tuple(parts)), floor, cap)
        return linear(values, scaling.y_scale * self.weights, scaling.y_center)

    def _offsets(self, values: Array) -> Array:
        return self.disagreement * (values - self.weights @ values)

    def _member_values(self, inputs: Array) -> Array:
        values = np.array([member.values(inputs) for member in self.members])
        if isinstance(self.members[-1], PolynomialMember):
            # A polynomial grows quickly where it has no data, and the other members do not. It
            # is kept within their range, extended on each side by the width of that range.
            low, high = values[:-1].min(axis=0), values[:-1].max(axis=0)
            values[-1] = values[-1].clip(2 * low - high, 2 * high - low)
        return values.clip(self.scaling.floor, self.scaling.cap)

    def _blocks(
        self, X: Array, around: Array | None
    ) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Yield each slice of the rows, with its inputs, each member's values and the gap."""
        for rows in row_blocks(len(X), BLOCK):
            inputs = self.scaling.inputs(X[rows])
            values, gap = self._member_values(inputs), np.zeros(inputs.shape[1])
            if around is not None:
                gap = self.scaling.response(around[rows]) - self.weights @ values
            yield rows, inputs, values, gap
