"""The fitting data in standardised units."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._solvers.merging import merged
from ..._solvers.noise import Weighting
from ..._solvers.sparse_growth import grow
from ..._utils.parallel import root_seed, row_blocks, single_thread, stream
from ..._utils.rows import shuffled
from ..._utils.typing import Array
from ...basis._polynomials import PolynomialBasis

#: The number of rows that are processed at a time. This limits the memory for a member's features,
#: and is still enough for fast matrix products.
BLOCK = 1_024
#: The lowest or highest response is taken to be a bound on the value if at least this share of the
#: rows, and this many rows, equal it. A few ties could come from rounding or chance.
_BOUND_SHARE, _BOUND_ROWS = 0.05, 20
#: Up to this many factors, a spline with all pairwise products has fewer than 600 terms and is
#: quick to fit.
_MOST_FACTORS_IN_FULL = 24
#: Up to this many rows, a fit is quick however many factors it has.
_MOST_ROWS_IN_FULL = 256
#: From this many factors on, a network has some 200 parameters, and their products take most of the
#: time of a fit. It pays to approximate those once there are more than this many rows.
_COSTLY_FACTORS, _COSTLY_ROWS = 8, 2_048
#: A large table with these numbers of factors is merged into these numbers of rows. With more
#: factors, a cell stays wide in more directions, and loses what its rows say about the slopes
#: there.
_MERGED_FACTORS, _MERGED_ROWS = (2, 4, 6, 12), (2**12, 2**13, 2**15, 2**17)
#: The pilot of the merging is trained on this multiple of those rows, which limits its time.
_PILOT_MULTIPLE = 4
#: Rows are merged only if that divides their number by this, as the pilot fit takes time too.
_LEAST_SAVING = 2.5
#: This many of the original rows place a 1% quantile well enough.
_QUANTILE_ROWS = 4_096


@dataclass(frozen=True, eq=False)
class Scaling:
    """The standardisation of the response, and of the factors that are not constant."""

    varying: Array
    center: Array
    scale: Array
    y_center: float
    y_scale: float
    #: The lower and upper bounds of the standardised response. They are infinite if it has none.
    floor: float
    cap: float

    @classmethod
    def of(cls, X: Array, y: Array) -> "Scaling":
        """Compute the scaling of a sample. A constant response gets a scale of zero."""
        varying = np.flatnonzero(X.max(axis=0) > X.min(axis=0))
        moments = np.array([_mean_and_std(X[:, j]) for j in varying]).reshape(-1, 2)
        y_center, y_scale = _mean_and_std(y)
        standard = (y - y_center) / (y_scale or 1.0)
        floor, cap = -_upper_bound(-standard), _upper_bound(standard)
        center, scale = moments.T.copy()
        return cls(varying, center, scale, y_center, y_scale, floor, cap)

    def inputs(self, X: Array) -> Array:
        """Return a row for each standardised factor, and then a row of ones."""
        inputs = np.ones((len(self.varying) + 1, len(X)))
        np.subtract(X.T[self.varying], self.center[:, None], out=inputs[:-1])
        inputs[:-1] /= self.scale[:, None]
        return inputs

    def in_original_units(self, basis: PolynomialBasis, n_features: int) -> PolynomialBasis:
        """Return a basis in the standardised factors as one in all the original factors."""
        n_varying = len(self.varying)
        origin, (a, b) = np.zeros(n_features), np.zeros((2, len(basis.a), n_features))
        origin[self.varying] = self.center + self.scale * basis.origin[:n_varying]
        a[:, self.varying] = self.scale * basis.a[:, :n_varying]
        b[:, self.varying] = self.scale * basis.b[:, :n_varying]
        powers = np.zeros((len(basis), n_features), basis.powers.dtype)
        powers[:, self.varying] = basis.powers[:, :n_varying]
        return PolynomialBasis(origin, a, b, powers)

    def in_units(self, bounds: tuple[float, float]) -> Array:
        """Return standardised bounds in the units of the value."""
        return np.array([self.y_center + self.y_scale * b if np.isfinite(b) else b for b in bounds])

    def response(self, y: Array) -> Array:
        """Return standardised values."""
        return (y - self.y_center) / (self.y_scale or 1.0)


def _upper_bound(y: Array) -> float:
    """Return the largest value if many rows equal it, as for a capped payoff, or else infinity."""
    n_at_top = np.count_nonzero(y == y.max())
    return float(y.max()) if n_at_top >= max(_BOUND_SHARE * len(y), _BOUND_ROWS) else np.inf


def _mean_and_std(values: Array) -> tuple[float, float]:
    # Subtracting a data point and dividing by the range avoids both cancellation and overflow.
    width = float(np.ptp(values))
    shifted = (values - values[0]) / (width or 1.0)
    return float(values[0] + width * shifted.mean()), width * float(shifted.std())


@dataclass(frozen=True, eq=False)
class Sample:
    """The standardised rows in random order, and their weights.

    ``counts`` is proportional to each row's number of paths, and has a mean of one. If rows were
    merged, ``factors`` holds a sample of the original ones.
    """

    factors: Array
    scaling: Scaling
    inputs: Array
    y: Array
    counts: Array
    weighting: Weighting
    #: Members that have already been fitted to the paths behind the values.
    from_shocks: tuple[Any, ...] = ()
    #: The error of those members in each tail that the values inherit, and their scatter omits.
    unseen: Array | None = None
    #: The factor by which every member's error is then widened.
    widening: float = 1.0
    #: Whether the noise is so large that sums over the rows may have single precision.
    is_single: bool = False
    #: How many of the original rows were merged into each of these, on average.
    rows_per_row: float = 1.0

    @classmethod
    def of(
        cls, X: Array, y: Array, counts: Array | None, scaling: Scaling | None = None
    ) -> "Sample":
        """Prepare the rows, so that neither their order nor any copies of them affect a fit.

        At first, a path is assumed to have the same noise in every scenario.
        """
        X, y, counts = merge_copies(X, y, counts)
        order = standard_order(X, y, counts)
        X, y, counts = X[order], y[order], counts[order] / counts.mean()
        scaling = scaling or Scaling.of(X, y)
        return cls(X, scaling, scaling.inputs(X), scaling.response(y), counts, Weighting(counts))

    @classmethod
    @single_thread()
    def condensed(
        cls,
        X: Array,
        y: Array,
        counts: Array | None,
        scaling: Scaling | None = None,
        verbose: bool = False,
    ) -> "Sample":
        """Prepare the rows like ``of``, but merge neighbours if there are very many."""
        n_rows = int(2 ** np.interp(X.shape[1], _MERGED_FACTORS, np.log2(_MERGED_ROWS)))
        if len(y) >= _LEAST_SAVING * n_rows:
            X, y, counts = merge_copies(X, y, counts)
        if len(y) < _LEAST_SAVING * n_rows or not np.ptp(y):
            return cls.of(X, y, counts, scaling)
        assert counts is not None
        scaling = scaling or Scaling.of(X, y)
        rows = standard_order(X, y, counts)[: _PILOT_MULTIPLE * n_rows].copy()
        some, y, mean_count = X[rows[:n_rows]], scaling.response(y), counts.mean()
        data = scaling.inputs(X[rows]), y[rows], counts[rows]
        pilot, _ = grow(*data, None, stream(root_seed(0)), most_rows=n_rows)
        X, y, counts = merged(scaling.inputs, X, y, counts, pilot, some, n_rows, verbose)
        sample = cls.of(X, scaling.y_center + scaling.y_scale * y, counts, scaling)
        return replace(sample, factors=some, rows_per_row=float(counts.mean() / mean_count))

    def noise(self, residuals: Array) -> float:
        """Return the mean squared residual of an original row, from those of these rows."""
        return self.rows_per_row * float(np.average(residuals**2, weights=self.counts))

    def by_row(self, function: Callable[[Array], Array]) -> Array:
        """Apply a function of the inputs that returns one number per row."""
        return np.concatenate([function(inputs) for _, inputs in self.blocks()], dtype=float)

    def quantiles(self, function: Callable[[Array], Array], levels: Any) -> Array:
        """Return a function's quantiles in the original rows. Merged ones crowd in the tails."""
        if self.rows_per_row == 1:
            return np.quantile(self.by_row(function), levels)
        return np.quantile(function(self.scaling.inputs(self.factors[:_QUANTILE_ROWS])), levels)

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield slices of the rows, and their inputs in the precision that the noise calls for."""
        for rows in row_blocks(len(self.y), BLOCK):
            yield rows, self.inputs[:, rows].astype(np.float32 if self.is_single else float)

    @property
    def weights(self) -> Array:
        """Each row's weight."""
        return self.weighting.weights

    @property
    def n_factors(self) -> int:
        """The number of factors that vary."""
        return len(self.inputs) - 1

    @property
    def has_many_factors(self) -> bool:
        """Whether there are so many factors that the index spline replaces the full one."""
        return self.n_factors > _MOST_FACTORS_IN_FULL

    @property
    def is_large(self) -> bool:
        """Whether the sample is so large that the members give up some precision to save time."""
        return is_large(len(self.y), self.n_factors)


def is_large(n_rows: int, n_factors: int) -> bool:
    """Return whether a fit of this size takes so long that it pays to approximate parts of it."""
    most_rows = _MOST_ROWS_IN_FULL if n_factors > _MOST_FACTORS_IN_FULL else _COSTLY_ROWS
    return n_factors >= _COSTLY_FACTORS and n_rows > most_rows


def merge_copies(X: Array, y: Array, counts: Array | None) -> tuple[Array, Array, Array]:
    """Merge rows with the same scenario and the same value into one row with their total weight.

    Exact copies then do not affect the estimate of the noise, and repeating a row is the same as
    weighting it. If the rows of one scenario have different values, they are real replicates and
    are kept separate.
    """
    counts = np.ones(len(y)) if counts is None else counts
    if any(len(np.unique(column)) == len(y) for column in X.T):
        return X, y, counts
    _, first, scenario = np.unique(X, axis=0, return_index=True, return_inverse=True)
    scenario = scenario.ravel()
    has_replicates = np.bincount(scenario, y != y[first][scenario]) > 0
    target = np.where(has_replicates[scenario], np.arange(len(y)), first[scenario])
    totals = np.bincount(target, counts, len(y))
    kept = totals > 0
    return X[kept], y[kept], totals[kept]


def standard_order(X: Array, y: Array, counts: Array) -> Array:
    """Return a shuffled order of the rows that depends only on how their values rank.

    A fit that works on subsets of the rows then gets random ones, whatever order the rows came in.
    """
    order = np.argsort(X[:, 0])
    if not np.diff(X[order, 0]).all():
        order = np.lexsort((counts, y, *X.T[::-1]))
    return order[shuffled(len(y))]
