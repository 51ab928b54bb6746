import dataclasses
import math
import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from sklearn_lsmc import ExceedanceProbability, ExpectedExcess, ExpectedShortfall, ValueAtRisk

MEASURES = [
    kind(setting, tail)
    for kind, setting in [
        (ValueAtRisk, 0.9),
        (ExpectedShortfall, 0.87),
        (ExceedanceProbability, 1.0),
        (ExpectedExcess, 1.0),
    ]
    for tail in ("upper", "lower")
]


@pytest.mark.parametrize(
    ("measure", "values", "expected"),
    [
        (ValueAtRisk(0.995), range(1, 1001), 995),
        (ValueAtRisk(0.9), range(1, 11), 9),
        (ValueAtRisk(0.995, "lower"), range(1, 1001), 6),
        (ExpectedShortfall(0.75), range(5), 3.8),
        (ExpectedShortfall(0.75, "lower"), range(5), 0.2),
        (ExceedanceProbability(2), [1, 2, 2, 3], 0.25),
        (ExceedanceProbability(2, "lower"), [1, 2, 2, 3], 0.25),
        (ExpectedExcess(2), [0, 2, 5, 3], 1.0),
        (ExpectedExcess(2, "lower"), [0, 2, 5, 3], 0.5),
    ],
)
def test_known_figures(measure, values, expected):
    assert measure(values) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("n", [100, 300, 1_000, 4_700, 100_000])
@pytest.mark.filterwarnings("ignore:A level of")
def test_rank_is_that_of_exact_arithmetic(n):
    values = np.arange(1.0, n + 1)
    for percent in range(1, 100, 1 if n < 10_000 else 14):
        rank = math.ceil(Fraction(percent, 100) * n)
        assert ValueAtRisk(percent / 100)(values) == rank
        assert ValueAtRisk(percent / 100)(values, np.full(n, 1.1)) == rank


def test_shortfall_is_the_mean_of_the_tail_of_a_repeated_sample(rng):
    values = rng.normal(size=37)
    worst = np.sort(values.repeat(100))[-37 * 13 :]
    assert ExpectedShortfall(0.87)(values) == pytest.approx(worst.mean())


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
def test_weights_repeat_and_drop_rows(measure, rng):
    for _ in range(20):
        values, weights = rng.integers(-4, 5, 60), rng.integers(0, 4, 60)
        expected = measure(values.repeat(weights))
        assert measure(values, weights) == pytest.approx(expected)
        assert measure(values, weights / weights.sum()) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ValueAtRisk(99.5), "write 0.995"),
        (lambda: ValueAtRisk(float("nan")), "level must be a finite"),
        (lambda: ValueAtRisk(tail="left"), "tail must be one of"),
        (lambda: ExpectedExcess(None), "threshold"),
        (lambda: ValueAtRisk()([1, np.nan]), "NaN, first at row 1"),
        (lambda: ValueAtRisk()([]), "empty"),
        (lambda: ValueAtRisk()(np.ones((3, 2))), r"one column.*\(3, 2\)"),
        (lambda: ValueAtRisk()(["0,5"]), "decimal comma"),
        (lambda: ValueAtRisk()([1, 2], [1, -1]), "negative; row 1"),
        (lambda: ValueAtRisk()([1, 2], [1]), "1 entries for 2 rows"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_thin_tail_warns_at_the_callers_line():
    with pytest.warns(UserWarning, match="under one scenario.*at least 200") as caught:
        assert ValueAtRisk(0.995)(range(50)) == 49
    assert caught[0].filename == __file__
    assert ValueAtRisk(0.995)(pd.DataFrame({"v": range(200)})) == 198


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
def test_measures_are_immutable_values(measure):
    assert {measure} == {pickle.loads(pickle.dumps(measure))}
    with pytest.raises(dataclasses.FrozenInstanceError):
        measure.tail = "lower"


def test_a_tail_is_thin_by_its_weight_and_not_its_rows():
    assert ValueAtRisk(0.995)(range(50), np.full(50, 5)) == 49


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
def test_given_the_total_mass_only_the_tail_is_needed(measure, rng):
    values, weights = rng.normal(size=500), rng.uniform(1, 2, 500)
    worse = (
        measure.sign * values > 0 if hasattr(measure, "level") else measure.sign * (values - 1) > 0
    )
    figure = measure.figure(values[worse], weights[worse], weights.sum())
    assert figure == pytest.approx(measure(values, weights))
