import sys
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_lsmc import LSMCRegressor, ResponseClusteredRegressor, ResponseClusteredRegressorCV
from sklearn_lsmc.diagnostics import (
    ClusterDisplay,
    ProxySliceDisplay,
    RiskProfileDisplay,
    ValidationDisplay,
)

pytestmark = pytest.mark.usefixtures("scratch")


def test_slice_draws_the_proxy_and_the_exact_values(rng):
    X = pd.DataFrame(rng.normal(size=(101, 3)), columns=["$a_$", "b", "c"])
    proxy, (_, ax) = LSMCRegressor(1).fit(X, X @ [1, 10, 100]), plt.subplots()
    display = ProxySliceDisplay.from_estimator(
        proxy, X, "$a_$", at={"b": 2}, exact=lambda X: X.b, ax=ax
    )
    x, y = display.line_.get_data()
    assert_allclose(y, x + 20 + 100 * X.c.median())
    assert_allclose(ax.lines[0].get_ydata(), 2)
    display.figure_.canvas.draw()
    with pytest.raises(ValueError, match="unknown factor 'd'"):
        ProxySliceDisplay.from_estimator(proxy, X, "d")


def test_cluster_parts_add_up_to_the_proxy(butterfly):
    X, y, _ = butterfly
    proxy = ResponseClusteredRegressor(joint=False).fit(X, y)
    axes = ClusterDisplay.from_estimator(proxy, X, 0, y=y, at={1: 0.14}).ax_
    spots = axes[2].lines[0].get_xdata()
    expected = proxy.predict(np.column_stack([spots, 0 * spots + 0.14]))
    assert_allclose(sum(line.get_ydata() for line in axes[2].lines[:3]), expected)
    assert_allclose(sum(line.get_ydata() for line in axes[1].lines), 1)
    with pytest.raises(ValueError, match="must be a ResponseClusteredRegressor"):
        ClusterDisplay.from_estimator(LSMCRegressor().fit(X, y), X)


@pytest.mark.parametrize(
    "proxy",
    [
        ResponseClusteredRegressor(joint=True),
        ResponseClusteredRegressorCV([2, 4], random_state=0),
    ],
    ids=str,
)
def test_the_parts_of_joint_fits_add_up_too(butterfly, proxy):
    X, y, _ = butterfly
    display = ClusterDisplay.from_estimator(proxy.fit(X, y), X, 0, y=y, at={1: 0.14})
    *parts, total = (line.get_ydata() for line in display.ax_[2].lines)
    assert_allclose(total, proxy.predict(np.column_stack([display.grid, 0 * display.grid + 0.14])))
    assert_allclose(sum(parts).clip(0), total, atol=0.02)
    assert_allclose(display.probabilities.sum(axis=1), 1)
    drawn = np.array([line.get_ydata() for line in display.ax_[0].lines]).T
    assert np.isnan(drawn[display.probabilities < 0.001]).all()
    assert np.isfinite(drawn[display.probabilities > 0.1]).all()


def test_validation_errors_have_their_bars():
    proxy = LSMCRegressor(1).fit([[0], [1]], [0, 1])
    display = ValidationDisplay.from_estimator(proxy, [[0.5], [3]], [0.4, 2], std_error=[0.1, 0.2])
    inside, outside = (bars[2][0].get_segments()[0] for bars in display.ax_.containers)
    assert_allclose([inside, outside], [[[0.4, -0.1], [0.4, 0.3]], [[2, 0.6], [2, 1.4]]])


def test_risk_profile():
    X = np.arange(1.0, 101)[:, None]
    display = RiskProfileDisplay.from_estimator(
        np.ravel, X, tail="lower", levels=[0.98, 0.9], exact=2 * X
    )
    assert_allclose(
        [line.get_ydata() for line in display.ax_.lines], [[22, 6], [11, 3], [11, 3], [5.5, 1.5]]
    )


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"sklearn_lsmc\[plot\]"):
        ProxySliceDisplay.from_estimator(np.ravel, [[0], [1]])


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize(("centre", "spread"), [(-1.2e9, 3e4), (0, 4e10), (123_456, 500)])
def test_long_names_and_large_numbers_are_readable(centre, spread):
    grid, name = centre + spread * np.linspace(-1, 1, 5), "a_long_factor_name_" * 9 + "end"
    figure, ax = plt.subplots(figsize=(4.4, 2.5), layout="constrained")
    ProxySliceDisplay(grid, grid, None, name).plot(ax)
    figure.canvas.draw()
    ticks = ax.get_xticklabels()
    boxes = [tick.get_window_extent() for tick in ticks]
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
    assert len({tick.get_text() for tick in ticks}) == len(ticks)
    assert ax.xaxis.label.get_window_extent().width < figure.bbox.width
    assert ax.get_xlabel().endswith("end")
