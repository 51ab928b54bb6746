"""The record of a study: its settings, its scenarios, its runs and their results."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from .._utils.parallel import stream
from .._utils.typing import Array, Data
from .._validation.frames import as_table
from ..denoising._network import ShockNetwork
from ..measures import RiskMeasure
from .cover import Cover
from .firm import Firm
from .prior import OldRuns, Prior
from .tables import Added, Paths, Runs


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
    waiting: Paths = field(default_factory=Paths.empty)
    past: Paths = field(default_factory=Paths.empty)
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
    #: The names of the simulated lines of business. If base values were given by line, each has a
    #: row with its standard error, as has each known line after them. NaN means not given.
    lines: tuple[str, ...] = ()
    line_base_values: Array | None = None
    #: Whether the values are those of one line, although the runs were chosen for the total.
    is_of_line: bool = False
    #: How the firm's value follows from the simulated values, unless it is simply their sum.
    firm: Firm | None = None
    measure: RiskMeasure
    #: The further figures that the rounds aim at, and the moved scenarios in which they have runs.
    cover: Cover = field(default_factory=Cover)
    moved: Array
    budget: int
    n_rounds: int
    max_scenarios: int
    #: The numbers of paths that the model can run, in increasing order. None allows any.
    path_counts: Sequence[int] | None = None
    #: The paths and the rounds that each extension added to ``budget`` and ``n_rounds``.
    extensions: tuple[tuple[int, int], ...] = ()
    estimator: Any = None
    entropy: int
    runs: Runs = field(default_factory=Runs.empty)
    held_paths: Paths = field(default_factory=Paths.empty)
    added: Added
    denoising: Denoising = field(default_factory=Denoising)
    #: The earlier quarter, if the study was rolled forward.
    prior: Prior | None = None
    #: How often results have been replaced or runs withdrawn.
    n_corrections: int = 0

    @property
    def n_valued(self) -> int:
        """How many valuations there are to fit."""
        return self.runs.n_valued + len(self.added)

    @property
    def needs_lines(self) -> bool:
        """Whether the firm's value depends on each simulated line, and not only on their sum."""
        return self.firm is not None and self.firm.total is not None and bool(self.lines)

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
        return (
            self.prior.runs if self.prior else OldRuns(self.scenarios[:0], none, none, none, values)
        )

    @property
    def active_prior(self) -> Prior | None:
        """The prior, for as long as its runs are worth repeating."""
        return None if self.prior is None or self.prior.is_outdated else self.prior

    def given_base_value(self, line: int) -> tuple[float, float] | None:
        """Return the base value of the line at this position and its error, if it was given."""
        if self.line_base_values is None or np.isnan(self.line_base_values[line, 0]):
            return None
        return float(self.line_base_values[line, 0]), float(self.line_base_values[line, 1])

    def ids_of(self, runs: Runs) -> Array:
        """Return the ids of the runs' scenarios. The study must have ids."""
        assert self.ids is not None
        old_ids = self.ids[:0] if self.prior is None or self.prior.ids is None else self.prior.ids
        ids, n_scenarios = np.concatenate([self.ids, old_ids]), len(self.scenarios)
        places = np.where(runs.is_base, len(self.ids) - 1, runs.scenario)
        places = np.where(runs.is_repeat, len(self.ids) + runs.old_run, places)
        places = np.where(runs.scenario >= n_scenarios, len(ids) - n_scenarios + places, places)
        if len(self.moved):
            ids = np.concatenate(
                [ids, unused_ids(ids, np.arange(1, len(self.moved) + 1), "cover_")]
            )
        return ids[places]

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
    while any(str(each).startswith(longer) for each in taken.tolist()):
        longer += prefix
    return np.array([f"{longer}{each}" for each in labels.tolist()], object)
