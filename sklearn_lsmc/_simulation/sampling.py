"""Running a simulator's two functions in seeded blocks, on any number of workers."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._utils import limits
from .._utils.parallel import row_blocks, run_tasks
from .._utils.typing import Array
from .._validation.parameters import check_integer
from .._validation.paths import check_result
from ..basis._sobol import warn_if_unbalanced
from ..denoising._crossfit import cross_fit
from ..denoising._sample import PathSample
from .model import Model, check_definition, checked_outer
from .shocks import ShockBlock, paths_at_once, shock_blocks, sobol_dimensions

#: The keys of the separate random streams that are derived from one seed.
OUTER, INNER, DENOISING = 0, 1, 2
#: Outer and inner shocks share one Sobol sequence only up to this many factors. In a shared
#: sequence the inner shocks are a function of the scenario. With more factors, that function forms
#: a pattern so coarse that a regressor mistakes it for part of the value.
_MOST_JOINT_FACTORS = 6
#: With several paths per scenario, one task simulates up to this many chunks of paths. More chunks
#: spread its set-up cost further, but leave fewer tasks to share among the workers.
_CHUNKS_PER_TASK = 8


def draw_scenarios(
    simulator: Model, n: int, *, sampler: str, seed: np.random.SeedSequence, **work: Any
) -> Array:
    """Return ``n`` real-world scenarios. ``work`` holds ``n_jobs`` and ``verbose``."""
    check_definition(simulator, sampler)
    n = check_integer(n, "n")
    limits.CELLS.check(n * len(simulator.feature_names), "The sample", "Draw it in batches.")
    if sampler == "sobol":
        warn_if_unbalanced(n)
    blocks = row_blocks(n, paths_at_once(simulator.n_outer_shocks))
    dimensions = sobol_dimensions(simulator.n_outer_shocks, simulator.n_inner_shocks)[OUTER]
    block_shocks = shock_blocks(blocks, simulator.n_outer_shocks, sampler, seed, OUTER, dimensions)
    tasks = ((shocks,) for shocks in block_shocks)
    results = run_tasks(
        _scenario_block, (simulator,), tasks, len(blocks), label="Scenarios", **work
    )
    X = np.empty((n, len(simulator.feature_names)))
    for rows, scenarios in zip(blocks, results, strict=True):
        X[rows] = scenarios
    return X


def inner_dimensions(simulator: Model) -> Array | None:
    """Return the inner shocks' dimensions in the scenarios' Sobol sequence.

    Return None if there are too many factors for the two to share a sequence.
    """
    if len(simulator.feature_names) > _MOST_JOINT_FACTORS:
        return None
    return sobol_dimensions(simulator.n_outer_shocks, simulator.n_inner_shocks)[INNER]


def draw_values(
    simulator: Model, X: Array, n_inner: int, **options: Any
) -> Iterator[tuple[slice, tuple[Array, Array]]]:
    """Yield slices of the rows, with each row's mean cash flow and sum of squared deviations.

    The options are those of ``_run_blocks``.
    """
    return _run_blocks(_value_block, simulator, X, n_inner, **options)


def draw_paths(
    simulator: Model, X: Array, n_inner: int, *, antithetic: bool = False, **options: Any
) -> tuple[Array, Array]:
    """Return the paths that ``draw_values`` averages, with one row of them per scenario.

    The first array holds their cash flows. The second holds their shocks, along a third axis.
    """
    blocks = _run_blocks(_path_block, simulator, X, n_inner, antithetic=antithetic, **options)
    flows = np.empty((len(X), n_inner * (1 + antithetic)))
    shocks = np.empty((*flows.shape, simulator.n_inner_shocks), np.float32)
    for rows, paths in blocks:
        flows[rows], shocks[rows] = paths
    return flows, shocks


def denoised_values(simulator: Model, X: Array, n_inner: int, **options: Any) -> Array:
    """Return each scenario's mean over denoised paths. The options are those of ``draw_paths``."""
    n_paths = len(X) * n_inner * (1 + options["antithetic"])
    limits.CELLS.check(n_paths * simulator.n_inner_shocks, "Denoising", "Draw it in batches.")
    flows, shocks = draw_paths(simulator, X, n_inner, **options)
    scenario = np.arange(len(X)).repeat(flows.shape[1])
    shocks = shocks.reshape(n_paths, -1)[:, : limits.SHOCKS.most]
    is_balanced = options["antithetic"] or options["sampler"] == "sobol"
    group = scenario if is_balanced else np.arange(n_paths)
    sample = PathSample(X, scenario, flows.ravel(), np.ones(n_paths), shocks, shocks[:, :0], group)
    seed = np.random.SeedSequence(options["seed"].entropy, spawn_key=(DENOISING,))
    denoised = cross_fit(sample, seed, n_jobs=options["n_jobs"], verbose=options["verbose"])
    return denoised.values.reshape(flows.shape).mean(axis=1)


def _run_blocks(
    function: Callable[..., tuple[Array, Array]],
    simulator: Model,
    X: Array,
    n_inner: int,
    *,
    sampler: str,
    seed: np.random.SeedSequence,
    antithetic: bool = False,
    dimensions: Array | None = None,
    row_seeds: Array | None = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Iterator[tuple[slice, tuple[Array, Array]]]:
    """Yield slices of the rows, each with the result of ``function`` for its inner paths."""
    simulator.prepare_for_workers()
    at_once = paths_at_once(simulator.n_inner_shocks)
    blocks = row_blocks(len(X), max(at_once * min(n_inner, _CHUNKS_PER_TASK) // n_inner, 1))
    block_shocks = shock_blocks(blocks, simulator.n_inner_shocks, sampler, seed, INNER, dimensions)
    if row_seeds is not None:
        pairs = zip(blocks, block_shocks, strict=True)
        block_shocks = (replace(shocks, row_seeds=row_seeds[rows]) for rows, shocks in pairs)
    tasks = (
        (X[rows], shocks, n_inner, antithetic)
        for rows, shocks in zip(blocks, block_shocks, strict=True)
    )
    work: dict[str, Any] = {"n_jobs": n_jobs, "verbose": verbose, "label": "Inner paths"}
    results = run_tasks(function, (simulator,), tasks, len(blocks), **work)
    return zip(blocks, results, strict=True)


def _flows(simulator: Model, X: Array, z: Array) -> Array:
    """Return a row of cash flows for each scenario. The simulator may overwrite ``z``."""
    n_rows, n_paths, n_shocks = z.shape
    flows = simulator.inner(X.repeat(n_paths, axis=0), z.reshape(n_rows * n_paths, n_shocks))
    name = f"{type(simulator).__name__}.inner"
    return check_result(flows, (n_rows * n_paths,), name).reshape(n_rows, n_paths)


def _path_block(
    simulator: Model, X: Array, shocks: ShockBlock, n_inner: int, antithetic: bool
) -> tuple[Array, Array]:
    flows, kept = [], []
    for drawn in shocks.draw_paths(n_inner):
        for z in (-drawn, drawn) if antithetic else (drawn,):
            kept.append(z.astype(np.float32))
            flows.append(_flows(simulator, X, z))
    return np.hstack(flows), np.hstack(kept)


def _scenario_block(simulator: Model, shocks: ShockBlock) -> Array:
    return checked_outer(simulator, shocks.draw())


def _value_block(
    simulator: Model, X: Array, shocks: ShockBlock, n_inner: int, antithetic: bool
) -> tuple[Array, Array]:
    mean, squares, done = np.zeros(len(X)), np.zeros(len(X)), 0
    for z in shocks.draw_paths(n_inner):
        size = z.shape[1]
        if antithetic:
            flows = (_flows(simulator, X, -z) + _flows(simulator, X, z)) / 2
        else:
            flows = _flows(simulator, X, z)
        if n_inner == 1:
            return flows[:, 0], np.empty(0)
        # Chan's update merges the chunk's mean and squared deviations without cancellation.
        chunk_mean = flows.mean(axis=1)
        gap, share = chunk_mean - mean, size / (done + size)
        squares += ((flows - chunk_mean[:, None]) ** 2).sum(axis=1) + gap**2 * done * share
        mean += gap * share
        done += size
    return mean, squares
