"""Regressors that fit a proxy to noisy simulated values.

All of them accept ``sample_weight``, and take the risk factors as they are, without scaling or
polynomial features.
"""

from ._adaptive import AdaptiveLSMCRegressor
from ._anchored import AnchoredRegressor
from ._auto import AutoLSMCRegressor
from ._bayesian import BayesianLSMCRegressor
from ._feature_clustered import FeatureClusteredRegressor
from ._lasso import LassoLSMCRegressor
from ._lsmc import LSMCRegressor
from ._neural import NeuralLSMCRegressor
from ._response_clustered import ResponseClusteredRegressor
from ._response_clustered_cv import ResponseClusteredRegressorCV
from ._spline import SplineLSMCRegressor
from ._two_pass import WeightedTwoPassRegressor

__all__ = [
    "AdaptiveLSMCRegressor",
    "AnchoredRegressor",
    "AutoLSMCRegressor",
    "BayesianLSMCRegressor",
    "FeatureClusteredRegressor",
    "LSMCRegressor",
    "LassoLSMCRegressor",
    "NeuralLSMCRegressor",
    "ResponseClusteredRegressor",
    "ResponseClusteredRegressorCV",
    "SplineLSMCRegressor",
    "WeightedTwoPassRegressor",
]
