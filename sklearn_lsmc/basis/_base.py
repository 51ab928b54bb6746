"""The base classes of the transformers."""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._formula import Node, Take
from .._utils import limits
from .._utils.storable import Saveable
from .._utils.typing import Array, Data
from .._validation.data import validate_factors
from ._polynomials import PolynomialBasis


class TermTransformer(Saveable, TransformerMixin, BaseEstimator):
    """A transformer of risk factors into regression terms, which a subclass evaluates and names."""

    def transform(self, X: Data) -> Array:
        """Evaluate the terms.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The risk factors in their original units, with one row per scenario.

        Returns
        -------
        ndarray of shape (n_samples, n_terms)
            The design matrix, with one column per term.
        """
        return self._evaluate(validate_factors(self, X, reset=False))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the terms.

        A polynomial is named like ``He2(spot) He1(volatility)``, and a hinge like
        ``max(equity - 0.8, 0)``.

        Parameters
        ----------
        input_features : array-like of str, default=None
            The names of the factors. They are only needed if ``X`` had no column names in ``fit``.

        Returns
        -------
        ndarray of str
            One name per term.
        """
        check_is_fitted(self)
        # The mixin's method is the public route to scikit-learn's checks on input names.
        names = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return np.asarray(self._name_terms(list(names)), dtype=object)

    def _evaluate(self, X: Array) -> Array:
        raise NotImplementedError

    def _name_terms(self, names: list[str]) -> list[str]:
        raise NotImplementedError


class BasisTransformer(TermTransformer):
    """A transformer that evaluates the last ``len(powers_)`` terms of a fitted basis."""

    _basis: PolynomialBasis
    powers_: Array
    _saved: ClassVar[tuple[str, ...]] = ("_basis", "powers_")

    def _evaluate(self, X: Array) -> Array:
        n_terms = len(self.powers_)
        limits.CELLS.check(len(X) * n_terms, "The design matrix", "Transform fewer rows at once.")
        design = np.empty((n_terms, len(X)))
        for rows, block in self._basis.blocks(X):
            design[:, rows] = block[len(block) - n_terms :]
        return design.T

    def to_formula(self, inputs: Node) -> Node:
        """Return the terms as a formula in ``inputs``."""
        terms = self._basis.to_formula(inputs)
        return Take(terms, np.arange(terms.size - len(self.powers_), terms.size))
