"""Model selection for a risk figure."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Literal, Self

import joblib
import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from ._solvers.sparse_growth import grow
from ._utils.parallel import by_blocks, root_seed, single_thread, stream
from ._utils.storable import Stamped
from ._utils.typing import Array, Data
from ._utils.warnings import inner_step
from ._validation.data import check_lengths, check_weights, checked_outputs, drop_unweighted
from ._validation.frames import select_rows
from ._validation.labels import paired, row_labels
from ._validation.learners import numeric_columns, predicted_outputs
from ._validation.outputs import paired_outputs
from ._validation.parameters import check_choice
from .measures import LevelMeasure, RiskMeasure, ValueAtRisk, check_measure
from .regressors._posterior.sample import Sample

__all__ = ["RiskMeasureScorer"]

#: The tail of a test fold is at least this share of its rows. With a smaller tail, too few rows
#: decide the score, and it picks worse models even from denoised values.
_SMALLEST_TAIL = 0.05
#: The weight of errors outside the tail, for values that are exact and for pure noise. The noisier
#: the values, the less the tail's own rows can say, and the more the other rows have to help.
_LEAST_BODY_WEIGHT, _MOST_BODY_WEIGHT = 0.01, 0.1
#: A search scores every candidate on the same folds, and a pilot fit can take longer than a
#: candidate. The results for this many folds are kept, which covers repeated ten-fold splits.
_KEPT_FOLDS, _HASHED_ROWS = 64, 32
#: The pilot searches for its shape in this many rows, and is then trained on all of them.
_SEARCHED_ROWS = 2_048


class RiskMeasureScorer(Stamped):
    """Score a proxy by how well it serves a risk figure. Greater is better.

    Pass it as the ``scoring`` of ``GridSearchCV`` or ``cross_validate``. By default, the score is
    minus a mean squared error with extra weight in the tail, which is the same for every candidate.
    :doc:`/scoring` gives the weights. A proxy of several outputs is scored on their sum.

    If you have a ``reference``, the proxy is compared with that instead of ``y``. It can be
    accurate values, or the predictions of a better proxy such as :class:`BayesianLSMCRegressor`.

    Parameters
    ----------
    measure : RiskMeasure, default=None
        The risk figure. None means ``ValueAtRisk(0.995)``.
    reference : tuple (X, values) or callable, default=None
        Accurate values. Give either a pair of real-world scenarios and their values, or a function
        such as ``simulator.exact_value``, which is applied to the test fold. A pair takes the
        place of the test fold, so changing that fold, as ``permutation_importance`` does, has no
        effect. :doc:`/scoring` shows how to rank the factors instead.
    error : {"figure", "tail"}, default="figure"
        What to compare with the ``reference``. ``"figure"`` is the absolute error of the risk
        figure. ``"tail"`` is the root mean squared error in the reference's worst scenarios, of
        which it takes twice as many as lie in the measure's tail. Errors of opposite sign can
        cancel in the figure, but not in ``"tail"``.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sklearn_lsmc import LSMCRegressor
    >>> from sklearn_lsmc.simulators import HestonSimulator
    >>> X, y = HestonSimulator().sample(5_000, random_state=0)
    >>> scorer = RiskMeasureScorer(ValueAtRisk(0.995, tail="lower"))
    >>> GridSearchCV(LSMCRegressor(), {"degree": [1, 4]}, scoring=scorer).fit(X, y).best_params_
    {'degree': 4}
    """

    #: scikit-learn's displays label their axes with this.
    __name__ = "risk_measure_score"

    def __init__(
        self,
        measure: RiskMeasure | None = None,
        *,
        reference: tuple[Data, Data] | Callable[[Data], Data] | None = None,
        error: Literal["figure", "tail"] = "figure",
    ) -> None:
        self.measure = check_measure(measure, ValueAtRisk())
        check_choice(error, "error", ("figure", "tail"))
        if error == "tail" and reference is None:
            raise ValueError(
                "error='tail' compares the proxy with a reference, but none was given. "
                "Pass a reference, or leave out error to score the proxy on y."
            )
        if reference is not None and not callable(reference):
            if not isinstance(reference, tuple | list) or len(reference) != 2:
                raise ValueError(
                    "reference must be a pair (X, accurate values) or a function of X; "
                    f"got {type(reference).__name__}."
                )
            _reference_values(*reference)
        self.reference = reference
        self.error = error
        self._weight_request: bool | str | None = True

    def __call__(self, estimator: Any, X: Data, y: Data, sample_weight: Data = None) -> float:
        """Score a fitted estimator on a test fold.

        Parameters
        ----------
        estimator : estimator
            The fitted proxy.
        X : array-like of shape (n_samples, n_features)
            The risk factors, with one row per scenario.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The simulated value of each scenario, which may be noisy.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts. A reference with scenarios of its own ignores it.

        Returns
        -------
        float
            The score, which is at most zero.
        """
        if callable(self.reference):
            y = self.reference(X)
        elif self.reference is not None:
            X, y, sample_weight = self.reference[0], _reference_values(*self.reference), None
        # A reference measures the error of any extrapolation, so a warning would add nothing.
        with nullcontext() if self.reference is None else inner_step():
            table, outputs = predicted_outputs(estimator, X)
        y = paired_outputs(y, outputs, "y" if self.reference is None else "reference values")
        predicted, y = table.sum(axis=1), y.sum(axis=1)
        check_lengths(X=predicted, y=y)
        weights = check_weights(sample_weight, len(y))
        if self.reference is None:
            sign = self.measure.sign
            return -_loss_on_noisy_values(self.measure, X, sign * predicted, sign * y, weights)
        if self.error == "tail":
            return -_tail_error(self.measure, predicted, y, weights)
        return -abs(self.measure(predicted, weights) - self.measure(y, weights))

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether metadata routing passes weights to the scorer. By default it does.

        Parameters
        ----------
        sample_weight : bool, str or None
            True, False, the name of other metadata to use as weights, or None to refuse them.

        Returns
        -------
        self
            The scorer.
        """
        self._weight_request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Tell scikit-learn's metadata routing what the scorer asks for.

        Returns
        -------
        MetadataRequest
            The request for ``sample_weight``.
        """
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=self._weight_request)
        return request

    def _accept_sample_weight(self) -> bool:
        # With routing off, scikit-learn asks each scorer in a dict this; there is no public hook.
        return True

    def __repr__(self) -> str:
        reference = "" if self.reference is None else ", reference=..."
        error = "" if self.error == "figure" else f", error={self.error!r}"
        return f"{type(self).__name__}({self.measure!r}{reference}{error})"


def _reference_values(X: Data, values: Data) -> Data:
    values = paired(values, row_labels(X), "reference values")
    table, _ = checked_outputs(values, "reference values")
    check_lengths(**{"reference X": X, "reference values": table})
    return values


def _doubled(share: float) -> float:
    """Return twice the share of a tail, but add no more than half of the other scenarios."""
    return min(2 * share, (1 + share) / 2)


def _tail_error(
    measure: RiskMeasure, predicted: Array, reference: Array, weights: Array | None
) -> float:
    """Return the RMSE over twice the measure's tail, so that a VaR lies in the middle of it."""
    losses = measure.sign * reference
    start = measure.sign * measure.tail_start(reference, weights)
    share = np.average(losses > start, weights=weights)
    if share:
        start = ValueAtRisk(1 - _doubled(float(share))).figure(losses, weights)
    counted = losses if weights is None else losses[weights > 0]
    # A threshold may lie beyond every reference value. The worst scenario is then the nearest.
    in_tail = losses >= min(start, counted.max())
    squares = (predicted - reference)[in_tail] ** 2
    return float(np.average(squares, weights=None if weights is None else weights[in_tail]) ** 0.5)


def _loss_on_noisy_values(
    measure: RiskMeasure, X: Data, predicted: Array, losses: Array, weights: Array | None
) -> float:
    """Return the squared error with extra weight in the tail. Large values are the bad ones."""
    share = _SMALLEST_TAIL
    if isinstance(measure, LevelMeasure):
        share = max(share, _doubled(1 - measure.level))
    # The values tell the folds apart, and a few rows show whether the factors have been changed.
    some = numeric_columns(select_rows(X, slice(_HASHED_ROWS))).to_numpy()
    kept = _tails_of_fold(joblib.hash((some, losses, weights)))
    if share not in kept:
        kept[share] = _row_weights(numeric_columns(X).to_numpy(), losses, weights, share)
    return float(np.average(kept[share] * (losses - predicted) ** 2, weights=weights))


@functools.lru_cache(_KEPT_FOLDS)
def _tails_of_fold(digest: str) -> dict[float, Array]:
    """Return the place for a fold's results. The key is a digest, so that no data stays alive."""
    return {}


def _row_weights(factors: Array, losses: Array, weights: Array | None, share: float) -> Array:
    """Return each row's weight, which is higher if a pilot fit places it in the worst ``share``."""
    if not factors.shape[1]:
        return np.full(len(losses), share + _MOST_BODY_WEIGHT)
    sample = Sample.of(*drop_unweighted(factors, losses, weights))
    data, scaling = (sample.inputs, sample.y, sample.counts, None), sample.scaling
    with single_thread():
        network, _ = grow(*data, stream(root_seed(0)), most_rows=_SEARCHED_ROWS)
        pilot = by_blocks(lambda rows: network.values(scaling.inputs(rows)), factors)
    pilot = scaling.y_center + scaling.y_scale * pilot
    noise = np.average((losses - pilot) ** 2, weights=weights)
    variance = np.average((losses - np.average(losses, weights=weights)) ** 2, weights=weights)
    noise_share = float(noise / variance) if noise < variance else 1.0
    in_tail = pilot >= ValueAtRisk(1 - share).figure(pilot, weights)
    # The pilot's own bias passes for noise, so the square makes a moderate share count for little.
    return in_tail + max(_LEAST_BODY_WEIGHT, _MOST_BODY_WEIGHT * noise_share**2)
