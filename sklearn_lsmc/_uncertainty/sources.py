"""Fitted proxies as sources of posterior draws."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._formula.program import identity_of
from .._utils.correlation import correlated
from .._utils.parallel import root_seed, row_blocks, run_tasks, stream
from .._utils.typing import Array, Data
from .._validation.frames import select_rows
from .._validation.learners import posterior_draws, quiet_values

#: This many draws estimate a standard error to within about 5%.
N_DRAWS = 200
#: Many scenarios are valued in blocks of this many rows, each of which takes about a tenth of a
#: second. That is long enough to send to a worker, and needs little memory.
BLOCK_ROWS = 2**17


class Work(NamedTuple):
    """How the valuation of many scenarios is to be run."""

    n_jobs: int | None = None
    verbose: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """A proxy with ``sample_y``, and what is known about its errors.

    Sources with one ``identity`` are drawn together. If they differ in their ``column``, they are
    separate regressions on the same paths, such as a study's total and its lines of business.
    """

    proxy: Any
    seed: int
    #: A name for the fit, if that is not the proxy's fingerprint or the fingerprint is known.
    fit: Hashable = None
    column: int = 0
    #: The correlation matrix of the columns' errors, which any one of the sources may hold.
    correlation: Array | None = None
    n_draws: int = N_DRAWS
    #: The factor by which the draws understate the error, as tests of the proxy have shown.
    widening: float = 1.0
    omits: str = "features of the value that the fitting data does not show"
    #: What to do about a question that lies outside the region of the fit.
    remedy: str = "Fit on scenarios that cover the tail, or run a RiskStudy."

    @cached_property
    def identity(self) -> Hashable:
        """What the sources of one fit share. A large proxy's fingerprint is slow to compute."""
        return identity_of(self.proxy) if self.fit is None else self.fit

    def values(self, X: Data) -> Array:
        """Return the best estimate in each scenario."""
        return quiet_values(self.proxy, X)

    def draws(self, X: Data, values: Array, n_draws: int, seed: int) -> Array:
        """Return one row per draw of the ``values``. A seed gives the same functions anywhere."""
        return posterior_draws(self.proxy, X, n_draws, stream(root_seed(seed), self.column))

    def draws_together(
        self, sources: list["Source"], X: Data, known: list[Array | None], n_draws: int, seed: int
    ) -> Array | list[Array]:
        """Return joint draws of some columns of this fit, whose values may be ``known``."""
        values = [
            e.values(X) if own is None else own for e, own in zip(sources, known, strict=True)
        ]
        draws = [e.draws(X, own, n_draws, seed) for e, own in zip(sources, values, strict=True)]
        if len(sources) == 1:
            return draws
        matrix = next(each.correlation for each in sources if each.correlation is not None)
        columns = [source.column for source in sources]
        return correlated(matrix[np.ix_(columns, columns)], values, draws)


@dataclass(frozen=True, eq=False, kw_only=True)
class RefittedSource(Source):
    """A source with a column for each date, whose few draws are alternative fits.

    Their distance from the fit includes its bias, so figures are not moved toward them.
    """

    #: How many times each scenario occurs, on average.
    n_copies: float = 1.0

    def warn_if_extrapolated(self, X: Data, masses: Array) -> None:
        """Warn if too much of the ``masses``, which have a column for each date, is outside."""
        raise NotImplementedError


def values_by_blocks(source: Source, X: Data, work: Work) -> Array:
    """Return a source's values. The blocks do not depend on the workers, so neither do these."""
    if len(X) <= BLOCK_ROWS and work == Work():
        return source.values(X)
    blocks, values = row_blocks(len(X), BLOCK_ROWS), np.empty(len(X))
    tasks = ((select_rows(X, rows),) for rows in blocks)
    options: dict[str, Any] = work._asdict() | {"label": "Scenarios"}
    results = run_tasks(type(source).values, (source,), tasks, len(blocks), **options)
    for rows, result in zip(blocks, results, strict=True):
        values[rows] = result
    return values
