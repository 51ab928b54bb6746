"""The holder of users' functions."""

import pickle

import numpy as np
import pytest

from sklearn_lsmc._validation.functions import UserFunction

VALUES = np.random.default_rng(0).normal(100, 10, size=(20_000, 2))


def test_a_change_is_noticed_even_if_it_affects_only_the_most_extreme_row():
    values = VALUES[:, 0]
    limits = {"strike": np.sort(values)[-2]}
    held, results = UserFunction.tried(lambda v: np.maximum(v - limits["strike"], 0), "f", values)
    assert np.count_nonzero(results) == 1
    np.testing.assert_array_equal(held(values), results)
    limits["strike"] += 0.01
    with pytest.raises(ValueError, match="f has changed"):
        held(values[:5])


def test_a_function_of_a_data_frame_keeps_the_names_of_its_results():
    held, results = UserFunction.tried(lambda X: 2 * X[["b"]], "f", VALUES, columns=["a", "b"])
    assert held.outputs == ("b",)
    np.testing.assert_array_equal(results, 2 * VALUES[:, 1:])


def test_a_function_of_several_tables_can_be_pickled():
    held = pickle.loads(pickle.dumps(UserFunction.tried(np.maximum, "f", VALUES, -VALUES)[0]))
    np.testing.assert_array_equal(held(VALUES, -VALUES), VALUES)


@pytest.mark.parametrize(
    "function",
    [np.sort, np.cumsum, np.mean, lambda v: v / v.max(), lambda v: v - VALUES[:, 1]],
)
def test_a_function_that_mixes_the_rows_is_refused(function):
    with pytest.raises(ValueError, match="each row on its own"):
        UserFunction.tried(function, "f", VALUES[:, 0])
