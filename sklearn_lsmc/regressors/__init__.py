"""Proxy regressors. All take raw risk factors and ``sample_weight``."""

from ._adaptive import AdaptiveLSMCRegressor
from ._auto import AutoLSMCRegressor
from ._feature_clustered import FeatureClusteredRegressor
from ._lasso import LassoLSMCRegressor
from ._lsmc import LSMCRegressor
from ._response_clustered import ResponseClusteredRegressor
from ._two_pass import WeightedTwoPassRegressor

__all__ = [
    "AdaptiveLSMCRegressor",
    "AutoLSMCRegressor",
    "FeatureClusteredRegressor",
    "LSMCRegressor",
    "LassoLSMCRegressor",
    "ResponseClusteredRegressor",
    "WeightedTwoPassRegressor",
]
