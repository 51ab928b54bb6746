"""Standard normal shocks, in blocks that any worker can reproduce independently of the others."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from .._utils.parallel import row_blocks, stream
from .._utils.typing import Array
from ..basis._sobol import GRID, cell_centres, next_cells, sobol_engine

#: A simulator receives at most this many paths per call, so that its arrays stay in the cache.
_MOST_PATHS = 2**14
#: For the same reason, it receives at most this many shocks per call (8 MB).
_MOST_SHOCKS = 2**20


def paths_at_once(n_shocks: int) -> int:
    """Return how many paths to simulate at a time: a power of two, the same on any machine."""
    return min(_MOST_PATHS, 1 << max((_MOST_SHOCKS // max(n_shocks, 1)).bit_length() - 1, 0))


def sobol_dimensions(n_outer: int, n_inner: int) -> tuple[Array, Array]:
    """Assign Sobol dimensions alternately to the outer and the inner shocks.

    The first dimensions are the most evenly distributed, so both kinds of shock get some of them.
    """
    outer, inner = np.arange(n_outer), np.arange(n_inner)
    return outer + np.minimum(outer, n_inner), inner + np.minimum(inner + 1, n_outer)


@dataclass(frozen=True)
class ShockBlock:
    """Everything that is needed to draw the shocks of one block of rows."""

    seed: np.random.SeedSequence
    key: tuple[int, ...]
    n_rows: int
    n_shocks: int
    sobol: bool
    #: The Sobol sequence, advanced to this block's first row, and the dimensions to take from it.
    engine: qmc.Sobol | None
    dimensions: Array | None
    #: If given, each row's paths depend on its own seed alone, and not on the other rows.
    row_seeds: Array | None = None

    def draw(self) -> Array:
        """Return one path per row, as an array of shape (n_rows, n_shocks)."""
        return next(self.draw_paths(1))[:, 0]

    def draw_paths(self, n_paths: int) -> Iterator[Array]:
        """Yield ``n_paths`` paths per row, in chunks of shape (n_rows, chunk, n_shocks)."""
        rng = stream(self.seed, *self.key)
        chunks = row_blocks(n_paths, max(paths_at_once(self.n_shocks) // self.n_rows, 1))
        sizes = [chunk.stop - chunk.start for chunk in chunks]
        if self.row_seeds is not None and self.n_shocks:
            yield from self._draw_by_row(self.row_seeds, sizes)
            return
        if not self.sobol or not self.n_shocks:
            yield from (rng.standard_normal((self.n_rows, size, self.n_shocks)) for size in sizes)
            return
        if self.engine is None:
            cells = rng.integers(GRID, size=(self.n_rows, self.n_shocks), dtype=np.uint32)
        else:
            cells = next_cells(copy.deepcopy(self.engine), self.n_rows)[:, self.dimensions]
        if n_paths == 1:
            yield ndtri(cell_centres(cells[:, None]))
            return
        # The paths of each row form a Sobol net, which is digitally shifted by that row's point.
        net = sobol_engine(self.n_shocks, rng)
        for size in sizes:
            yield ndtri(cell_centres(cells[:, None] ^ next_cells(net, size)))

    def _draw_by_row(self, seeds: Array, sizes: list[int]) -> Iterator[Array]:
        rngs = [np.random.default_rng(seed) for seed in seeds.tolist()]
        if not self.sobol:
            for size in sizes:
                yield np.array([rng.standard_normal((size, self.n_shocks)) for rng in rngs])
            return
        # All rows use the same net. Each has its own random shift, which makes them independent.
        cells = np.array([rng.integers(GRID, size=self.n_shocks, dtype=np.uint32) for rng in rngs])
        net = sobol_engine(self.n_shocks, np.random.default_rng(0))
        for size in sizes:
            yield ndtri(cell_centres(cells[:, None] ^ next_cells(net, size)))


def shock_blocks(
    blocks: list[slice],
    n_shocks: int,
    sampler: str,
    seed: np.random.SeedSequence,
    stage: int,
    dimensions: Array | None,
) -> Iterator[ShockBlock]:
    """Yield a ``ShockBlock`` for each block of rows.

    With the Sobol sampler, the rows follow one sequence in the given ``dimensions``. If
    ``dimensions`` is None, the rows are independent of each other, and only the paths within a row
    are Sobol points.
    """
    engine = None
    if sampler == "sobol" and dimensions is not None and n_shocks:
        engine = sobol_engine(int(dimensions[-1]) + 1, stream(seed, stage))
    for index, rows in enumerate(blocks):
        n_rows = rows.stop - rows.start
        key = (stage, index)
        yield ShockBlock(
            seed, key, n_rows, n_shocks, sampler == "sobol", copy.deepcopy(engine), dimensions
        )
        if engine is not None:
            engine.fast_forward(n_rows)
