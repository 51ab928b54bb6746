import numpy as np
import pytest
from scipy import stats

from sklearn_lsmc import ExpectedShortfall
from sklearn_lsmc.estimation import backtest

VAR = stats.norm.ppf(0.95)
SHORTFALL = stats.norm.pdf(VAR) / 0.05


@pytest.mark.parametrize(("tail", "varies"), [("upper", False), ("lower", True)])
def test_a_right_figure_gives_standard_scores_and_a_low_one_is_rejected(tail, varies, rng):
    measure, right, low = ExpectedShortfall(0.95, tail), [], []
    for _ in range(300):
        scale = measure.sign * (rng.uniform(1, 2, 1_000) if varies else 1.0)
        realised, var = scale * rng.normal(size=1_000), scale * VAR if varies else None
        right.append(backtest(scale * SHORTFALL, realised, measure, var=var).statistic)
        low.append(backtest(0.85 * scale * SHORTFALL, realised, measure, var=var))
    assert abs(np.mean(right)) < 0.2
    assert np.std(right) == pytest.approx(1, abs=0.13)
    assert np.mean([test.p_value < 0.05 and test.statistic > 0 for test in low]) > 0.9
