"""How a firm's value follows from its simulated lines, and from lines that are known exactly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._solvers.differences import SMALL_STEPS, derivatives
from .._uncertainty.expressions import Applied, Expression
from .._uncertainty.sources import BLOCK_ROWS
from .._utils.parallel import row_blocks
from .._utils.typing import Array
from .._validation.functions import UserFunction

#: The name of the only simulated line, if the model does not split its value.
ONE_LINE = ("value",)


@dataclass(frozen=True, eq=False)
class Firm:
    """A firm's simulated lines, and the user's functions ``known`` and ``total`` if there are any.

    Without ``total``, the lines are added up, and the simulated ones may come as their sum.
    """

    simulated_lines: tuple[str, ...] = ONE_LINE
    known: UserFunction | None = None
    total: UserFunction | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "factors" in state:  # Release 0.4.0 held the bare functions.
            simulated, others = state["simulated_lines"], state["known_lines"]
            known = state["known"] and UserFunction(
                state["known"], "known", state["factors"], others
            )
            total = state["total"] and UserFunction(state["total"], "total", simulated + others)
            state = {"simulated_lines": simulated, "known": known, "total": total}
        vars(self).update(state)

    @property
    def known_lines(self) -> tuple[str, ...]:
        """The names of the lines that ``known`` values."""
        return (self.known and self.known.outputs) or ()

    @property
    def lines(self) -> tuple[str, ...]:
        """The names of all the lines, the simulated ones first."""
        return self.simulated_lines + self.known_lines

    @property
    def functions(self) -> dict[str, UserFunction]:
        """The user's functions by name. Without any, the firm's value is the simulated value."""
        return {each.name: each for each in (self.known, self.total) if each}

    @property
    def needs_lines(self) -> bool:
        """Whether the firm's value depends on each simulated line, and not only on their sum."""
        return self.total is not None and self.simulated_lines != ONE_LINE

    def checked(self) -> "Firm":
        """Refuse functions that have changed. The result skips that check, for one calculation."""
        for function in self.functions.values():
            function.check()
        known, total = (each and replace(each, results=None) for each in (self.known, self.total))
        return Firm(self.simulated_lines, known, total)

    def with_total_tried(self, lines: Array) -> "Firm":
        """Return a firm that notices if its total changes at these values of the lines."""
        assert self.total is not None
        self.value(lines)
        total, _ = UserFunction.tried(self.total.function, "total", lines, columns=self.lines)
        return replace(self, total=total)

    def known_values(self, X: Array) -> Array:
        """Return the values of the known lines, with one column per line."""
        if self.known is None:
            return X[:, :0]
        values = np.empty((len(X), len(self.known_lines)), order="F")
        for rows in row_blocks(len(X), BLOCK_ROWS):
            values[rows] = self.known(X[rows].astype(float, copy=False))
        return values

    def value(self, lines: Array) -> Array:
        """Return the firm's value, given one column per line."""
        if self.total is None:
            return lines.sum(axis=1)
        if (totals := self.total(lines)).shape[1] > 1:
            raise ValueError(f"total must return one value per row; got {totals.shape[1]} columns.")
        return totals[:, 0]

    def slopes(self, lines: Array) -> Array:
        """Return the derivative of the firm's value with respect to each line."""
        if self.total is None:
            return np.ones(lines.shape)
        value, scales = self.checked().value, np.full(len(lines), np.abs(lines).max() or 1.0)
        axes = (np.broadcast_to(axis, lines.shape) for axis in np.eye(lines.shape[1]))
        steps = SMALL_STEPS[1] * scales
        return np.column_stack([derivatives(value, lines, e, steps, scales, 1)[0] for e in axes])

    def implied_totals(
        self, X: Array, predicted: Array, results: Array, noise: Array | float
    ) -> tuple[Array, Array]:
        """Return the firm's values that some results of its lines imply, and their slopes in them.

        A floor or a cap would turn noise into bias. The total is therefore taken as linear over the
        part of each result's distance from its prediction that may be noise, up to ``noise``.
        """
        moves = (results - predicted).clip(-noise, noise)
        anchors = np.column_stack([results - moves, self.known_values(X)])
        slopes = self.slopes(anchors)[:, : moves.shape[1]]
        return self.value(anchors) + np.vecdot(slopes, moves), slopes

    def total_of(self, simulated: list[Expression], X: Array) -> Expression:
        """Return the firm's values in the scenarios ``X``, given those of the simulated lines."""
        if not self.functions and len(simulated) == 1:
            return simulated[0]
        return self.of_lines([*simulated, *self.known_values(X).T])

    def of_lines(self, lines: Sequence[Expression | Array]) -> Expression:
        """Return the firm's values, given those of all its lines."""
        return Applied.of(self._value_of_columns, *lines)

    def _value_of_columns(self, *columns: Array) -> Array:
        values = np.empty(len(columns[0]))
        for rows in row_blocks(len(values), BLOCK_ROWS):
            values[rows] = self.value(np.array([each[rows] for each in columns]).T)
        return values
