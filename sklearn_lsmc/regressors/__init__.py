"""Proxy regressors. All take raw risk factors and ``sample_weight``."""

from ._lsmc import LSMCRegressor
from ._response_clustered import ResponseClusteredRegressor

__all__ = [
    "LSMCRegressor",
    "ResponseClusteredRegressor",
]
