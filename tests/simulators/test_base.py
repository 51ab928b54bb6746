import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from scipy.special import ndtr
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_lsmc.basis import sobol_design
from sklearn_lsmc.simulators import HestonSimulator, Simulator

samplers = pytest.mark.parametrize("sampler", ["random", "sobol"])


class Sum(Simulator):
    feature_names, tail, initial_value = ("a", "b"), "upper", 1.0
    n_outer_shocks, n_inner_shocks = 2, 1

    def outer(self, z):
        return z

    def inner(self, X, z):
        return X.sum(axis=1) + 2 * z[:, 0]


@samplers
@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.xdist_group("processes")
def test_a_seed_gives_the_same_numbers_for_any_workers(sampler, backend):
    simulator, options = HestonSimulator(), {"sampler": sampler, "random_state": 3}
    X, y = simulator.sample(2**16, n_inner=2, **options)
    with joblib.parallel_config(backend):
        X2, y2 = simulator.sample(2**16, n_inner=2, n_jobs=2, **options)
    assert_array_equal(X, X2)
    assert_array_equal(y, y2)
    assert_array_equal(X, simulator.sample_scenarios(2**16, **options))
    assert len(np.unique(X[:, 0])) == len(X)


def test_a_task_uses_one_thread_and_restores_the_limit():
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    class ThreadChecking(Sum):
        def inner(self, X, z):
            assert blas_threads() <= {1}
            return super().inner(X, z)

    with threadpool_limits(2):
        before = blas_threads()
        ThreadChecking().sample(4)
        assert blas_threads() == before


def test_sobol_is_one_sequence_across_blocks_and_stages():
    X, y = Sum().sample(2**16, sampler="sobol", random_state=0)
    u = ndtr(np.column_stack([X, (y - X.sum(axis=1)) / 2]))
    for column in u.T:
        assert_array_equal(np.sort((column * 2**16).astype(int)), np.arange(2**16))
    assert (np.histogramdd(u, 16, [(0, 1)] * 3)[0] == 16).all()


@pytest.mark.parametrize("n_inner", [3, 50_000])
def test_inner_paths_have_the_right_mean_and_standard_error(n_inner):
    X = np.full((600_000 // n_inner, 2), 1e8)
    values, errors = Sum().sample_values(X, n_inner=n_inner, return_std=True, random_state=0)
    assert stats.kstest((values - 2e8) * n_inner**0.5 / 2, "norm").pvalue > 0.01
    assert np.mean(errors**2) == pytest.approx(4 / n_inner, rel=0.01)


def test_sobol_inner_paths_are_spread_and_independent_of_a_sobol_design():
    X = sobol_design(2**12, [(0, 1)] * 2, random_state=0)
    noise = Sum().sample_values(X, sampler="sobol", random_state=0) - X.sum(axis=1)
    assert np.abs(np.corrcoef(noise, X.T)[0, 1:]).max() < 4 / 2**6
    X, y = Sum().sample(64, n_inner=1024, sampler="sobol", random_state=0)
    assert 0 < np.std(y - X.sum(axis=1)) < 0.1 * 2 / 32


@samplers
def test_antithetics_cancel_linear_noise(sampler):
    X, y = Sum().sample(64, n_inner=3, antithetic=True, sampler=sampler, as_frame=True)
    assert_allclose(y, X.a + X.b, atol=1e-12)


@pytest.mark.parametrize("make", [int, np.int64, np.random.RandomState, np.random.default_rng])
def test_kinds_of_seed(make):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second, other = (Sum().sample(5, random_state=make(seed))[1] for seed in (1, 1, 2))
    assert_array_equal(first, second)
    assert not np.isin(first, other).any()
    assert not np.isin(Sum().sample(5)[1], Sum().sample(5)[1]).any()
    assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_odd_sobol_sizes_warn_once_and_keep_every_point():
    with pytest.warns(UserWarning, match="16,384 and 32,768") as caught:
        X, _ = Sum().sample(20_001, sampler="sobol", random_state=0)
    assert len(caught) == 1
    assert_array_equal(X, Sum().sample_scenarios(2**15, sampler="sobol", random_state=0)[:20_001])


def test_progress_bar(capsys):
    Sum().sample(10)
    assert not capsys.readouterr().err
    Sum().sample(10, verbose=True)
    assert "Inner paths: 100%" in capsys.readouterr().err


def test_losses():
    assert Sum().to_loss([3.0, 0.0]).tolist() == [2, -1]
    assert HestonSimulator().to_loss(0.1) == pytest.approx(1.00640089)


def test_mistakes_are_named():
    class Column(Sum):
        def inner(self, X, z):
            return z

    frame = Sum().sample_scenarios(4, as_frame=True)
    for call, message in [
        (lambda: Column().sample(4), r"Column.inner must return shape \(4,\); got \(4, 1\)"),
        (lambda: Sum().sample_values(frame[["b", "a"]]), r"\['a', 'b'\], in order; got \['b'"),
        (lambda: Sum().sample_values(np.ones((2, 3))), "must have 2 columns"),
        (lambda: Sum().sample_values(frame, return_std=True), "n_inner of at least 2"),
        (lambda: Sum().sample(1e4), "Write 10_000"),
        (lambda: Sum().sample(10**12), "limit is"),
        (lambda: Sum().sample(4, sampler="halton"), "sampler"),
        (lambda: Sum().sample(4, random_state=-1), "random_state"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(NotImplementedError, match="sample_values"):
        Sum().exact_value(frame)


def test_sobol_noise_has_no_pattern_in_the_signs_of_many_factors():
    class Wide(Sum):
        feature_names, n_outer_shocks = tuple("abcdefghij"), 10

    X, y = Wide().sample(512, sampler="sobol", random_state=0)
    # One column per subset of the factors, holding the product of their signs.
    products = linalg.hadamard(1_024)[(X > 0) @ 2 ** np.arange(10)]
    assert np.abs(np.sign(y - X.sum(axis=1)) @ products).max() < 4.5 * np.sqrt(len(X))
