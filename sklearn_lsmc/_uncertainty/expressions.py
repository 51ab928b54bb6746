"""Functions of proxies' values, and joint draws of them that are made on demand."""

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._utils.parallel import row_blocks
from .._utils.rows import root_mean_square
from .._utils.typing import Array, Data
from .._validation.data import check_factors
from .._validation.frames import plain, select_rows
from .._validation.learners import last_stage, require_draws
from .sources import BLOCK_ROWS, N_DRAWS, Source, Work, values_by_blocks

#: The draws of one block of scenarios hold about this many numbers, or 64 MB.
_BLOCK_CELLS = 2**23
#: At most this many numbers, or 256 MB, are kept when each draw is needed in all its scenarios at
#: once. Beyond that, the scenarios are passed over several times.
_KEPT_CELLS = 2**25


class _Values:
    value: Array

    @cached_property
    def order(self) -> Array:
        """The positions of the scenarios, from the lowest value to the highest."""
        return np.argsort(self.value)


@dataclass(frozen=True, eq=False)
class Predicted(_Values):
    """A source's values in the scenarios ``X``, which are ``tested`` if runs have covered them."""

    source: Source
    X: Data
    value: Array
    tested: bool = False

    @classmethod
    def of(cls, source: Source, X: Data, work: Work = Work()) -> "Predicted":
        """Evaluate the source."""
        return cls(source, X, values_by_blocks(source, X, work))

    def take(self, rows: Array) -> "Predicted":
        """Return some of the scenarios."""
        return replace(self, X=select_rows(self.X, rows), value=self.value[rows])


@dataclass(frozen=True, eq=False)
class Applied(_Values):
    """A function that treats each scenario on its own. An operand that is an array is exact."""

    function: Callable[..., Array]
    operands: tuple["Expression | Array", ...]
    value: Array

    @classmethod
    def of(cls, function: Callable[..., Array], *operands: "Expression | Array") -> "Applied":
        """Evaluate the function."""
        return cls(function, operands, function(*map(value_of, operands)))

    def take(self, rows: Array) -> "Applied":
        """Return some of the scenarios."""
        operands = (e[rows] if isinstance(e, np.ndarray) else e.take(rows) for e in self.operands)
        return Applied(self.function, tuple(operands), self.value[rows])


Expression = Predicted | Applied


def value_of(operand: Expression | Array) -> Array:
    """Return the best estimates of an operand."""
    return operand if isinstance(operand, np.ndarray) else operand.value


def of_proxy(proxy: Any, X: Data, seed: int, work: Work = Work(), **options: Any) -> Predicted:
    """Return the values of any proxy whose last step has ``sample_y``."""
    # Many scenarios pass through a Pipeline's transformers in blocks, as a copy might not fit.
    is_long = isinstance(X, np.ndarray | pd.DataFrame) and len(X) > BLOCK_ROWS
    last, inputs = last_stage(proxy, X[:1] if is_long else X)
    require_draws(last)
    source = Source(proxy=proxy if is_long else last, seed=seed, **options)
    try:
        return Predicted.of(source, X if is_long else plain(inputs), work)
    except ValueError as error:
        if is_long and "not finite" in str(error):  # It counts the rows from the start of a block.
            numbers = X.select_dtypes("number") if isinstance(X, pd.DataFrame) else X
            check_factors(numbers, name="scenarios", keep_single=True)
        raise


def relabelled(expression: Expression, *, tested: bool, **changes: Any) -> Expression:
    """Return the same values and draws, with ``changes`` to what each source says of its errors."""
    if isinstance(expression, Predicted):
        return replace(expression, source=replace(expression.source, **changes), tested=tested)
    operands = (
        each if isinstance(each, np.ndarray) else relabelled(each, tested=tested, **changes)
        for each in expression.operands
    )
    return replace(expression, operands=tuple(operands))


def in_order_of_use(expressions: Sequence[Expression]) -> list[Expression]:
    """Return each part of the expressions once, and after all the parts that it depends on."""
    found: dict[Expression, None] = {}
    waiting = list(expressions[::-1])
    while waiting:
        operands = getattr(waiting[-1], "operands", ())
        if new := [e for e in operands if not isinstance(e, np.ndarray) and e not in found]:
            waiting += new[::-1]
        else:
            found[waiting.pop()] = None
    return list(found)


def predictions_in(*expressions: Expression) -> list[Predicted]:
    """Return the proxies' values on which the expressions rest."""
    return [part for part in in_order_of_use(expressions) if isinstance(part, Predicted)]


def is_linear(expression: Expression) -> bool:
    """Return whether an expression only adds, subtracts and multiplies its parts."""
    functions = operator.add, operator.sub, operator.neg, operator.mul
    parts = in_order_of_use([expression])
    return all(isinstance(each, Predicted) or each.function in functions for each in parts)


def scenarios_of(expression: Expression) -> Data:
    """Return the scenarios of the first proxy in an expression, or else its exact values."""
    predictions = predictions_in(expression)
    return predictions[0].X if predictions else expression.value[:, None]


def count_draws(*expressions: Expression) -> int:
    """Return the largest number of draws that any source asks for."""
    return max((each.source.n_draws for each in predictions_in(*expressions)), default=N_DRAWS)


def blocks_of_draws(
    expressions: Sequence[Expression], rows: Array, n_draws: int
) -> Iterator[tuple[slice, list[Array]]]:
    """Yield slices of ``rows``, with joint draws of each expression there, one row per draw."""
    parts, predictions = in_order_of_use(expressions), predictions_in(*expressions)
    is_one_fit = len({(id(each.source.proxy), each.source.fit) for each in predictions}) == 1
    fits: dict[Hashable, list[Predicted]] = {}
    for each in predictions:
        fits.setdefault(None if is_one_fit else each.source.identity, []).append(each)
    seeds: list[int] = []
    for first, *_ in fits.values():  # Different fits are independent, even with the same seed.
        seeds.append(first.source.seed if first.source.seed not in seeds else max(seeds) + 1)
    width = sum(part.value[0].size for part in parts)
    for block in row_blocks(len(rows), max(_BLOCK_CELLS // (n_draws * width), 1)):
        drawn: dict[Expression, Array] = {}
        for seed, together in zip(seeds, fits.values(), strict=True):
            drawn |= _draws_of_fit(together, rows[block], n_draws, seed)
        for part in parts:
            if isinstance(part, Applied):
                operands = (
                    e[np.tile(rows[block], n_draws)]
                    if isinstance(e, np.ndarray)
                    else drawn[e].reshape(-1, *e.value.shape[1:])
                    for e in part.operands
                )
                drawn[part] = part.function(*operands).reshape(n_draws, -1, *part.value.shape[1:])
        yield block, [drawn[each] for each in expressions]


def joint_draws(expressions: Sequence[Expression], rows: Array) -> Array:
    """Return an array with an axis for the expressions, for the draws and for the ``rows``."""
    blocks = blocks_of_draws(expressions, rows, count_draws(*expressions))
    return np.concatenate([draws for _, draws in blocks], axis=2)


def each_draw(expression: Expression, rows: Array) -> Iterator[Array]:
    """Yield the draws one at a time, each in all of ``rows``."""
    n_draws = count_draws(expression)
    for some in row_blocks(n_draws, max(_KEPT_CELLS // max(len(rows), 1), 1)):
        kept = np.empty((some.stop - some.start, len(rows)))
        for block, (draws,) in blocks_of_draws([expression], rows, n_draws):
            kept[:, block] = draws[some]
        yield from kept


def std_errors(
    expression: Expression, n_draws: int | None = None, rows: Array | None = None
) -> Array:
    """Return the standard error in ``rows`` or in every scenario, before any widening."""
    rows = np.arange(len(expression.value)) if rows is None else rows
    errors = np.empty((len(rows), *expression.value.shape[1:]))
    for block, (draws,) in blocks_of_draws([expression], rows, n_draws or count_draws(expression)):
        errors[block] = root_mean_square(draws - expression.value[rows[block]])
    return errors


def _draws_of_fit(
    parts: list[Predicted], rows: Array, n_draws: int, seed: int
) -> dict[Expression, Array]:
    """Draw all the scenarios of a fit in one call, which is joint with any ``sample_y``."""
    tables = {id(part.X): part.X for part in parts}
    blocks = [select_rows(table, rows) for table in tables.values()]
    are_frames = all(isinstance(block, pd.DataFrame) for block in blocks)
    X = pd.concat(blocks) if are_frames else np.concatenate(blocks)
    sources = list({part.source.column: part.source for part in parts}.values())
    known = {(part.source.column, id(part.X)): part.value[rows] for part in parts}
    values = [
        np.concatenate([known[source.column, key] for key in tables])
        if all((source.column, key) in known for key in tables)
        else None
        for source in sources
    ]
    draws = sources[0].draws_together(sources, X, values, n_draws, seed)
    by_column = {
        source.column: dict(zip(tables, np.hsplit(own, len(tables)), strict=True))
        for source, own in zip(sources, draws, strict=True)
    }
    return {part: by_column[part.source.column][id(part.X)] for part in parts}
