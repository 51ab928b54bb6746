import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklearn_lsmc import DataWarning
from sklearn_lsmc._validation.copies import count_copies, find_copies


def significant(X, digits):
    scale = 10.0 ** (np.floor(np.log10(np.abs(X))) + 1 - digits)
    return np.round(X / scale) * scale


DRAWS = {
    "one factor": lambda z: z[:, :1],
    "five factors": lambda z: z,
    "single precision": lambda z: np.exp(z[:, :1]).astype(np.float32),
    "some discrete": lambda z: np.c_[z[:, :2].round(), z[:, 2], z[:, 3] > 0],
    "rounded": lambda z: z.round(2),
    "a floor": lambda z: np.maximum(z[:, :1], 0),
    "a huge value": lambda z: np.where(z == z[:, 0].max(), 1e30, z)[:, :1],
}
NATURAL = {
    **{f"{k} decimals": lambda z, k=k: z[:, :1].round(k) for k in range(7)},
    **{f"{k} digits": lambda z, k=k: significant(z[:, :1], k) for k in range(1, 6)},
    "two rounded": lambda z: z[:, :2].round(2),
    "five rounded": lambda z: z.round(),
    "a function of a rounded factor": lambda z: np.exp(z[:, [0, 0]].round(2) * [1, -2]),
    "sums of rounded numbers": lambda z: z.round(2).sum(axis=1, keepdims=True),
    "ratings": lambda z: np.exp(np.sin(7 * (3 * z[:, :2]).round())),
    "ratings and a floor": lambda z: np.c_[z[:, :2].round(), np.maximum(z[:, 2], 0)],
    "rare losses": lambda z: np.where(z > 2, z, 0),
    "a tree": lambda z: np.cumprod(np.where(z > 0, 1.1, 1 / 1.1), axis=1),
    "constant": lambda z: 0 * z,
}


@pytest.mark.parametrize("kind", DRAWS)
def test_copies_are_found_in_any_order(kind, rng):
    X = DRAWS[kind](rng.normal(size=(1_000, 5)))
    assert find_copies(X) is None
    for copied in (np.tile(X, (10, 1)), X.repeat(10, axis=0), rng.permutation(X.repeat(10, 0))):
        copies = find_copies(copied)
        assert copies.n_copies == pytest.approx(10)
        assert_array_equal(np.sort(copied[copies.first_rows], axis=0), np.sort(X, axis=0))
    with pytest.warns(DataWarning, match="of these 50,000 scenarios are distinct"):
        assert count_copies(rng.choice(X, 50_000)) == pytest.approx(51, rel=0.03)


def test_two_of_many_batches_share_a_seed(rng):
    X = rng.normal(size=(200_000, 2))
    X[:20_000] = X[-20_000:]
    assert find_copies(X).n_copies == pytest.approx(1.2)


@pytest.mark.parametrize("kind", NATURAL)
def test_rows_that_repeat_by_nature_are_no_copies(kind, rng):
    for n_rows in (30, 300, 3_000, 50_000):
        assert find_copies(NATURAL[kind](rng.normal(size=(n_rows, 5)))) is None


def test_a_few_reused_shocks_are_told_from_rounded_ones(rng):
    for n_paths, n_shocks in itertools.product((1, 3, 15, 25, 70), (1, 3)):
        z = np.tile(rng.normal(size=(n_paths, n_shocks)), (40, 1))
        assert find_copies(z, continuous=True).n_copies == 40
    for n_rows, digits in itertools.product((10, 100, 5_000), (1, 2, 4)):
        assert find_copies(rng.normal(size=(n_rows, 1)).round(digits), continuous=True) is None
