"""The parallel work on a real cluster of worker processes on loopback.

Classes are defined inside functions, so that they travel to the workers by value.
"""

import contextlib
import logging
import multiprocessing
import os

import dask
import joblib
import pytest
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_lsmc import (
    AutoLSMCRegressor,
    LSMCRegressor,
    RiskStudy,
    SplineLSMCRegressor,
    ValueAtRisk,
)
from sklearn_lsmc.estimation import bootstrap_risk, nested_risk, posterior_risk
from sklearn_lsmc.exercise import price_bounds
from sklearn_lsmc.simulators import BermudanOptionSimulator, HestonSimulator, PutSimulator

VAR = ValueAtRisk(0.95, "lower")
BERMUDAN = BermudanOptionSimulator(n_dates=4)
X, Y = PutSimulator().sample(20_000, random_state=0)
MANY = PutSimulator().sample_scenarios(280_000, random_state=1)
START = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"

# One cluster serves all of these tests.
pytestmark = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
    }
    settings = {
        # Or the cluster retires a worker that is down again 15 seconds after its first death.
        "distributed.deploy.lost-worker-timeout": "1h",
        "distributed.worker.multiprocessing-method": START,
    }
    with dask.config.set(settings):
        # A worker that replaces a dead one then need not import everything again.
        get_mp_context().set_forkserver_preload(["distributed", "sklearn_lsmc.estimation"])
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
            Client(cluster) as client,
        ):
            yield client


def on_cluster(client, job):
    client.wait_for_workers(2, timeout=60)
    with joblib.parallel_config("dask"):
        return job(-1)


def fuse(folder, calls, deaths=1):
    """Return a function that ends its worker process after that many calls, a few times."""
    parent = os.getpid()

    def tick():
        if os.getpid() != parent:
            with open(folder / "calls", "a") as log:
                log.write("x")
            if (folder / "calls").stat().st_size > calls:
                for death in range(deaths):
                    with contextlib.suppress(FileExistsError):
                        (folder / f"killed{death}").touch(exist_ok=False)
                        os._exit(1)

    return tick


def jobs(tick=lambda: None):
    class Put(PutSimulator):
        def inner(self, X, z):
            tick()
            return super().inner(X, z)

    class Polynomial(LSMCRegressor):
        def fit(self, X, y):
            tick()
            return super().fit(X, y)

    def auto(n_jobs):
        models = [Polynomial(degree) for degree in (1, 2, 3)]
        return (
            AutoLSMCRegressor(estimators=models, n_jobs=n_jobs, random_state=0).fit(X, Y).predict(X)
        )

    def study(n_jobs):
        options = {"n_rounds": 2, "estimator": SplineLSMCRegressor(), "random_state": 0}
        return figures(RiskStudy(X[:2_000], VAR, 4_000, **options).run(Put(), n_jobs=n_jobs))

    def figures(estimate):
        return estimate.value, estimate.std_error

    return {
        "sample": lambda n: Put().sample(2**18, sampler="sobol", random_state=0, n_jobs=n)[1],
        "nested": lambda n: figures(nested_risk(Put(), VAR, 1_000_000, random_state=0, n_jobs=n)),
        "bootstrap": lambda n: figures(
            bootstrap_risk(Polynomial(), X, Y, X, VAR, n_resamples=20, random_state=0, n_jobs=n)
        ),
        "auto": auto,
        "study": study,
    }


@pytest.mark.parametrize("name", jobs())
def test_numbers_equal_a_serial_run_though_a_worker_dies(client, name, tmp_path):
    result = on_cluster(client, jobs(fuse(tmp_path, calls=6))[name])
    assert (tmp_path / "killed0").exists()
    assert_array_equal(result, jobs()[name](1))


@pytest.mark.parametrize(
    "job",
    [
        lambda n: HestonSimulator().sample(50_000, random_state=0, n_jobs=n)[1],
        lambda n: (
            price_bounds(BERMUDAN, n_paths=5_000, n_inner=4, random_state=0, n_jobs=n).interval
        ),
        lambda n: BERMUDAN.sample_paths(9_000, random_state=0, n_jobs=n)[1],
        lambda n: (
            AutoLSMCRegressor(cv=2, random_state=0, n_jobs=n).fit(X[:3_000], Y[:3_000]).predict(X)
        ),
        lambda n: (
            posterior_risk(
                SplineLSMCRegressor().fit(X, Y), MANY, VAR, random_state=0, n_jobs=n
            ).interval
        ),
    ],
    ids=["heston", "bounds", "paths", "auto", "many scenarios"],
)
def test_numbers_equal_a_serial_run(client, job):
    assert_array_equal(on_cluster(client, job), job(1))


def test_a_run_survives_losing_every_copy_of_its_data(client, tmp_path):
    result = on_cluster(client, jobs(fuse(tmp_path, calls=0, deaths=2))["bootstrap"])
    # Either both workers die, or the first to die held the only copy.
    assert (tmp_path / "killed0").exists()
    assert_array_equal(result, jobs()["bootstrap"](1))


def test_large_arrays_are_sent_once_and_tasks_keep_to_one_thread(client, monkeypatch):
    sent, scatter = [], client.scatter
    monkeypatch.setattr(
        client, "scatter", lambda data, **k: sent.append(data) or scatter(data, **k)
    )

    class Watchful(LSMCRegressor):
        def fit(self, X, y):
            assert {pool["num_threads"] for pool in threadpool_info()} == {1}
            return super().fit(X, y)

    def allow_two_threads():
        threadpool_limits(2, user_api="blas")

    # Two BLAS threads in each worker would oversubscribe, unless the tasks hold them back. A task
    # sets them, as threadpoolctl ignores a change from any thread but the one that set a limit.
    client.wait_for_workers(2, timeout=60)
    for worker in client.nthreads():
        client.submit(allow_two_threads, workers=[worker], pure=False).result()
    scenarios = X + 1
    on_cluster(
        client, lambda n: bootstrap_risk(Watchful(), X, Y, scenarios, VAR, n_resamples=40, n_jobs=n)
    )
    assert sorted(each.tobytes() for each in sent) == sorted(e.tobytes() for e in (X, Y, scenarios))
