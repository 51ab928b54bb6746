"""One factor's distribution in a sample of scenarios, and a wider version of it.

A value's *score* is the standard normal number that has the same probability below it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from .._utils.typing import Array

#: A factor with no more distinct values than this is discrete, like a rating or a flag.
FEW_VALUES = 50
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
        return cls(values, shares, is_atom, is_category or len(values) <= FEW_VALUES)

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
