"""Least-squares Monte Carlo proxies and capital figures as scikit-learn estimators."""

from ._moved import keep_old_paths
from ._version import __version__ as __version__
from .basis import OrthonormalBasisTransformer, SingularBasisTransformer
from .exercise import LongstaffSchwartzPolicy
from .measures import ExceedanceProbability, ExpectedExcess, ExpectedShortfall, ValueAtRisk
from .regressors import (
    AdaptiveLSMCRegressor,
    AutoLSMCRegressor,
    FeatureClusteredRegressor,
    LassoLSMCRegressor,
    LSMCRegressor,
    ResponseClusteredRegressor,
    WeightedTwoPassRegressor,
)
from .scoring import RiskMeasureScorer

keep_old_paths()

__all__ = [
    "AdaptiveLSMCRegressor",
    "AutoLSMCRegressor",
    "ExceedanceProbability",
    "ExpectedExcess",
    "ExpectedShortfall",
    "FeatureClusteredRegressor",
    "LSMCRegressor",
    "LassoLSMCRegressor",
    "LongstaffSchwartzPolicy",
    "OrthonormalBasisTransformer",
    "ResponseClusteredRegressor",
    "RiskMeasureScorer",
    "SingularBasisTransformer",
    "ValueAtRisk",
    "WeightedTwoPassRegressor",
]
