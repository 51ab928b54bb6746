"""Uncertain values that have a named column for each output of a proxy."""

# Each output is an object of the base class, whose private methods are therefore used here.
# ruff: noqa: SLF001

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._estimate import Estimate
from .._utils.parallel import root_seed, stream
from .._utils.typing import Array, Data
from .._utils.warnings import inner_step
from .._validation.frames import plain
from .._validation.functions import UserFunction
from .._validation.labels import along
from .._validation.learners import output_draws
from .._validation.parameters import check_choice
from ..measures import RiskMeasure
from .expressions import Applied, Expression, Predicted, value_of
from .sources import Source
from .values import UncertainValues


@dataclass(frozen=True, eq=False, kw_only=True)
class OutputSource(Source):
    """The output of a proxy that has the position ``column``."""

    def draws_together(
        self, sources: list[Source], X: Data, known: list[Array | None], n_draws: int, seed: int
    ) -> Array:
        """Draw the outputs of ``sources``, and no others unless those depend on them."""
        columns = [source.column for source in sources]
        return output_draws(self.proxy, X, n_draws, stream(root_seed(seed), 0), columns)


def of_outputs(values: Predicted) -> list[Predicted]:
    """Split the summed values of a proxy into those of its outputs."""
    source, X = OutputSource(**vars(values.source)), values.X
    with inner_step():
        columns = np.array(np.transpose(source.proxy.predict(X)), float, order="C")
    return [Predicted(replace(source, column=j), X, own) for j, own in enumerate(columns)]


class OutputValues(UncertainValues):
    """Each output is kept as values of its own, so that it can be drawn without the others."""

    def __init__(self, parts: dict[str, UncertainValues]) -> None:
        first, expressions = next(iter(parts.values())), [e._expression for e in parts.values()]
        super().__init__(Applied.of(_stacked, *expressions), first._weights, first._labels)
        self._parts, self._expressions = parts, expressions

    @property
    def columns(self) -> list[str]:
        """The names of the outputs."""
        return list(self._parts)

    def __getitem__(self, name: str) -> UncertainValues:
        check_choice(name, "The output", tuple(self._parts))
        return self._parts[name]

    def sum(self) -> UncertainValues:
        """Return the sum of the outputs."""
        return self._single(Applied.of(_summed, *self._expressions))

    def estimate(self, measure: RiskMeasure, *, confidence: float = 0.95) -> pd.DataFrame:
        """Return each output's own figure, in a table with a row for each."""
        return self._table([self[e].estimate(measure, confidence=confidence) for e in self._parts])

    def mean(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """Return each output's mean, in a table with a row for each."""
        return self._table([self[name].mean(confidence=confidence) for name in self._parts])

    @property
    def std_error(self) -> Array:
        """The standard error of each value, with a column for each output."""
        return np.column_stack([self[name].std_error for name in self._parts])

    def apply(self, function: Callable[..., Data], *others: Any) -> UncertainValues:
        """Return a function of a data frame of the outputs, which may return a data frame too."""
        operands = self._expression, *map(self._operand, others)
        arguments = map(value_of, operands)
        held, value = UserFunction.tried(function, "function", *arguments, columns=self.columns)
        whole = Applied(held, operands, value)
        parts = {
            str(name): self._single(Applied.of(operator.itemgetter(np.s_[:, j]), whole))
            for j, name in enumerate(held.outputs or ())
        }
        return OutputValues(parts) if len(parts) > 1 else parts.popitem()[1]

    def __truediv__(self, other: Any) -> UncertainValues:
        divisors = self._by_output(other).items()
        return OutputValues({name: self[name] / divisor for name, divisor in divisors})

    def _combined(self, function: Callable[..., Array], *others: Any) -> UncertainValues:
        tables, parts = [self._by_output(other) for other in others], {}
        for name, part in self._parts.items():
            parts[name] = part._combined(function, *(table[name] for table in tables))
        return OutputValues(parts)

    def _operand(self, other: Any) -> Expression | Array:
        """Return a further argument of ``apply``, with any columns in the order of the outputs."""
        operand = self[self.columns[0]]._operand
        if not self._has_outputs(other):
            return operand(other)
        return Applied.of(_stacked, *map(operand, self._by_output(other).values()))

    def _has_outputs(self, other: Any) -> bool:
        """Return whether an operand has a column or an entry for each output."""
        if isinstance(other, UncertainValues):
            return bool(other.columns)
        if isinstance(other, pd.Series) and other.index.isin(self.columns).all():
            return True
        return np.ndim(other) == 2 or (np.ndim(other) == 1 and len(other) != len(self))

    def _by_output(self, other: Any) -> dict[str, Any]:
        """Return the part of an operand that goes with each output."""
        names = self.columns
        if not self._has_outputs(other):
            return dict.fromkeys(names, other)
        if isinstance(other, UncertainValues):
            if set(other.columns) != set(names):
                raise ValueError(f"other must have the outputs {names}; got {other.columns}.")
            return {name: other[name] for name in names}
        other = along(plain(other), np.ndim(other) - 1, names, "other")
        if np.shape(other)[-1] != len(names):
            raise ValueError(
                f"other must have an entry for each of {len(self):,} scenarios, or an entry or a "
                f"column for each of the outputs {names}; got the shape {np.shape(other)}."
            )
        is_frame = isinstance(other, pd.DataFrame)
        columns = [own for _, own in other.items()] if is_frame else np.asarray(other).T
        return dict(zip(names, columns, strict=True))

    def _single(self, expression: Expression) -> UncertainValues:
        return UncertainValues(expression, self._weights, self._labels)

    def _table(self, estimates: list[Estimate]) -> pd.DataFrame:
        rows = [(each.value, each.std_error, *each.interval) for each in estimates]
        index = pd.Index(self.columns, name="output")
        return pd.DataFrame(rows, index, ["figure", "std_error", "low", "high"])


def _stacked(*columns: Array) -> Array:
    return np.array(columns).T


def _summed(*columns: Array) -> Array:
    return sum(columns[1:], columns[0])
