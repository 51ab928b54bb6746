"""Least-squares Monte Carlo proxies and capital figures as scikit-learn estimators."""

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

__version__ = "0.1.0"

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
