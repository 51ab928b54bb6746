"""Large tables, whose neighbouring rows are merged before the fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_lsmc import BayesianLSMCRegressor, ResponseClusteredRegressorCV
from sklearn_lsmc.regressors._posterior.sample import Sample


def value(X):
    return 10 * np.maximum(X[:, 0] + X[:, 1] - 1, 0) + X[:, 1] ** 2


@pytest.fixture
def table(rng):
    X = rng.normal(size=(60_000, 2))
    return X, value(X) + 5 * rng.normal(size=len(X))


def test_every_row_counts_and_curvature_adds_no_bias(table):
    sample = Sample.condensed(*table, None)
    scaling = sample.scaling
    X = sample.inputs[:-1].T * scaling.scale + scaling.center
    errors = scaling.y_center + scaling.y_scale * sample.y - value(X)
    paths = sample.counts * sample.rows_per_row
    assert len(X) < 5_000
    assert paths.sum() == pytest.approx(60_000)
    assert np.average(errors, weights=paths) == pytest.approx(
        np.mean(table[1] - value(table[0])), abs=0.005
    )
    assert np.sqrt(np.mean(paths * errors**2)) == pytest.approx(5, rel=0.05)


def test_the_order_and_the_units_of_the_rows_do_not_matter(table, rng):
    (X, y), order = table, rng.permutation(60_000)
    proxy = BayesianLSMCRegressor(random_state=0, n_networks=1, polynomial=False)
    expected = proxy.fit(X, y).predict(X[:500])
    assert_allclose(proxy.fit(X[order], y[order]).predict(X[:500]), expected, atol=0.05)
    found = proxy.fit(1e6 + 1e-2 * X, y).predict(1e6 + 1e-2 * X[:500])
    assert_allclose(found, expected, atol=0.3)


def test_a_mapped_file_is_fitted_with_progress_and_an_honest_error(table, tmp_path, capsys):
    np.save(tmp_path / "X.npy", table[0])
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    proxy = ResponseClusteredRegressorCV(random_state=0, verbose=True).fit(X, table[1])
    values, errors = proxy.predict(X[:3_000], return_std=True)
    assert "Merging rows" in capsys.readouterr().err
    assert np.std(values - value(X[:3_000])) < 0.2
    assert 0.4 < np.std((values - value(X[:3_000])) / errors) < 1.2
    assert -proxy.cv_results_["score"].max() == pytest.approx(25, rel=0.1)
    assert_allclose(proxy.predict(X[:9], return_std=True)[1], errors[:9], rtol=2e-3)
