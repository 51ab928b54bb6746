"""Orthonormal polynomial features."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri
from sklearn.utils.validation import check_is_fitted

from .._solvers.matrices import whitening
from .._utils import limits
from .._utils.typing import Array, Data, Seed
from .._validation.data import as_fitted, check_weights, factor_names, validate_factors
from .._validation.expansion import LOWER_THE_DEGREE, warn_if_expanded
from .._validation.parameters import check_choice, check_flag, check_integer, check_number
from ._base import BasisTransformer
from ._design import check_bounds, unit_design
from ._families import FAMILIES, Marginals, classical_basis
from ._polynomials import PolynomialBasis
from ._terms import check_degree, list_terms, name_terms

#: An empirical distribution is stored as its quantiles at these normal scores. Evenly spaced scores
#: resolve the tails finely, and the stored size does not grow with the sample.
_NORMAL_SCORES = np.linspace(-5.0, 5.0, 2_001)
#: Singular values of the whitening matrix below this share of the largest are rounding error, which
#: is left by factors that are exactly dependent.
_RANK_TOLERANCE = 1e-10


class OrthonormalBasisTransformer(BasisTransformer):
    """Polynomial features that are orthonormal for the distribution of the risk factors.

    They span the same functions as ``PolynomialFeatures``, but keep a regression well conditioned
    at any degree and scale.

    Parameters
    ----------
    degree : int, default=2
        The highest total degree.
    family : {"hermite", "legendre", "laguerre", "empirical"}, default="hermite"
        The family of polynomials, which should match the distribution of the factors. ``"hermite"``
        is for a Gaussian distribution fitted to the data. ``"legendre"`` is for a uniform
        distribution on ``bounds``, or on the range of the data if no bounds are given.
        ``"laguerre"`` is for exponential distributions with each factor's minimum and mean.
        ``"empirical"`` is for each factor's own sample, and leaves out powers for which the factor
        has too few distinct values.
    q_norm : float, default=1.0
        A term is kept if the q-norm of its exponents is at most ``degree``. Values below one drop
        interaction terms, and keep the powers of single factors.
    max_interaction : int, default=None
        The maximum number of different factors in one term. None means no limit.
    include_bias : bool, default=True
        Whether to include the constant term, as the first column.
    whiten : bool, default=True
        Whether ``"hermite"`` decorrelates the factors first. The exponents and names of the terms
        then refer to the uncorrelated variable that is closest to each factor. The other families
        ignore this parameter.
    bounds : sequence or mapping of (low, high), default=None
        Each factor's range, for ``"legendre"``.

    Attributes
    ----------
    powers_ : ndarray of shape (n_terms, n_features)
        Each term's degree in each factor.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The minimum and maximum of each factor in the fitting data.

    Examples
    --------
    >>> basis = OrthonormalBasisTransformer(2, family="legendre").fit([[0, 10], [1, 30]])
    >>> basis.get_feature_names_out().tolist()
    ['1', 'Le1(x0)', 'Le1(x1)', 'Le2(x0)', 'Le1(x0) Le1(x1)', 'Le2(x1)']
    """

    _saved = ("_quantiles",)

    def __init__(
        self,
        degree: int = 2,
        *,
        family: str = "hermite",
        q_norm: float = 1.0,
        max_interaction: int | None = None,
        include_bias: bool = True,
        whiten: bool = True,
        bounds: Data = None,
    ) -> None:
        self.degree = degree
        self.family = family
        self.q_norm = q_norm
        self.max_interaction = max_interaction
        self.include_bias = include_bias
        self.whiten = whiten
        self.bounds = bounds

    def fit(self, X: Data, y: Data = None, sample_weight: Data = None) -> Self:
        """Estimate the distribution of the factors, and build the basis for it.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The risk factors in their original units, with one row per scenario.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row, read as the number of times that the row counts.

        Returns
        -------
        self
            The fitted transformer.
        """
        degree = self._check_parameters()
        X = validate_factors(self, X, reset=True)
        if degree > 1:
            warn_if_expanded(X, LOWER_THE_DEGREE)
        weights = check_weights(sample_weight, len(X))
        if weights is not None:
            X, weights = X[weights > 0], weights[weights > 0]
        empirical = self.family == "empirical"
        marginals = Marginals.of(X, weights, degree if empirical else 1)
        powers = list_terms(
            marginals.caps if empirical else [degree] * X.shape[1],
            degree,
            self.q_norm,
            self.max_interaction,
            limit=limits.BASIS_TERMS,
            remedy="Lower degree, q_norm or max_interaction.",
        )
        if len(powers) == 1 and not self.include_bias:
            raise ValueError(
                f"No term is left at degree={degree} with n_samples={len(X)} and "
                "include_bias=False. Raise the degree, or pass factors that are not constant."
            )
        self._basis = self._fit_basis(X, weights, marginals, powers)
        self._quantiles = None
        if empirical:
            self._quantiles = np.quantile(
                X, ndtr(_NORMAL_SCORES), axis=0, weights=weights, method="inverted_cdf"
            )
        self.powers_ = powers if self.include_bias else powers[1:]
        self.data_min_, self.data_max_ = marginals.low, marginals.high
        return self

    def sample_design(self, n: int, random_state: Seed = None) -> Data:
        """Draw Sobol points from the distribution for which the fitted basis is orthonormal.

        Parameters
        ----------
        n : int
            The number of points, ideally a power of two.
        random_state : int, RandomState or Generator, default=None
            Seeds the scrambling.

        Returns
        -------
        ndarray or DataFrame of shape (n, n_features)
            The risk factors in their original units. They are a data frame if the transformer was
            fitted on one.
        """
        check_is_fitted(self)
        basis, u = self._basis, unit_design(n, self.n_features_in_, random_state)
        if self._quantiles is not None:
            nearest = np.searchsorted((_NORMAL_SCORES[1:] + _NORMAL_SCORES[:-1]) / 2, ndtri(u))
            return as_fitted(self, np.take_along_axis(self._quantiles, nearest, axis=0))
        if self.family == "legendre":
            offsets = 2 * basis.a[0] * u
        elif self.family == "laguerre":
            offsets = -basis.a[0] * np.log1p(-u)
        elif basis.rotation is None:
            offsets = ndtri(u) * basis.b[1]
        else:
            # The columns are normalised, so that the pseudo-inverse does not drop a factor merely
            # because of its scale.
            norms = np.linalg.norm(basis.rotation, axis=0)
            norms[norms == 0] = 1.0
            inverse = np.linalg.pinv(basis.rotation / norms, rtol=_RANK_TOLERANCE)
            offsets = ndtri(u) @ inverse.T / norms
        return as_fitted(self, basis.origin + offsets)

    def _check_parameters(self) -> int:
        check_choice(self.family, "family", FAMILIES)
        check_number(self.q_norm, "q_norm", above=0, maximum=1)
        check_flag(self.include_bias, "include_bias")
        check_flag(self.whiten, "whiten")
        if self.max_interaction is not None:
            check_integer(self.max_interaction, "max_interaction")
        if self.bounds is not None and self.family != "legendre":
            raise ValueError(
                f"bounds apply to family='legendre' only; got family={self.family!r}. Change the "
                "family, or leave out bounds."
            )
        return check_degree(self.degree)

    def _fit_basis(
        self, X: Array, weights: Array | None, marginals: Marginals, powers: Array
    ) -> PolynomialBasis:
        if self.bounds is not None:
            bounds = self.bounds
            if isinstance(bounds, Mapping):
                names = factor_names(self) if hasattr(self, "feature_names_in_") else list(bounds)
                if set(names) != set(bounds):
                    raise ValueError(f"bounds must name the columns {names}; got {list(bounds)}.")
                bounds = [bounds[name] for name in names]
            low, high = check_bounds(bounds, X.shape[1])
            return classical_basis("legendre", low, high - low, powers)
        if self.family == "hermite" and self.whiten:
            covariance = np.cov(X - X[0], rowvar=False, ddof=0, aweights=weights)
            basis = classical_basis("hermite", marginals.mean, np.ones(X.shape[1]), powers)
            return replace(basis, rotation=whitening(np.atleast_2d(covariance)))
        return marginals.basis(powers, self.family)

    def _name_terms(self, names: list[str]) -> list[str]:
        return name_terms(self.powers_, names, FAMILIES[self.family])
