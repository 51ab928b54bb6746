"""How a firm's value follows from its simulated lines, and from lines that are known exactly."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._uncertainty.expressions import Applied, Expression
from .._uncertainty.sources import BLOCK_ROWS
from .._utils.parallel import row_blocks
from .._utils.typing import Array, Data
from .._validation.data import check_values
from .._validation.frames import plain

#: A slope of the total is measured over this share of the size of the lines. That is far above
#: rounding errors, and small enough that few values have a kink within it.
_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Firm:
    """The user's functions ``known`` and ``total``, and the names of what they take and return.

    Without ``total``, the lines are added up, and the simulated ones may come as their sum.
    """

    known: Callable[[pd.DataFrame], Data] | None
    total: Callable[[pd.DataFrame], Data] | None
    factors: list[str]
    simulated_lines: tuple[str, ...]
    known_lines: tuple[str, ...]

    @property
    def lines(self) -> tuple[str, ...]:
        """The names of all the lines, the simulated ones first."""
        return self.simulated_lines + self.known_lines

    def known_values(self, X: Array) -> Array:
        """Return the values of the known lines, with one column per line."""
        if self.known is None:
            return X[:, :0]
        values = np.empty((len(X), len(self.known_lines)), order="F")
        for rows in row_blocks(len(X), BLOCK_ROWS):
            table = pd.DataFrame(X[rows], columns=self.factors, dtype=float, copy=True)
            columns = columns_of(self.known, "known", table)
            if tuple(columns) != self.known_lines:
                raise ValueError(
                    f"known must always return the lines {list(self.known_lines)}; got "
                    f"{list(columns)}."
                )
            values[rows] = np.column_stack(list(columns.values()))
        return values

    def value(self, lines: Array) -> Array:
        """Return the firm's value, given one column per line."""
        if self.total is None:
            return lines.sum(axis=1)
        table = pd.DataFrame(lines, columns=self.lines, copy=True)
        first, *others = columns_of(self.total, "total", table).values()
        if others:
            raise ValueError(f"total must return one value per row; got {1 + len(others)} columns.")
        return first

    def slopes(self, lines: Array) -> Array:
        """Return the derivative of the firm's value with respect to each line."""
        if self.total is None:
            return np.ones(lines.shape)
        step = _STEP * (np.abs(lines).max() or 1.0)
        moves = step * np.eye(lines.shape[1])
        rises = [self.value(lines + move) - self.value(lines - move) for move in moves]
        return np.column_stack(rises) / (2 * step)

    def total_of(self, simulated: list[Expression], X: Array) -> Applied:
        """Return the firm's values in the scenarios ``X``, given those of the simulated lines."""
        return Applied.of(self._value_of_columns, *simulated, *self.known_values(X).T)

    def _value_of_columns(self, *columns: Array) -> Array:
        values = np.empty(len(columns[0]))
        for rows in row_blocks(len(values), BLOCK_ROWS):
            values[rows] = self.value(np.array([each[rows] for each in columns]).T)
        return values


def columns_of(function: Callable[..., Data], name: str, table: pd.DataFrame) -> dict[Any, Array]:
    """Call a user's function, and return the checked columns of its result by their names."""
    index = table.index
    try:
        with np.errstate(all="ignore"):  # The result is checked, so the function may use np.where.
            result = plain(function(table))
    except Exception as error:
        raise ValueError(
            f"{name} raised {error!r}. It was given a data frame with {len(index):,} rows and the "
            f"columns {list(table.columns)}."
        ) from error
    if np.ndim(result) == 0 or len(result) != len(index):
        found = repr(result) if np.ndim(result) == 0 else f"{len(result):,} rows"
        raise ValueError(f"{name} must return one row for each of {len(index):,}; got {found}.")
    if isinstance(result, pd.Series | pd.DataFrame) and not result.index.equals(index):
        raise ValueError(f"{name} must keep the index and the order of the rows that it is given.")
    if not isinstance(result, pd.DataFrame):
        return {name: check_values(result, f"The result of {name}")}
    if not result.columns.is_unique or not len(result.columns):
        raise ValueError(f"{name} must return distinct columns; got {list(result.columns)}.")
    return {k: check_values(column, f"The column {k!r} of {name}") for k, column in result.items()}
