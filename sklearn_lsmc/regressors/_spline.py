"""An additive spline that also estimates its own error."""

from dataclasses import replace
from typing import Literal

import numpy as np

from .._utils.parallel import root_seed
from .._validation.parameters import check_flag, check_integer, is_keyword
from ._posterior.base import PosteriorRegressor
from ._posterior.blending import blend_of, blend_weights
from ._posterior.fitting import auto_knots, fit_additive, fit_pilot
from ._posterior.members import NO_COVARIANCE
from ._posterior.posterior import Posterior
from ._posterior.sample import Sample


class SplineLSMCRegressor(PosteriorRegressor):
    """A proxy with an error bar, for positions that each depend on one factor and have kinks.

    The proxy is the sum of a piecewise linear function of each factor, the squares of the factors
    and their pairwise products. It finds the kinks and steps that polynomials and networks round
    off, and its smoothness is estimated from the data. Outside the fitted range, it continues along
    straight lines.

    The error bar does not assume that the true value has this form. It includes the spline's gap
    from a more flexible fit, so it is wide if the factors interact in more complex ways.

    Parameters
    ----------
    n_knots : int or "auto", default="auto"
        The number of knots per factor. Half of them are placed at quantiles, and half are evenly
        spaced. ``"auto"`` divides 240 knots among the factors, giving each between 8 and 60, or
        fewer if there are few rows.
    interactions : bool, default=True
        Whether to include the product of each pair of factors.

    Attributes
    ----------
    data_min_, data_max_ : ndarray of shape (n_features,)
        The minimum and maximum of each factor in the fitting data.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(4_000, 1))
    >>> proxy = SplineLSMCRegressor().fit(X, np.abs(X[:, 0]) + rng.normal(0, 0.2, 4_000))
    >>> proxy.predict([[-2], [0], [1]]).round(1)
    array([2., 0., 1.])
    """

    def __init__(
        self, n_knots: int | Literal["auto"] = "auto", *, interactions: bool = True
    ) -> None:
        self.n_knots = n_knots
        self.interactions = interactions

    def _check_parameters(self) -> None:
        if not is_keyword(self.n_knots, "n_knots", "auto"):
            check_integer(self.n_knots, "n_knots")
        check_flag(self.interactions, "interactions")

    def _fit_members(self, sample: Sample) -> Posterior:
        n_knots = self.n_knots
        if n_knots == "auto":
            n_knots = auto_knots(len(sample.y), sample.n_factors)
        pilot, weighted = fit_pilot(sample, root_seed(0))
        fits = [pilot, fit_additive(weighted, n_knots, self.interactions)]
        self._reference = blend_of(fits, blend_weights(fits, weighted), weighted)
        # The hinges of a factor share a ridge, so many quiet rows would flatten a noisy tail. As in
        # a joint fit of local LSMC, the spline therefore follows the reference, which has no noise.
        smoothed = sample.scaling.response(self._reference.values(sample.factors))
        spline = fit_additive(replace(sample, y=smoothed), n_knots, self.interactions).member
        return Posterior(sample.scaling, [replace(spline, root=NO_COVARIANCE)], np.ones(1))
