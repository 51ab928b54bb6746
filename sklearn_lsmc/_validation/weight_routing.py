"""Passing weights to the estimators that users put inside this library's estimators.

scikit-learn's meta-estimators pass ``sample_weight`` on to their parts and scorers. The exception
is a Pipeline, which needs the name of each step. So a Pipeline inside another meta-estimator can
only be reached by metadata routing, which is then switched on for the fit.
"""

from collections.abc import Iterator
from typing import Any

from sklearn import config_context, get_config
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRouter, get_routing_for_object, process_routing
from sklearn.utils.validation import has_fit_parameter

from .._utils.typing import Array, Data


def takes_weights(learner: Any) -> bool:
    """Return whether the estimator that makes the predictions can be fitted with weights."""
    if isinstance(learner, Pipeline):
        return takes_weights(learner.steps[-1][1])
    if not hasattr(learner, "fit") or _declines(learner):
        return False
    if has_fit_parameter(learner, "sample_weight"):
        return True
    is_wrapper = any(hasattr(learner, name) for name in ("estimator", "estimators", "regressor"))
    return is_wrapper and all(map(takes_weights, _wrapped(learner)))


def fit_weighted(learner: Any, name: str, X: Data, y: Data, weights: Array, method: str) -> Any:
    """Call a fitting method with weights, on an estimator that may be changed in place.

    If metadata routing is enabled, a part that has declined the weights does not get them. The
    other parts need not request them, because the outer estimator has already accepted them.
    """
    fit, declined = getattr(learner, method), list(filter(_declines, _parts(learner)))
    if not takes_weights(learner) and not declined:
        raise ValueError(
            f"{name}={learner!r} takes no sample_weight, and this fit has weights. "
            f"Set {name} to a model that accepts them."
        )
    needs_routing = _hides_pipeline(learner)
    if needs_routing or get_config()["enable_metadata_routing"]:
        with config_context(enable_metadata_routing=True):
            if _request_weights(learner, declined):
                is_wanted = get_routing_for_object(learner).consumes("fit", ["sample_weight"])
                return fit(X, y, sample_weight=weights) if is_wanted else fit(X, y)
    if needs_routing:
        raise ValueError(
            f"This fit has weights, which can only reach the Pipeline in {name}={learner!r} by "
            "metadata routing, and one of its parts does not support that. If its scoring is a "
            "function, use make_scorer instead. Otherwise, make the Pipeline the outer estimator."
        )
    keywords = _keywords(learner)
    with config_context(enable_metadata_routing=False):
        return fit(X, y, **dict.fromkeys(keywords, weights))


def _keywords(learner: Any) -> list[str]:
    if isinstance(learner, Pipeline):
        return [f"{name}__{key}" for name, step in learner.steps for key in _keywords(step)]
    return ["sample_weight"] if takes_weights(learner) else []


def _wrapped(learner: Any) -> list[Any]:
    """Return the estimators to which a search, an ensemble or another wrapper passes keywords."""
    if has_fit_parameter(learner, "sample_weight"):
        return []
    parts = [getattr(learner, name, None) for name in ("estimator", "regressor", "final_estimator")]
    parts += [member for _, member in getattr(learner, "estimators", [])]
    return [part for part in parts if hasattr(part, "fit")]


def _hides_pipeline(learner: Any) -> bool:
    if isinstance(learner, Pipeline):
        return any(_hides_pipeline(step) for _, step in learner.steps if takes_weights(step))
    return any(isinstance(part, Pipeline) or _hides_pipeline(part) for part in _wrapped(learner))


def _request_weights(learner: Any, declined: list[Any]) -> bool:
    """Request the weights for every part that has not declined them. Say whether routing works."""
    try:
        for part in _parts(learner):
            for method in ("fit", "score"):
                if _requests(part, method).get("sample_weight", False) is not False:
                    getattr(part, f"set_{method}_request")(sample_weight=part not in declined)
            if scoring := getattr(part, "scoring", None) or _default_scoring(part):
                part.scoring = _weighted(scoring)
        routing = get_routing_for_object(learner)
        if not routing.consumes("fit", ["sample_weight"]):
            return bool(declined)  # Otherwise a default part, which is created later, needs them.
        if isinstance(routing, MetadataRouter):
            process_routing(learner, "fit", sample_weight=1.0)
    except (NotImplementedError, UnsetMetadataPassedError):  # AdaBoost has no routing.
        return False
    return True


def _default_scoring(part: Any) -> str | None:
    """Name the score of a search's Pipeline, to which scikit-learn 1.7 cannot route weights."""
    if not hasattr(part, "scoring") or not isinstance(getattr(part, "estimator", None), Pipeline):
        return None
    names = {RegressorMixin.score: "r2", ClassifierMixin.score: "accuracy"}
    return names.get(getattr(type(part.estimator[-1]), "score", None))


def _weighted(scoring: Any) -> Any:
    """Return the scorer, or each of several, with a request for the weights if it has made none."""
    if isinstance(scoring, dict):
        return {name: _weighted(each) for name, each in scoring.items()}
    if isinstance(scoring, list | tuple | set):
        return {name: _weighted(name) for name in scoring}
    scorer = get_scorer(scoring)
    if not hasattr(scorer, "set_score_request"):
        raise NotImplementedError("Routing would silently leave out a plain function.")
    is_unset = scorer.get_metadata_routing().score.requests.get("sample_weight") is None
    return scorer.set_score_request(sample_weight=True) if is_unset else scorer


def _parts(value: Any) -> Iterator[Any]:
    """Yield an estimator and all the estimators inside it, including a search's candidates."""
    if isinstance(value, FrozenEstimator):  # It is not cloned, so it is still the user's own.
        return
    if hasattr(value, "get_params") and not isinstance(value, type):
        yield value
        value = value.get_params(deep=False)
    if isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _parts(each)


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
