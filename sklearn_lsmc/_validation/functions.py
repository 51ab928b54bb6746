"""Holding a user's function, which is called again long after it was given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.rows import shuffled
from .._utils.typing import Array, Data
from .data import check_values
from .frames import plain

#: A function is tried on this many random rows. A sort or a sum over the rows is then all but
#: certain to show, and so is a change that affects more than a few rows in a hundred.
TRIAL_ROWS = 100
#: Results that differ by less than this share of the largest are the same. The last digits depend
#: on the machine, and on the number of rows in a call.
_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class UserFunction:
    """A function that treats each row on its own, with some of its results.

    A function may read a variable that changes later, such as a loop's counter or a table of
    holdings. So every call first checks that it still gives these results.
    """

    function: Callable[..., Data]
    #: What messages call the function.
    name: str
    #: If these are given, the first argument is passed as a data frame with these columns.
    columns: Sequence[str] | None = None
    #: The names of the columns of such a function's results. A single one is called ``name``.
    outputs: tuple[Any, ...] | None = None
    #: Some rows of each argument, and the results there. Without results, nothing is checked.
    probes: tuple[Array, ...] = ()
    results: Array | None = None

    @classmethod
    def tried(
        cls, function: Any, name: str, *arguments: Array, columns: Sequence[str] | None = None
    ) -> tuple["UserFunction", Array]:
        """Return the held function and its results. Refuse one that mixes the rows."""
        if not callable(function):
            raise ValueError(f"{name} must be a function; got {function!r}.")
        held = cls(function, name, columns)
        results, outputs = held._evaluate(arguments)
        rows = shuffled(len(results))[: min(TRIAL_ROWS, len(results) // 2 + 1)]
        rule = (
            f"{name} must treat each row on its own, and give the same result every time. It "
            "cannot use random numbers, an array of its own with an entry for each row, or a mean, "
            "a sort or a sum over the rows."
        )
        try:
            again = held._evaluate([each[rows] for each in arguments])[0]
        except (ValueError, IndexError) as error:
            raise ValueError(f"{name} fails on a subset of the rows. {rule}") from error
        if again.shape != results[rows].shape or _differ(again, results[rows]).any():
            raise ValueError(f"{name} mixes the rows. {rule}")
        # A strike or a limit may bind only in the most extreme rows.
        tables = [each.reshape(len(each), -1) for each in (*arguments, results)]
        ends = [end for table in tables for end in (table.argmin(axis=0), table.argmax(axis=0))]
        rows = np.unique(np.concatenate([rows, *ends]))
        probes = tuple(each[rows] for each in arguments)
        return replace(held, outputs=outputs, probes=probes, results=results[rows]), results

    def __call__(self, *arguments: Array) -> Array:
        """Return the finite results, with one entry or one row for each row of the arguments."""
        self.check()
        results, outputs = self._evaluate(arguments)
        if self.outputs and outputs != self.outputs:
            raise ValueError(
                f"{self.name} must always return the columns {self.outputs}; got {outputs}."
            )
        return results

    def check(self) -> None:
        """Raise an error if the function no longer gives the results that were kept."""
        if difference := self.difference():
            raise ValueError(
                f"{self.name} has changed since it was given: {difference} It probably reads a "
                "variable that has changed, such as a loop's counter. Restore the variable, or "
                "give the function a copy of its own, as in lambda v, strike=strike: v - strike."
            )

    def difference(self) -> str | None:
        """Say how the function departs from the results that were kept, if it does."""
        if self.results is None:
            return None
        try:
            found, outputs = self._evaluate(self.probes)
        except ValueError as error:
            return str(error)
        if self.outputs and outputs != self.outputs:
            return f"it returns the columns {outputs} in place of {self.outputs}."
        if found.shape != self.results.shape:
            return f"its result has the shape {found.shape} in place of {self.results.shape}."
        if (differs := _differ(found, self.results)).any():
            return f"it gives {found[differs][0]:.9g} in place of {self.results[differs][0]:.9g}."
        return None

    def _evaluate(self, arguments: Sequence[Array]) -> tuple[Array, tuple[Any, ...] | None]:
        """Call the function on copies, and return its checked results and any names they have."""
        n_rows = len(arguments[0])
        with np.errstate(all="ignore"):  # The result is checked, so the function may use np.where.
            if self.columns is None:
                result = plain(self.function(*(each.copy() for each in arguments)))
            else:
                table = pd.DataFrame(arguments[0], columns=self.columns, copy=True)
                result = self._of_table(table, *(each.copy() for each in arguments[1:]))
        if np.ndim(result) == 0 or len(result) != n_rows:
            found = repr(result) if np.ndim(result) == 0 else f"{len(result):,} rows"
            raise ValueError(
                f"{self.name} must treat each row on its own, and return one row for each of "
                f"{n_rows:,}; got {found}."
            )
        name = f"The result of {self.name}"
        if self.columns is None:
            if arguments[0].ndim == np.ndim(result) == 2:
                return check_values(np.ravel(result), name).reshape(np.shape(result)), None
            return check_values(result, name), None
        if not isinstance(result, pd.DataFrame):
            return check_values(result, name)[:, None], (self.name,)
        checked = [check_values(v, f"The column {k!r} of {self.name}") for k, v in result.items()]
        return np.array(checked).T, tuple(result.columns)

    def _of_table(self, table: pd.DataFrame, *others: Array) -> Data:
        index, columns = table.index, list(table.columns)
        try:
            result = plain(self.function(table, *others))
        except Exception as error:
            raise ValueError(
                f"{self.name} raised {error!r}. It was given a data frame with {len(index):,} rows "
                f"and the columns {columns}."
            ) from error
        if result is table and list(table.columns) != columns:  # Its inputs would count as results.
            raise ValueError(f"{self.name} must not change the data frame that it is given.")
        is_labelled = isinstance(result, pd.Series | pd.DataFrame) and len(result) == len(index)
        if is_labelled and not result.index.equals(index):
            raise ValueError(
                f"{self.name} must keep the index and the order of the rows that it is given."
            )
        if isinstance(result, pd.DataFrame) and not (result.columns.is_unique and result.shape[1]):
            raise ValueError(
                f"{self.name} must return distinct columns; got {list(result.columns)}."
            )
        return result


def _differ(found: Array, kept: Array) -> Array:
    return np.abs(found - kept) > _TOLERANCE * np.abs(kept).max(axis=0)
