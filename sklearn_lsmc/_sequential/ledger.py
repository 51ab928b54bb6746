"""The record of a study: its settings, its scenarios, its runs and their results."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._utils.parallel import stream
from .._utils.typing import Array, Data
from .._validation.frames import as_table
from ..denoising._network import ShockNetwork
from ..measures import RiskMeasure
from .cover import Cover
from .earlier import Earlier, Markets, OldRuns, Origin
from .firm import ONE_LINE, Firm
from .tables import Added, InnerPaths, Runs

#: Twins can be equal by chance, as with a digital payoff. Chance is ruled out by the first number
#: of pairs whose value no other scenario has, or by the second number of pairs that do not have the
#: most common value.
FEWEST_PAIRS, _MANY_PAIRS = 3, 200


class Stream(IntEnum):
    """The separate streams of random numbers. Simulators use the keys below 100."""

    PICKS = 100
    FITS = 101
    DRAWS = 102
    CHECKS = 103
    SEEDS = 104
    VALIDATION = 105
    DENOISING = 107
    LINES = 108
    REPEATS = 109
    COVER = 111
    RESERVE = 112


@dataclass(frozen=True, eq=False)
class Denoising:
    """The names of the shocks and controls in the results, and the state of denoising.

    ``waiting`` holds the paths of the open round's finished runs, which are denoised together when
    the round closes. After that, only a selection of them (``past``) and the fitted ``networks``
    are kept, to help with denoising the next round. These are the sum's and then each line's.
    """

    shock_names: tuple[str, ...] = ()
    control_names: tuple[str, ...] = ()
    waiting: InnerPaths = field(default_factory=InnerPaths.empty)
    past: InnerPaths = field(default_factory=InnerPaths.empty)
    networks: tuple[ShockNetwork | None, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the shocks and of the controls."""
        return self.shock_names + self.control_names


@dataclass(frozen=True, eq=False, kw_only=True)
class Ledger:
    """The user's settings, the runs that were requested, and the model's results.

    A ledger is immutable. Each step makes a new one, so a step that fails changes nothing.
    """

    scenarios: Array
    names: list[str] | None = None
    weights: Array | None = None
    #: The name of the id column, and the scenarios' ids. The id of any base scenario comes last.
    id_column: str | None = None
    ids: Array | None = None
    base: Array | None = None
    #: The firm's base value that the user gave, and its standard error.
    base_value: tuple[float, float] | None = None
    #: What a gap between it and the model's own value means: "constant", "drift", or None.
    base_gap: str | None = None
    #: If base values were given by line, each line has a row with its value and standard error. NaN
    #: means not given.
    line_base_values: Array | None = None
    #: Whether the values are those of one line, although the runs were chosen for the total.
    is_of_line: bool = False
    firm: Firm = field(default_factory=Firm)
    measure: RiskMeasure
    #: The further figures that the rounds aim at, and the moved scenarios in which they have runs.
    cover: Cover = field(default_factory=Cover)
    moved: Array
    budget: int
    n_rounds: int = 4
    max_scenarios: int = 4096
    #: The numbers of paths that the model can run, in increasing order. None allows any.
    path_counts: Sequence[int] | None = None
    #: The paths and the rounds that each extension added to ``budget`` and ``n_rounds``.
    extensions: tuple[tuple[int, int], ...] = ()
    estimator: Any = None
    entropy: int
    runs: Runs = field(default_factory=Runs.empty)
    held_paths: InnerPaths = field(default_factory=InnerPaths.empty)
    added: Added
    #: Accurate values of the user's own, which test the proxy and are never fitted.
    accurate: Added | None = None
    denoising: Denoising = field(default_factory=Denoising)
    #: The earlier quarters, if the study was rolled forward.
    earlier: Earlier | None = None
    #: How often results have been replaced or runs withdrawn.
    n_corrections: int = 0

    @property
    def n_valued(self) -> int:
        """How many valuations there are to fit."""
        return self.runs.n_valued + len(self.added)

    @property
    def lines(self) -> tuple[str, ...]:
        """The columns of the results that split the value into lines, if there are any."""
        return () if self.firm.simulated_lines == ONE_LINE else self.firm.simulated_lines

    @property
    def has_lines(self) -> bool:
        """Whether the firm's value is made up of lines, which may be simulated or known."""
        return bool(self.lines or self.firm.functions)

    @property
    def factor_names(self) -> list[str]:
        """The names that the factors have in a request."""
        return self.names or [f"x{j}" for j in range(self.scenarios.shape[1])]

    @property
    def labels(self) -> pd.Index | None:
        """The ids of the real-world scenarios, by which users' rows are paired with them."""
        ids = self.ids
        return None if ids is None else pd.Index(ids[: len(self.scenarios)], name=self.id_column)

    @property
    def base_scenario(self) -> Array:
        """The base scenario that the user gave, or else the mean scenario."""
        return np.average(self.scenarios, 0, self.weights) if self.base is None else self.base

    @property
    def knows_base(self) -> bool:
        """Whether the base value belongs to ``base_scenario``, and so can be moved from there."""
        return self.base is not None or self.base_value is None

    @property
    def markets(self) -> Markets:
        """The real-world scenarios, their weights and the base scenario."""
        return Markets(self.scenarios, self.weights, self.base_scenario)

    @property
    def is_of_table(self) -> bool:
        """Whether the study was made from a table of results, and so began without a budget."""
        return self.budget == sum(paths for paths, _ in self.extensions)

    @cached_property
    def is_exact(self) -> bool:
        """Whether the seeds make no difference, as the model states or the twins show."""
        return _is_exact(self.runs)

    @property
    def spent(self) -> int:
        """The paths that have been charged to the budget."""
        return int(self.runs.n_inner[self.runs.is_told & ~self.runs.is_validation].sum())

    @property
    def masses(self) -> Array:
        """Each scenario's weight, which is one if the user gave no weights."""
        return np.ones(len(self.scenarios)) if self.weights is None else self.weights

    @property
    def old_runs(self) -> OldRuns:
        """The runs of an earlier quarter. There are none unless the study was rolled forward."""
        none, values = np.empty(0, np.int64), np.empty((0, 1 + len(self.lines)))
        if self.earlier:
            return self.earlier.origin.runs
        return OldRuns(self.scenarios[:0], none, none, none, values)

    @property
    def repeated_origin(self) -> Origin | None:
        """The last full study, for as long as its runs are worth repeating."""
        origin = self.earlier.origin if self.earlier and not self.earlier.is_outdated else None
        return origin if origin and origin.can_be_repeated else None

    def given_base_value(self, line: int) -> tuple[float, float] | None:
        """Return the base value of the line at this position and its error, if it was given."""
        if self.line_base_values is None or np.isnan(self.line_base_values[line, 0]):
            return None
        return float(self.line_base_values[line, 0]), float(self.line_base_values[line, 1])

    def ids_of(self, runs: Runs) -> Array:
        """Return the ids of the runs' scenarios. The study must have ids."""
        assert self.ids is not None
        old = self.earlier.ids if self.earlier and self.earlier.ids is not None else self.ids[:0]
        moved = unused_ids(np.append(self.ids, old), np.arange(len(self.moved)) + 1, "cover_")
        ids = np.append(self.ids[: len(self.scenarios)], moved)[runs.scenario]
        ids[runs.is_base] = self.ids[-1]
        ids[runs.is_repeat] = old[runs.old_run[runs.is_repeat]]
        return ids

    def at(self, positions: Array, column: int | slice = slice(None)) -> Array:
        """Return the factors at positions among the real-world scenarios and the moved ones."""
        is_moved = positions >= len(self.scenarios)
        factors = self.scenarios[np.where(is_moved, 0, positions), column]
        factors[is_moved] = self.moved[positions[is_moved] - len(self.scenarios), column]
        return factors

    def factors(self, runs: Runs, column: int | slice = slice(None)) -> Array:
        """Return the factors of the runs' scenarios."""
        factors = self.at(runs.scenario, column)
        factors[runs.is_repeat] = self.old_runs.X[runs.old_run[runs.is_repeat], column]
        if self.base is not None:
            factors[runs.is_base] = self.base[column]
        return factors

    def named(self, X: Array) -> Data:
        """Return factors in the form in which the proxy takes them."""
        return as_table(X, self.names)

    def seed(self, *key: int) -> np.random.SeedSequence:
        """Return the seed of a step that needs several streams of random numbers."""
        return np.random.SeedSequence(self.entropy, spawn_key=key)

    def stream(self, *key: int) -> np.random.Generator:
        """Return the generator for one step, which gives the same numbers on every call."""
        return stream(self.seed(), *key)


def unused_ids(taken: Array, labels: Array, prefix: str) -> Array:
    """Return an id for each label that is not ``taken``. They are integers if both arrays are."""
    if taken.dtype != object and labels.dtype != object:
        return taken.max() + 1 + np.unique(labels, return_inverse=True)[1]
    longer = prefix
    while len(labels) and any(str(each).startswith(longer) for each in taken.tolist()):
        longer += prefix
    return np.array([f"{longer}{each}" for each in labels.tolist()], object)


def _is_exact(runs: Runs) -> bool:
    told = runs.take(runs.is_told & ~runs.is_validation)
    values = _equal_twins(told)
    if values is None or (told.std_error > 0).any():
        return False
    _, counts = np.unique(values, return_counts=True)
    n_uncommon = counts.sum() - counts.max(initial=0)
    return _claims_no_noise(told) or n_uncommon >= _MANY_PAIRS or _are_distinctive(values, told)


def is_stated_exact(runs: Runs) -> bool:
    """Return whether the model reports standard errors of zero, and no twins contradict it."""
    return _claims_no_noise(runs.take(runs.is_told & runs.is_fitting)) and _is_exact(runs)


def may_share_paths(runs: Runs) -> bool:
    """Return whether the seeds make no difference, although the model is not stated to be exact."""
    told = runs.take(runs.is_told & runs.is_fitting)
    values = _equal_twins(told)
    return values is not None and not _claims_no_noise(told) and _are_distinctive(values, told)


def _equal_twins(told: Runs) -> Array | None:
    """Return the value of each pair of twins, or None if any pair differs."""
    told = told.take(~told.is_repeat)
    told = told.take(np.lexsort([told.n_inner, told.scenario]))
    is_twin = (np.diff(told.scenario) == 0) & (np.diff(told.n_inner) == 0)
    first, second = told.value[:-1][is_twin], told.value[1:][is_twin]
    return first if np.allclose(first, second, rtol=1e-12, atol=0) else None


def _claims_no_noise(told: Runs) -> bool:
    return len(told) > 0 and bool((told.std_error == 0).all())


def _are_distinctive(twin_values: Array, told: Runs) -> bool:
    """Return whether enough twins have a value that no other scenario has.

    Values that several scenarios share do not count, as a digital payoff's twins often agree.
    """
    _, first_runs = np.unique(told.scenario, return_index=True)
    values, counts = np.unique(told.value[first_runs], return_counts=True)
    return int(np.isin(values[counts == 1], twin_values).sum()) >= FEWEST_PAIRS
