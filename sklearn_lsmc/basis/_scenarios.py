"""Read a table of real-world scenarios, and draw a wider table that is like it.

A value's *score* is the standard normal number that has the same probability below it.
"""

from dataclasses import dataclass

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval
from scipy.special import eval_hermitenorm, factorial, ndtr, ndtri

from .._solvers.matrices import fix_signs
from .._utils.typing import Array, Data
from .._validation.data import check_factors, check_scenario_weight
from .._validation.frames import column_names, frame_library, plain

#: Text is a category if its values recur this often on average. Otherwise it is an id or a misread
#: number.
_ROWS_PER_CATEGORY = 20
#: A column is a function of others if they leave less than this share of its standard deviation,
#: which allows for the rounding in a file.
_DEPENDENT = 1e-5
#: With this many Hermite terms, the rank correlation of two rare flags is matched to about 0.01.
_N_TERMS = 40
#: A factor with no more distinct values than this is discrete, like a rating or a flag.
_FEW_VALUES = 50
#: A design reaches this score, which one scenario in 30,000 exceeds. Rows further out make the
#: proxy fit a region that is never asked for, which raised the benchmarks' tail error by a tenth.
_REACH = 4.0
#: It also goes this far beyond the score of the most extreme scenario.
_MARGIN = 0.2
#: At most this share of the rows lies in a fringe of one more unit of score on each side, so that a
#: fresh and larger sample of scenarios is covered too.
_FRINGE = 0.002
#: A tail is closing in on a bound if its last unit of score spans less than this share of the unit
#: before. The share is about 1 for a normal factor, and 0.06 for a uniform one.
_FLATTENING = 0.4
#: Rates, prices, shares, returns and percentages end at these. A factor that never passes one of
#: them in the scenarios goes at most half of the remaining way to it.
_NATURAL_BOUNDS = np.array([-100.0, -1.0, 0.0, 1.0, 100.0])
#: A value with this many times the usual probability is an atom, even if it has only one row.
_HEAVY = 20
#: Probabilities stay this far from 0 and 1, so that their scores are finite.
_EDGE = 1e-12


@dataclass(frozen=True)
class Marginal:
    """A factor's distinct values in ascending order, with their probabilities."""

    values: Array
    shares: Array
    #: Whether each value recurs, as a floor does, or is just one draw from a continuous range.
    is_atom: Array
    is_discrete: bool

    @classmethod
    def of(cls, column: Array, weights: Array, is_category: bool = False) -> "Marginal":
        """Describe a column of distinct rows, whose weights add up to one."""
        values, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        shares = np.bincount(places, weights)
        is_atom = (counts > 1) | (shares > _HEAVY * np.median(shares))
        return cls(values, shares, is_atom, is_category or len(values) <= _FEW_VALUES)

    def ranks(self, column: Array) -> Array:
        """Return the probability below each value, counting half of the value's own."""
        return (self.shares.cumsum() - self.shares / 2)[np.searchsorted(self.values, column)]

    def quantiles(self, levels: Array, power: float = 1.0) -> Array:
        """Return observed values at ``levels``, after raising their probabilities to a power."""
        below = (self.shares**power).cumsum()
        return self.values[np.searchsorted(below / below[-1], levels)]

    def widened(self, levels: Array, widen: float) -> Array:
        """Turn uniform numbers into values whose scores are ``widen`` times as spread out."""
        if self.is_discrete:
            # This favours every rare value. Wider scores would only favour the first and the last.
            return self.quantiles(levels, 1 / widen)
        scores, values = self._curve()
        edges = ndtr(np.array([scores[0], scores[0] + 1, scores[-1] - 1, scores[-1]]) / widen)
        low, high = np.diff(edges)[[0, -1]].clip(max=_FRINGE)
        levels = np.interp(levels, [0, low, 1 - high, 1], edges)
        drawn = np.interp(widen * ndtri(levels), scores, values)
        return drawn.round() if (self.values % 1 == 0).all() else drawn

    def _curve(self) -> tuple[Array, Array]:
        """Return the knots of the value as a function of the score. It is flat across an atom."""
        half_widths = np.outer(self.is_atom * self.shares / 2, [-1, 1])
        levels = (self.ranks(self.values)[:, None] + half_widths).ravel()
        scores, values = ndtri(levels.clip(_EDGE, 1 - _EDGE)), self.values.repeat(2)
        bottom = _far_end(-scores[::-1], -values[::-1], self.is_atom[0])
        top = _far_end(scores, values, self.is_atom[-1])
        return np.r_[-bottom[0], scores, top[0]], np.r_[-bottom[1], values, top[1]]


def _far_end(scores: Array, values: Array, is_atom: bool) -> tuple[float, float]:
    """Return the score and the value at which the upper fringe ends, beyond the sample.

    The tail goes on in a straight line, however heavy it is, unless it shows signs of a bound.
    """
    end = max(_REACH, scores[-1] + _MARGIN) + 1
    inner, outer = np.diff(np.interp(scores[-1] - np.array([2, 1, 0]), scores, values))
    if is_atom or outer < _FLATTENING * inner:
        return end, values[-1]
    room = _NATURAL_BOUNDS[values[-1] <= _NATURAL_BOUNDS].min(initial=np.inf) - values[-1]
    return end, values[-1] + min(outer * (end - scores[-1]), room / 2)


class ScenarioTable:
    """The marginal distributions and the rank correlation of checked scenarios."""

    def __init__(self, scenarios: Data, scenario_weight: Data) -> None:
        self.scenarios, self.table = scenarios, _as_pandas(scenarios)
        self.numbers, is_category = _as_numbers(self.table)
        rows, weights = _distinct_rows(
            self.numbers, check_scenario_weight(scenario_weight, scenarios)
        )
        self._refuse_constants(rows)
        ranks = _standardised(_ranks(rows, weights), weights)
        for j in np.flatnonzero(is_category):
            codes, all_codes = rows[:, j].astype(int), self.numbers[:, j].astype(int)
            places = _category_order(codes, ranks[:, ~is_category], weights, all_codes.max() + 1)
            rows[:, j], self.numbers[:, j] = places[codes], places[all_codes]
            ranks[:, [j]] = _standardised(_ranks(rows[:, [j]], weights), weights)
        self._refuse_dependence(rows, _standardised(rows, weights))
        self._refuse_dependence(rows, ranks)
        self.marginals = [
            Marginal.of(column, weights, flag)
            for column, flag in zip(rows.T, is_category, strict=True)
        ]
        self.rank_correlation = ranks.T @ ranks

    def design(self, points: Array, widen: float) -> Data:
        """Turn points of the unit cube into scenarios, in the kind of table that was given."""
        root = _copula_root(self.marginals, self.rank_correlation)
        levels = ndtr(ndtri(points) @ root)
        columns = [self._column(j, each, widen) for j, each in enumerate(levels.T)]
        if frame_library(self.scenarios):
            named = dict(zip(self.table.columns, columns, strict=True))
            # Older versions of narwhals build a frame only from native columns.
            native = {name: nw.to_native(each, pass_through=True) for name, each in named.items()}
            return nw.from_dict(native, backend=nw.get_native_namespace(self.scenarios)).to_native()
        frame = pd.DataFrame(dict(enumerate(columns))).set_axis(self.table.columns, axis=1)
        return frame if isinstance(self.scenarios, pd.DataFrame) else frame.to_numpy()

    def _column(self, j: int, levels: Array, widen: float) -> Data:
        """Return a factor's column of the design. Discrete cells are copied, to keep their type."""
        drawn = self.marginals[j].widened(levels, widen)
        if not self.marginals[j].is_discrete:
            return drawn.astype(np.int64) if self.table.dtypes.iloc[j].kind in "iu" else drawn
        values, first_rows = np.unique(self.numbers[:, j], return_index=True)
        rows = first_rows[np.searchsorted(values, drawn)]
        if frame_library(self.scenarios):
            return nw.from_native(self.scenarios, eager_only=True)[:, j][rows]
        is_frame = isinstance(self.scenarios, pd.DataFrame)
        return (self.scenarios if is_frame else self.table).iloc[rows, j].reset_index(drop=True)

    def _refuse_constants(self, rows: Array) -> None:
        for j in np.flatnonzero(np.ptp(rows, axis=0) == 0):
            raise ValueError(
                f"Column {self.table.columns.tolist()[j]!r} of scenarios is constant, so it has no "
                "distribution to follow. Drop it, and add it to the design if your model needs it."
            )
        if len(rows) <= rows.shape[1]:
            raise ValueError(
                f"scenarios has only {len(rows)} distinct rows for {rows.shape[1]} factors, which "
                "is too few to show their correlation. Give one row for each real-world scenario."
            )

    def _refuse_dependence(self, rows: Array, columns: Array) -> None:
        """Raise an error if one of these standardised columns is a linear function of others."""
        triangle = np.asarray(np.linalg.qr(columns, mode="r"))
        labels = self.table.columns.tolist()
        for j in np.flatnonzero(np.abs(triangle.diagonal()) < _DEPENDENT):
            slopes = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j]))
            others = np.flatnonzero(slopes > _DEPENDENT * slopes.max())
            names = ", ".join(repr(labels[k]) for k in others)
            if len(others) > 1:
                cause = f"is perfectly correlated with a combination of the columns {names}"
            elif np.array_equal(rows[:, j], rows[:, others[0]]):
                cause = f"is a duplicate of column {names}"
            else:
                cause = f"is perfectly correlated with column {names}"
            raise ValueError(
                f"Column {labels[j]!r} of scenarios {cause}, so it is not a factor of its own. "
                "Drop it, and compute it from the design if your model needs it."
            )


def _as_pandas(scenarios: Data) -> pd.DataFrame:
    table = plain(scenarios)
    if np.ndim(table) != 2 or not np.size(table):
        raise ValueError(
            "scenarios must be a table with a row for each scenario and a column for each factor; "
            f"got {type(scenarios).__name__} of shape {np.shape(table)}."
        )
    table = pd.DataFrame(table).infer_objects()
    if column_names(scenarios) and table.columns.has_duplicates:
        label = table.columns[table.columns.duplicated()].tolist()[0]
        raise ValueError(f"The column name {label!r} is duplicated in scenarios.")
    return table


def _as_numbers(table: pd.DataFrame) -> tuple[Array, Array]:
    """Return the table with codes in place of any categories, and which columns held those."""
    coded, is_category = table.copy(), np.zeros(table.shape[1], bool)
    most = max(_FEW_VALUES, len(table) / _ROWS_PER_CATEGORY)
    for j, (label, column) in enumerate(table.items()):
        if (is_missing := column.isna().to_numpy()).any():
            raise ValueError(
                f"Column {label!r} of scenarios has a missing value (NaN), first at row "
                f"{is_missing.argmax()} (counting from 0). Fix or drop those rows."
            )
        if column.dtype.kind == "O" and column.nunique() <= most:
            coded.isetitem(j, pd.factorize(column, sort=True)[0])
            is_category[j] = True
    numbers = check_factors(coded.rename(columns=str), name="scenarios")
    return numbers.copy(), is_category


def _distinct_rows(numbers: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the sorted distinct rows that have weight, and their probabilities."""
    weights = np.ones(len(numbers)) if weights is None else weights
    rows, places = np.unique(numbers[weights > 0], axis=0, return_inverse=True)
    totals = np.bincount(places.ravel(), weights[weights > 0])
    return rows, totals / totals.sum()


def _ranks(rows: Array, weights: Array) -> Array:
    return np.column_stack([Marginal.of(column, weights).ranks(column) for column in rows.T])


def _standardised(columns: Array, weights: Array) -> Array:
    """Return columns whose products are the weighted correlations."""
    centred = np.sqrt(weights)[:, None] * (columns - weights @ columns)
    return centred / np.linalg.norm(centred, axis=0)


def _category_order(codes: Array, ranks: Array, weights: Array, n_categories: int) -> Array:
    """Return each category's place in the order that best follows the numeric factors' ranks.

    A correlation can only say that a crisis goes with low prices if the crisis is at one end.
    """
    sums = np.zeros((n_categories, ranks.shape[1]))
    if not sums.size:
        return np.arange(n_categories)
    np.add.at(sums, codes, np.sqrt(weights)[:, None] * ranks)
    shares = np.bincount(codes, weights, n_categories)[:, None]
    shares[shares == 0] = 1
    direction = fix_signs(np.linalg.svd(sums / np.sqrt(shares), full_matrices=False).Vh.T)[:, 0]
    return np.argsort(np.argsort(sums / shares @ direction, kind="stable"))


def _copula_root(marginals: list[Marginal], rank_correlation: Array) -> Array:
    """Return a root of the correlation of normal scores that gives this rank correlation.

    Ties weaken a rank correlation, so a flag needs more correlation in its scores than a continuous
    factor does. By Mehler's formula, the rank correlation is a power series in that of the scores,
    whose coefficients are products of the Hermite coefficients of the two factors' ranks.
    """
    scores, orders = np.linspace(-6, 6, 4_001), np.arange(_N_TERMS)[:, None]
    density = np.exp(-(scores**2) / 2)
    density /= density.sum()
    hermite = eval_hermitenorm(orders, scores) * np.sqrt(density / factorial(orders))
    ranks = np.column_stack([each.ranks(each.quantiles(ndtr(scores))) for each in marginals])
    coefficients = hermite @ _standardised(ranks, density)
    series = coefficients[:, :, None] * coefficients[:, None, :]
    correlation = np.zeros_like(rank_correlation)
    for step in 0.5 ** np.arange(1, 31):  # Bisection, for all pairs at once.
        correlation += step * np.sign(rank_correlation - polyval(correlation, series, tensor=False))
    np.fill_diagonal(correlation, 1)
    # Pairs that are matched one by one can leave slightly negative eigenvalues. Setting those to
    # zero would give a design that never varies in some direction.
    values, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(np.abs(values))) @ vectors.T
    return root / np.linalg.norm(root, axis=0)
