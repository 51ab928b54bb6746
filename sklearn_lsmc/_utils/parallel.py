"""Random seeds, and parallel tasks that give the same result on every joblib backend."""

import functools
import itertools
import numbers
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from .typing import Array, Seed

T = TypeVar("T")

#: Tasks that are lost with a worker are tried this many times in all. That is enough to survive an
#: occasional crash, and still stops a task that kills every worker.
_ATTEMPTS = 4
#: The default block size is a compromise between the overhead per call and the working memory.
_BLOCK_ROWS = 2**14


def root_seed(random_state: Seed) -> np.random.SeedSequence:
    """Turn any kind of ``random_state`` into a seed, never touching NumPy's global state."""
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return np.random.SeedSequence(int.from_bytes(random_state.bytes(16), "little"))
    if random_state is None:
        return np.random.SeedSequence()
    if isinstance(random_state, numbers.Integral) and random_state >= 0:
        return np.random.SeedSequence(int(random_state))
    raise ValueError(
        "random_state must be None, a non-negative integer, a RandomState or a Generator; "
        f"got {random_state!r}."
    )


def integer_seed(random_state: Seed) -> int:
    """Return an integer seed, for an object that must be seeded the same way several times."""
    return int(root_seed(random_state).generate_state(1)[0])


def entropy_of(random_state: Seed) -> int:
    """Return an integer that, given as ``random_state``, has the same effect."""
    return cast(int, root_seed(random_state).entropy)


def stream(seed: np.random.SeedSequence, *key: int) -> np.random.Generator:
    """Return the generator for ``key``, so that a task draws the same numbers wherever it runs."""
    child = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *key))
    return np.random.Generator(np.random.SFC64(child))


def row_blocks(n_rows: int, size: int) -> list[slice]:
    """Cut ``range(n_rows)`` into slices of ``size`` rows."""
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def by_blocks(function: Callable[[Array], Array], X: Array, size: int = _BLOCK_ROWS) -> Array:
    """Apply a function that returns one value per row to blocks of rows, to limit its memory."""
    values = np.empty(len(X))
    for rows in row_blocks(len(X), size):
        values[rows] = function(X[rows])
    return values


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


_lock = threading.Lock()
_blas_limits: list[Any] = []


@contextmanager
def single_thread() -> Iterator[None]:
    """Limit BLAS and OpenMP to one thread.

    The BLAS limit applies to the whole process, so only the last of several concurrent tasks to
    finish restores it. The OpenMP limit applies only to the calling thread.
    """
    pools = _thread_pools()
    with _lock:
        _blas_limits.append(None if _blas_limits else pools.select(user_api="blas").limit(limits=1))
        _release_blas_control(pools)
    try:
        with pools.select(user_api="openmp").limit(limits=1):
            yield
    finally:
        with _lock:
            if (limit := _blas_limits.pop()) is not None:
                limit.restore_original_limits()
                _release_blas_control(pools)


def _release_blas_control(pools: ThreadpoolController) -> None:
    """Let other threads set OpenBLAS's limit.

    From threadpoolctl 3.8, the thread that set it keeps control until it leaves a ``with`` block.
    """
    with pools.select(user_api="openmp").limit(limits=None):
        pass


def _run_task(
    number: int, function: Callable[..., T], task: tuple[Any, ...], *shared: Any
) -> tuple[int, T]:
    # One thread per task fixes the order of sums, and stops workers from oversubscribing the cores.
    with single_thread():
        return number, function(*shared, *task)


def run_tasks(
    function: Callable[..., T],
    shared: tuple[Any, ...],
    tasks: Iterable[tuple[Any, ...]],
    n_tasks: int,
    *,
    n_jobs: int | None,
    verbose: bool,
    label: str,
    in_order: bool = True,
) -> Iterator[T]:
    """Yield ``function(*shared, *task)`` for each task, in order or as each one finishes."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")
    if n_tasks == 1 or effective_n_jobs(n_jobs) == 1:
        results: Iterable[T] = (_run_task(0, function, task, *shared)[1] for task in tasks)
    else:
        results = _on_workers(function, shared, enumerate(tasks), n_jobs, in_order)
    yield from tqdm(results, total=n_tasks, desc=label) if verbose else results


def _on_workers(
    function: Callable[..., T],
    shared: tuple[Any, ...],
    tasks: Iterator[tuple[int, tuple[Any, ...]]],
    n_jobs: int | None,
    in_order: bool,
) -> Iterator[T]:
    """Run the tasks on workers, and resubmit those that are lost when a worker dies.

    The shared values are passed as separate arguments, so that Dask's backend can find the large
    ones and send them only once. A task's own values stay in a tuple and are sent with the task, so
    that the scheduler can always rerun it.
    """
    unfinished: dict[int, tuple[Any, ...]] = {}
    shared = _read_into_memory(shared)

    def calls() -> Iterator[Any]:
        """Yield the lost tasks first, and then create new ones only as the workers need them."""
        for number, task in itertools.chain(list(unfinished.items()), tasks):
            unfinished[number] = task
            yield delayed(_run_task)(number, function, _read_into_memory(task), *shared)

    # A batch would hold back its finished tasks until its last one is done.
    options = {"return_as": "generator_unordered", "batch_size": 1}
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            parallel = Parallel(n_jobs, **({"return_as": "generator"} if in_order else options))
        except ValueError:  # The backend can only return a whole list.
            parallel = Parallel(n_jobs)
        try:
            for number, result in parallel(calls()):
                del unfinished[number]
                yield result
            return
        except (CancelledError, BrokenExecutor):
            if attempt == _ATTEMPTS:
                raise


def _read_into_memory(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Replace each array or table that is a view of a memory-mapped file with a copy.

    joblib makes a worker reopen the file instead, and scrambles a view that is transposed, as the
    data of a pandas table is. Pickling keeps the order in memory, and so the last bits of a result.
    """
    return tuple(pickle.loads(pickle.dumps(each)) if _is_mapped(each) else each for each in values)


def _is_mapped(data: Any) -> bool:
    """Return whether the data is a view of a memory-mapped array."""
    if isinstance(data, pd.DataFrame):
        return any(_is_mapped(column.values) for _, column in data.items())
    return isinstance(data, np.ndarray) and (
        isinstance(data.base, np.memmap) or _is_mapped(data.base)
    )
