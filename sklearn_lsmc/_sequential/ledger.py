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
    CHANGE = 110


@dataclass(frozen=True, eq=False)
class Denoising:
    """The names of the shocks and controls in the results, and the state of denoising.

    ``waiting`` holds the paths of the open round's finished runs, which are denoised together when
    the round closes. After that, only a selection of them (``past``) and the fitted ``network`` are
    kept, to help with denoising the next round.
    """

    shock_names: tuple[str, ...] = ()
    control_names: tuple[str, ...] = ()
    waiting: Paths = field(default_factory=Paths.empty)
    past: Paths = field(default_factory=Paths.empty)
    network: ShockNetwork | None = None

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
    #: The base value that the user gave, and its standard error.
    base_value: tuple[float, float] | None = None
    #: The names of the lines of business, and any base value and standard error given for each.
    lines: tuple[str, ...] = ()
    line_base_values: Array | None = None
    #: Whether the values are those of one line, although the runs were chosen for the total.
    is_of_line: bool = False
    measure: RiskMeasure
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

    def ids_of(self, runs: Runs) -> Array:
        """Return the ids of the runs' scenarios. The study must have ids."""
        assert self.ids is not None
        old_ids = self.ids[:0] if self.prior is None or self.prior.ids is None else self.prior.ids
        places = np.where(runs.is_base, len(self.ids) - 1, runs.scenario)
        places = np.where(runs.is_repeat, len(self.ids) + runs.old_run, places)
        return np.concatenate([self.ids, old_ids])[places]

    def factors(self, runs: Runs, column: int | slice = slice(None)) -> Array:
        """Return the factors of the runs' scenarios."""
        factors = self.scenarios[runs.scenario, column]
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
