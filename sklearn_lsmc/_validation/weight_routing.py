"""Passing weights to the estimators that users put inside this library's estimators."""

from collections.abc import Iterator
from typing import Any

from sklearn import config_context, get_config
from sklearn.base import BaseEstimator
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRouter, get_routing_for_object, process_routing
from sklearn.utils.validation import has_fit_parameter

from .._utils.typing import Array, Data


def weight_keywords(learner: Any) -> list[str]:
    """Return the ``fit`` keywords that pass weights to ``learner``, or [] if it takes none."""
    if isinstance(learner, Pipeline):
        if not weight_keywords(learner.steps[-1][1]):
            return []
        return [f"{name}__{key}" for name, step in learner.steps for key in weight_keywords(step)]
    if _declines(learner):
        return []
    if hasattr(learner, "fit") and has_fit_parameter(learner, "sample_weight"):
        return ["sample_weight"]
    if isinstance(members := getattr(learner, "estimators", None), list):  # Voting and stacking
        parts = [member for _, member in members if member != "drop"]
        if (final := getattr(learner, "final_estimator", None)) is not None:
            parts.append(final)
        accepts_weights = all(weight_keywords(part) == ["sample_weight"] for part in parts)
        return ["sample_weight"] if accepts_weights else []
    # Searches and TransformedTargetRegressor pass their keywords on to what they wrap.
    wrapped = getattr(learner, "estimator", getattr(learner, "regressor", None))
    return [] if wrapped is None else weight_keywords(wrapped)


def fit_weighted(learner: Any, name: str, X: Data, y: Data, weights: Array, method: str) -> Any:
    """Call a fitting method with weights, on an estimator that may be changed in place.

    If metadata routing is enabled, a part that has declined the weights does not get them. The
    other parts need not request them, because the outer estimator has already accepted them.
    """
    keywords, fit = weight_keywords(learner), getattr(learner, method)
    if not keywords and not any(map(_declines, _parts(learner))):
        raise ValueError(
            f"{name}={learner!r} takes no sample_weight, and this fit has weights. "
            f"Set {name} to a model that accepts them."
        )
    if get_config()["enable_metadata_routing"] and _prepare_routing(learner):
        is_wanted = get_routing_for_object(learner).consumes("fit", ["sample_weight"])
        return fit(X, y, sample_weight=weights) if is_wanted else fit(X, y)
    with config_context(enable_metadata_routing=False):
        return fit(X, y, **dict.fromkeys(keywords, weights))


def _prepare_routing(learner: Any) -> bool:
    """Request the weights for every part that has not declined them. Say whether routing works."""
    try:
        for part in _parts(learner):
            is_wanted = not _declines(part)
            for method in ("fit", "score"):
                if _requests(part, method).get("sample_weight", False) is not False:
                    getattr(part, f"set_{method}_request")(sample_weight=is_wanted)
            if isinstance(getattr(part, "scoring", None), str):
                part.scoring = get_scorer(part.scoring).set_score_request(sample_weight=True)
        routing = get_routing_for_object(learner)
        if isinstance(routing, MetadataRouter) and routing.consumes("fit", ["sample_weight"]):
            process_routing(learner, "fit", sample_weight=1.0)
    except (NotImplementedError, UnsetMetadataPassedError):  # AdaBoost, or a scorer of the user's
        return False
    return True


def _parts(learner: Any) -> Iterator[Any]:
    """Yield an estimator and all the estimators inside it."""
    inner = learner.get_params().values()
    yield from (part for part in (learner, *inner) if isinstance(part, BaseEstimator))


def _declines(part: Any) -> bool:
    is_routed = get_config()["enable_metadata_routing"]
    return is_routed and _requests(part, "fit").get("sample_weight") is False


def _requests(part: Any, method: str) -> dict[str, Any]:
    """Return the metadata that an estimator's own method takes, and what it has requested."""
    if not hasattr(part, f"set_{method}_request"):
        return {}
    try:
        routing = get_routing_for_object(part)
    except NotImplementedError:
        return {}
    if isinstance(routing, MetadataRouter):
        own = dict(routing).get("$self_request")
        return {} if own is None else getattr(own.router, method).requests
    return getattr(routing, method).requests
