"""Features that let a linear model have kinks at known places."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from .._formula import Clip, Join, Node, Take, linear
from .._utils.typing import Array, Data
from .._validation.data import factor_names, validate_factors
from .._validation.labels import position_of
from .._validation.parameters import check_numbers
from ._base import TermTransformer


class HingeTransformer(TermTransformer):
    """Add features that let a linear regressor bend at known places, such as a strike.

    The output contains the original factors, followed by one hinge ``max(factor - knot, 0)`` for
    each knot. Put the knots where the value has a kink, such as at a guarantee's strike or at a
    trigger level.

    Parameters
    ----------
    knots : mapping
        A mapping from a factor's name or position to its knots, in that factor's own units.

    Attributes
    ----------
    columns_, knots_ : ndarray of shape (n_hinges,)
        The position of each hinge's factor, and its knot.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The minimum and maximum of each factor in the fitting data.

    Examples
    --------
    >>> HingeTransformer({0: [0.8, 1.0]}).fit_transform([[0.5], [1.5]])
    array([[0.5, 0. , 0. ],
           [1.5, 0.7, 0.5]])
    """

    _saved = ("columns_", "knots_")

    def __init__(self, knots: Mapping[Any, Any]) -> None:
        self.knots = knots

    def fit(self, X: Data, y: Data = None) -> Self:
        """Find the factors that have knots.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The risk factors in their original units, with one row per scenario.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted transformer.
        """
        if not isinstance(self.knots, Mapping) or not self.knots:
            raise ValueError(
                f"knots must map factors to numbers, as in {{'equity': [0.8]}}; got {self.knots!r}."
            )
        X = validate_factors(self, X, reset=True)
        columns, knots = [], []
        for factor, places in self.knots.items():
            checked = check_numbers(np.atleast_1d(places), f"knots[{factor!r}]").tolist()
            columns += [position_of(factor, factor_names(self), "knots")] * len(checked)
            knots += checked
        self.columns_, self.knots_ = np.array(columns, np.int64), np.array(knots)
        self.data_min_, self.data_max_ = X.min(axis=0), X.max(axis=0)
        return self

    def _evaluate(self, X: Array) -> Array:
        return np.hstack([X, np.maximum(X[:, self.columns_] - self.knots_, 0.0)])

    def _name_terms(self, names: list[str]) -> list[str]:
        return names + [
            f"max({names[j]} {'+' if knot < 0 else '-'} {abs(knot):.12g}, 0)"
            for j, knot in zip(self.columns_, self.knots_, strict=True)
        ]

    def to_formula(self, inputs: Node) -> Node:
        """Return the factors and the hinges."""
        size = len(self.knots_)
        beyond = linear(Take(inputs, self.columns_), np.eye(size), origin=self.knots_)
        return Join((inputs, Clip(beyond, np.zeros(size), np.full(size, np.inf))))
