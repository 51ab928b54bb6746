"""The tables of a ledger: the runs that were asked for, their results, and added valuations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Self

import numpy as np

from .._utils.typing import Array

#: The outputs that every result has. A standard error that the model did not give is NaN, and
#: ``lines`` has one column per line of business.
OUTPUTS = "value", "std_error", "lines"
#: The results of denoising a run: its outputs, the factor by which the variance of its noise fell,
#: and the part of its error that other runs share. All are NaN if it was not denoised.
DENOISED = *OUTPUTS, "gain", "shared_error"
#: The path number that marks a row as holding the means over all the paths of a run.
WHOLE_RUN = -(2**62)
#: The round number of validation runs, which belong to no round.
VALIDATION_ROUND = 0
#: The position of a run in a list that it is not in, such as the real-world scenarios.
NOWHERE = -1


class Purpose(IntEnum):
    """Why a run was asked for. Study files store these numbers."""

    #: To fit the proxy, in one of the real-world scenarios.
    FIT = 0
    #: To value the base scenario.
    BASE = 1
    #: To test the proxy, outside the fit and the budget.
    VALIDATION = 2
    #: To value a run of an earlier quarter again.
    REPEAT = 3
    #: To fit the proxy where it decides a further figure, often in a moved scenario.
    COVER = 4


def _by_column(function: Callable[..., Array], *columns: Any) -> Any:
    if isinstance(columns[0], dict):
        return {name: function(*(each[name] for each in columns)) for name in columns[0]}
    return function(*columns)


class Table:
    """Columns of equal length. Each field is an array, or a dict of arrays by name."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def extended(self, other: Self) -> Self:
        """Return these rows, and then those of ``other``."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(_by_column(lambda *two: np.concatenate(two), *each) for each in pairs))

    def take(self, rows: Array) -> Self:
        """Return some of the rows."""
        fields = vars(self).values()
        return type(self)(*(_by_column(lambda column: column[rows], each) for each in fields))


class OutputTable(Table):
    """A table in which each row has the model's named outputs."""

    outputs: dict[str, Array]

    @property
    def value(self) -> Array:
        """The value in each row."""
        return self.outputs["value"]

    @property
    def std_error(self) -> Array:
        """The standard error that the model gave for each value."""
        return self.outputs["std_error"]

    @property
    def lines(self) -> Array:
        """The value of each line of business, with one column per line."""
        return self.outputs["lines"]


def blank_outputs(
    n_rows: int, n_lines: int = 0, names: tuple[str, ...] = OUTPUTS
) -> dict[str, Array]:
    """Return outputs that are all NaN, for results that are not known yet."""
    return {
        name: np.full((n_rows, n_lines) if name == "lines" else n_rows, np.nan) for name in names
    }


def _filled(columns: Any, rows: Array, new: Any) -> Any:
    def fill(column: Array, part: Array) -> Array:
        column = column.copy()
        column[rows] = part
        return column

    return _by_column(fill, columns, new)


@dataclass(frozen=True, eq=False)
class Results(OutputTable):
    """One row per result. ``run`` is the run's position, and an ``n_inner`` of 0 withdraws it."""

    run: Array
    n_inner: Array
    outputs: dict[str, Array]


@dataclass(frozen=True, eq=False)
class InnerPaths(Table):
    """One row per path, with a column per shock, control and line. A failed path's value is NaN."""

    run: Array
    path: Array
    value: Array
    shocks: Array
    controls: Array
    lines: Array

    @classmethod
    def empty(cls) -> "InnerPaths":
        """Return a table without rows."""
        none = np.empty(0, np.int64)
        return cls(none, none, np.empty(0), *np.empty((3, 0, 0)))

    def has_same_columns(self, other: "InnerPaths") -> bool:
        """Return whether the tables can be joined. Different models may have different shocks."""
        widths = [(each.shocks.shape[1], each.controls.shape[1]) for each in (self, other)]
        return not len(self) or not len(other) or widths[0] == widths[1]

    def extended(self, other: Self) -> Self:
        """Return these rows, and then those of ``other``. An empty table can join any other."""
        return super().extended(other) if len(self) and len(other) else self if len(self) else other

    def without(self, runs: Array) -> "InnerPaths":
        """Return the paths of all other runs."""
        is_dropped = np.isin(self.run, runs)
        return self.take(~is_dropped) if is_dropped.any() else self

    def sorted(self) -> "InnerPaths":
        """Return the rows in an order that does not depend on how they arrived."""
        return self.take(np.lexsort([self.path, self.run]))

    def means(self) -> Results:
        """Return a result for each run, whose rows must be next to each other."""
        is_first = np.diff(self.run, prepend=-1) != 0
        group, first = np.cumsum(is_first) - 1, self.value[is_first]
        # Subtracting each run's first value gives equal paths a standard error of exactly zero.
        shifted = self.value - first[group]
        counts = np.bincount(group)
        shift = np.bincount(group, shifted) / counts
        squares = np.bincount(group, (shifted - shift[group]) ** 2)
        errors = np.sqrt(squares / np.where(counts > 1, counts * (counts - 1.0), np.nan))
        lines = np.zeros((len(counts), self.lines.shape[1]))
        np.add.at(lines, group, self.lines - self.lines[is_first][group])
        lines = self.lines[is_first] + lines / counts[:, None]
        outputs = {"value": first + shift, "std_error": errors, "lines": lines}
        return Results(self.run[is_first], counts, outputs)


@dataclass(frozen=True, eq=False)
class Runs(OutputTable):
    """One row per run. Its outputs are NaN until it is told, and a withdrawn run has no paths.

    ``scenario`` is the run's position among the real-world scenarios followed by the moved ones.
    ``old_run`` is that of the earlier quarter's run which it repeats. Either can be ``NOWHERE``.
    """

    round: Array
    scenario: Array
    seed: Array
    n_inner: Array
    purpose: Array
    old_run: Array
    outputs: dict[str, Array]
    denoised: dict[str, Array]

    @classmethod
    def pending(
        cls,
        round: Array | int,
        scenario: Array | int,
        seed: Array | int,
        n_inner: Array | int,
        n_lines: int,
        purpose: Array | int = Purpose.FIT,
        old_run: Array | int = NOWHERE,
    ) -> "Runs":
        """Return runs that have no results yet. A single number applies to all of them."""
        given = np.broadcast_arrays(round, scenario, seed, n_inner, purpose, old_run)
        blanks = (blank_outputs(len(given[0]), n_lines, names) for names in (OUTPUTS, DENOISED))
        columns: list[Any] = [*np.array(given, np.int64), *blanks]
        return cls(*columns)

    @classmethod
    def empty(cls, n_lines: int = 0) -> "Runs":
        """Return a table without rows."""
        none = np.empty(0, np.int64)
        return cls.pending(none, none, none, none, n_lines)

    @property
    def is_denoised(self) -> Array:
        """Whether each run has a denoised value."""
        return ~np.isnan(self.denoised["gain"])

    @property
    def effective_paths(self) -> Array:
        """The number of paths that would give each run the same noise without denoising."""
        return self.n_inner * np.nan_to_num(self.denoised["gain"], nan=1.0)

    @property
    def shared_error(self) -> float:
        """The error that these runs have in common, as a mean over their paths."""
        errors = np.nan_to_num(self.denoised["shared_error"])
        return float(np.average(errors, weights=self.effective_paths)) if errors.any() else 0.0

    @property
    def is_told(self) -> Array:
        """Whether each run has its value."""
        return ~np.isnan(self.value)

    @property
    def is_pending(self) -> Array:
        """Whether each run's result is still awaited."""
        return np.isnan(self.value) & (self.n_inner > 0)

    @property
    def is_validation(self) -> Array:
        """Whether each run is kept out of the fit and the budget, to test the proxy."""
        return self.purpose == Purpose.VALIDATION

    @property
    def is_base(self) -> Array:
        """Whether each run values the base scenario."""
        return self.purpose == Purpose.BASE

    @property
    def is_repeat(self) -> Array:
        """Whether each run repeats one of an earlier quarter."""
        return self.purpose == Purpose.REPEAT

    @property
    def is_fitting(self) -> Array:
        """Whether each run is a new one that was asked for to fit the proxy."""
        return (self.purpose == Purpose.FIT) | self.is_cover

    @property
    def is_cover(self) -> Array:
        """Whether each run was chosen for a figure other than the study's own."""
        return self.purpose == Purpose.COVER

    @property
    def enters_fit(self) -> Array:
        """Whether each run's result is fitted, as a new run or as a repeat."""
        return self.is_fitting | self.is_repeat

    @property
    def n_valued(self) -> int:
        """How many runs have a value that enters the fit."""
        return int(np.sum(self.is_told & self.enters_fit))

    @property
    def is_pending_in_round(self) -> Array:
        """Whether the open round is waiting for each run."""
        return self.is_pending & ~self.is_validation

    @property
    def is_pending_validation(self) -> Array:
        """Whether each run is a validation run without a result."""
        return self.is_pending & self.is_validation

    def told(self) -> "Runs":
        """Return the runs for fitting that have their values, denoised where they could be."""
        return self.take(self.is_told & self.is_fitting).preferring_denoised()

    def fitted(self) -> "Runs":
        """Return the new runs and the repeats whose values enter the fit, before any denoising."""
        return self.take(self.is_told & self.enters_fit)

    def preferring_denoised(self) -> "Runs":
        """Return the table with the denoised outputs, where there are any, as its outputs."""
        denoised = self.take(self.is_denoised).denoised
        return replace(self, outputs=_filled(self.outputs, self.is_denoised, denoised))

    def failed_scenarios(self) -> Array:
        """Return the real-world scenarios that have a withdrawn run and no run with a value."""
        withdrawn = self.scenario[(self.n_inner == 0) & (self.scenario != NOWHERE) & ~self.is_cover]
        return np.setdiff1d(withdrawn, self.scenario[self.is_told])

    def with_results(self, results: Results) -> "Runs":
        """Return the table with these results filled in."""
        blank = blank_outputs(len(results), self.lines.shape[1], DENOISED)
        return replace(
            self,
            n_inner=_filled(self.n_inner, results.run, results.n_inner),
            outputs=_filled(self.outputs, results.run, results.outputs),
            denoised=_filled(self.denoised, results.run, blank),
        )

    def with_denoised(self, rows: Array, columns: dict[str, Array]) -> "Runs":
        """Return the table with the results of denoising filled in at these positions."""
        return replace(self, denoised=_filled(self.denoised, rows, columns))


@dataclass(frozen=True, eq=False)
class Added(OutputTable):
    """Valuations that the user already had. ``batch`` numbers the calls to ``RiskStudy.add``."""

    X: Array
    batch: Array
    n_inner: Array
    outputs: dict[str, Array]

    @classmethod
    def empty(cls, n_factors: int, n_lines: int = 0) -> "Added":
        """Return a table without rows."""
        none = np.empty(0, np.int64)
        return cls(np.empty((0, n_factors)), none, none, blank_outputs(0, n_lines))


@dataclass(frozen=True, eq=False)
class Pooled(Table):
    """The runs of each valued scenario, pooled into one row.

    ``paths`` is the effective number of paths, which allows for denoising. ``path_variance`` is the
    variance of one path, or NaN if it cannot be estimated from the scenario's runs.
    """

    scenario: Array
    value: Array
    paths: Array
    path_variance: Array

    @classmethod
    def of(cls, runs: Runs) -> "Pooled":
        """Pool runs that have their values."""
        scenarios, first, group = np.unique(runs.scenario, return_index=True, return_inverse=True)
        effective_paths = runs.effective_paths
        paths, n_runs = np.bincount(group, effective_paths), np.bincount(group)
        # Subtracting each scenario's first value avoids any rounding error if its runs are equal.
        shifted = runs.value - runs.value[first][group]
        shift = np.bincount(group, effective_paths * shifted) / paths
        squares = np.bincount(group, effective_paths * (shifted - shift[group]) ** 2)
        # A standard error cannot be estimated from one path, whatever the model reports.
        errors = np.where(runs.n_inner > 1, runs.std_error, np.nan)
        stated = np.bincount(group, effective_paths * errors**2) / n_runs
        variances = np.where(n_runs > 1, squares / np.maximum(n_runs - 1, 1), stated)
        return cls(scenarios, runs.value[first] + shift, paths, variances)
