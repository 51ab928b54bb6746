"""Local least-squares Monte Carlo that finds its own sizes, and estimates its own error."""

import itertools
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._formula import Blend, Node
from .._utils import limits
from .._utils.parallel import root_seed, stream
from .._utils.typing import Array, Seed
from .._validation.parameters import check_integer, is_keyword
from ..basis._terms import check_degree
from ._posterior.base import PosteriorRegressor, check_verbose, run_jobs
from ._posterior.blending import mixed_weights
from ._posterior.fitting import with_local_posterior
from ._posterior.ladder import Ladder, Rung, Shape
from ._posterior.members import LocalMember, Member, NetworkMember
from ._posterior.sample import Sample, standard_order
from ._posterior.tails import with_uncertain_tails
from ._response_clustered import ResponseClusteredRegressor

Sizes = int | Sequence[int] | Literal["auto"]

#: With ``degree="auto"``, the pieces of one family of models share a polynomial. A sum of positions
#: in many factors would otherwise need a piece for every combination of their bends. Its degree is
#: the number of factors, within these limits, as higher powers are too noisy in the tails.
_SHARED_DEGREES = 2, 4
#: With more than two factors and this many rows, this degree is used instead if the data clearly
#: supports it. With fewer factors, more pieces do the same job and extrapolate better. With fewer
#: rows, the noise weights are too rough to judge by.
_ROWS_FOR_HIGH_DEGREE, _HIGH_SHARED_DEGREE = 4_000, 6
#: This many of the first fits are trained again with the noise weights. The others are too far
#: behind to catch up.
_RETRAINED = 2
#: At most this many fits are averaged. Each costs time in the fit and in every prediction.
_MOST_AVERAGED = 3
#: The weights are moved this share of the way towards equal weights, because fits that are about
#: equally good overall may still differ in the tail.
_EQUAL_SHARE = 0.5
#: In those equal weights, a fit counts half if its sum of squares exceeds the best one's by this
#: many noise variances.
_PLAUSIBLE_EXCESS = 30
#: A fit is left out if its weight would be below this.
_LEAST_WEIGHT = 0.02
#: The columns of ``cv_results_`` that hold whole numbers, and the others.
_SIZES = ["n_clusters", "degree", "gate_degree", "shared_degree"]
_RESULTS = ["n_effective", "score", "weight"]


class ResponseClusteredRegressorCV(PosteriorRegressor):
    """Local least-squares Monte Carlo that chooses its own sizes, and has an error bar.

    This is the regressor to try first. It is to :class:`ResponseClusteredRegressor` with
    ``joint=True`` what ``RidgeCV`` is to ``Ridge``. It fits ever more clusters, starting each size
    from the one before, for as long as that lowers the error that generalised cross-validation
    estimates. The proxy is a weighted average of the best three fits.

    The regressor also estimates how the noise varies between scenarios, and gives the noisier rows
    less weight. Its error bar includes each fit's own uncertainty, and their disagreement.

    Parameters
    ----------
    n_clusters : int, list of int or "auto", default="auto"
        The numbers of clusters to choose from. ``"auto"`` doubles the number until the fit stops
        improving, up to 32. It stops sooner if there are few rows or many factors.
    degree : int, list of int or "auto", default="auto"
        The degrees of the local polynomials to choose from. ``"auto"`` tries linear pieces, both
        alone and added to a polynomial of degree two to six that all the clusters share.
    gate_degree : int, list of int or "auto", default="auto"
        The degrees of the gate's logits to choose from. ``"auto"`` uses linear logits, because many
        clusters with straight borders usually fit better than a few with curved ones.
    n_jobs : int, default=None
        The number of joblib workers. Each combination of degrees is fitted on one thread.
    random_state : int, RandomState or Generator, default=None
        Seeds the choice of the rows from which the training steps estimate the curvature.
    verbose : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    estimators_ : list of ResponseClusteredRegressor
        The joint fits that are averaged, starting with the one that has the most weight. Their
        clusters are regions of the factors and not intervals of ``y``, so their ``labels_`` are
        None, and their ``thresholds_`` and ``cluster_ranges_`` are NaN.
    weights_ : ndarray of shape (n_estimators,)
        The weight of each of those fits. The weights sum to one.
    cv_results_ : DataFrame
        One row per size that was tried, with its ``n_clusters``, ``degree`` and ``gate_degree``,
        the ``shared_degree`` of the polynomial that the clusters share, the effective number of
        coefficients ``n_effective``, its ``score`` and its ``weight`` in the average. The score is
        minus the estimated mean squared error on new rows, which are weighted as in the fit, with
        the largest 0.2% of the errors capped. It includes the noise in ``y``, so even small
        differences matter.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The minimum and maximum of each factor in the fitting data.

    Examples
    --------
    >>> from sklearn_lsmc.simulators import PutSimulator
    >>> simulator = PutSimulator()
    >>> X, y = simulator.sample(2_000, random_state=0)
    >>> proxy = ResponseClusteredRegressorCV(random_state=0).fit(X, y)
    >>> value, error = proxy.predict([[100.0]], return_std=True)
    >>> bool(abs(value - simulator.exact_value([[100.0]])) < 3 * error)
    True
    """

    _saved = ("_results",)

    def __init__(
        self,
        n_clusters: Sizes = "auto",
        *,
        degree: Sizes = "auto",
        gate_degree: Sizes = "auto",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.degree = degree
        self.gate_degree = gate_degree
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @property
    def cv_results_(self) -> pd.DataFrame:
        # This is built on demand, so that a pickle does not depend on the version of pandas.
        table = pd.DataFrame(self._results, columns=_SIZES + _RESULTS)
        table["score"] *= self._scaling.y_scale**2
        return table.astype(dict.fromkeys(_SIZES, int))

    @property
    def estimators_(self) -> list[ResponseClusteredRegressor]:
        return [self._as_estimator(member) for member in self._members]

    def to_formula(self, inputs: Node) -> Node:
        """Return the weighted sum of the joint fits."""
        parts = tuple(each.to_formula(inputs) for each in self.estimators_)
        return Blend(tuple(f"fit {k + 1}" for k in range(len(parts))), self.weights_, parts)

    def _check_parameters(self) -> None:
        check_verbose(self.verbose)
        self._cluster_counts()
        self._shapes(n_factors=1)

    def _cluster_counts(self) -> list[int] | None:
        counts = _listed(self.n_clusters, "n_clusters", check_integer)
        limits.CLUSTERS.check(max(counts or [1]), "The model", "Lower n_clusters.")
        return counts

    def _shapes(self, n_factors: int) -> list[Shape]:
        """Return the shapes to try. The first is the simplest, and measures the noise."""
        degrees = _listed(self.degree, "degree", check_degree)
        gate_degrees = _listed(self.gate_degree, "gate_degree", check_degree) or [1]
        pairs = itertools.product(degrees or [1], gate_degrees)
        shapes = [Shape(degree, gate, degree, by_factor=True) for degree, gate in pairs]
        if degrees is None:
            shared = int(np.clip(n_factors, *_SHARED_DEGREES))
            return shapes + [Shape(1, gate, shared, by_factor=False) for gate in gate_degrees]
        # The error bar needs fits that can disagree, so a lone shape is also fitted in another way.
        return shapes if len(shapes) > 1 else [*shapes, replace(shapes[0], by_factor=False)]

    def _arranged(self, X: Array, y: Array, counts: Array) -> tuple[Array, Array, Array]:
        order = standard_order(X, y, counts)
        return X[order], y[order], counts[order]

    def _fit_members(
        self, sample: Sample, earlier: list[NetworkMember]
    ) -> tuple[list[Member], Array]:
        seed, sizes = root_seed(self.random_state), self._cluster_counts()
        climbs = [
            partial(_climb, shape=shape, sizes=sizes, rng=stream(seed, number))
            for number, shape in enumerate(self._shapes(sample.n_factors))
        ]
        (rungs,) = run_jobs(self, climbs[:1], sample, "Noise")
        rungs.sort(key=lambda rung: rung.error(sample))
        sample = sample.reweighed(sample.y - rungs[0].values)
        jobs: list[Callable[[Sample], list[Rung]]] = [*climbs[1:]]
        for number, rung in enumerate(rungs[:_RETRAINED], start=len(climbs)):
            jobs.append(partial(_retrain, rung=rung, rng=stream(seed, number)))
        rungs = rungs[_RETRAINED:]
        rungs += itertools.chain.from_iterable(run_jobs(self, jobs, sample, "Sizes"))
        rungs.sort(key=_sizes_of)

        errors = np.array([rung.error(sample) for rung in rungs])
        weights = _average_weights(rungs, errors, sample)
        n_effective = [rung.fit.n_determined for rung in rungs]
        self._results = np.column_stack(
            [list(map(_sizes_of, rungs)), n_effective, -errors, weights]
        )
        kept = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        finishes = [partial(_as_member, rung=rungs[k]) for k in kept]
        return run_jobs(self, finishes, sample, "Error bars"), weights[kept]

    def _as_estimator(self, member: Member) -> ResponseClusteredRegressor:
        """Return a member as a regressor in the original units."""
        assert isinstance(member, LocalMember)
        scaling, degrees = self._scaling, member.basis.powers.sum(axis=1)
        gate, local = member.mixture.coefficients()
        local = scaling.y_scale * local + scaling.y_center * np.eye(1, local.shape[1])
        degree, gate_degree = (int(degrees[part.shape[1] - 1]) for part in (local, gate))
        n_pieces = member.n_pieces
        estimator = ResponseClusteredRegressor(
            n_pieces, degree=degree, gate_degree=gate_degree, joint=True
        )
        bounds = [
            scaling.y_center + scaling.y_scale * end if np.isfinite(end) else end
            for end in (scaling.floor, scaling.cap)
        ]
        absent = "labels", "local_estimators", "classifier", "clusterer", "clusterer_labels"
        state: dict[str, Any] = self.get_state() | dict.fromkeys(absent)
        state |= {
            "basis": scaling.in_original_units(member.basis, self.n_features_in_),
            "gate_coef": gate,
            "local_coef": local,
            "joint_bounds": np.array(bounds),
            "n_clusters": n_pieces,
            "gate_degree": gate_degree,
            "local_degrees": np.full(n_pieces, degree),
            "cluster_ranges": np.full((n_pieces, 2), np.nan),
            "thresholds": np.full(n_pieces - 1, np.nan),
        }
        estimator.set_state(state)
        if hasattr(self, "feature_names_in_"):
            estimator.feature_names_in_ = self.feature_names_in_
        return estimator


def _listed(sizes: Any, name: str, check: Callable[[Any, str], int]) -> list[int] | None:
    """Return the distinct sizes in increasing order, or None for ``"auto"``."""
    if is_keyword(sizes, name, "auto"):
        return None
    if isinstance(sizes, numbers.Number) or not np.iterable(sizes):
        return [check(sizes, name)]
    if not (listed := sorted({check(size, name) for size in sizes})):
        raise ValueError(f"{name} must be 'auto', a number or a list of numbers; got {sizes!r}.")
    return listed


def _sizes_of(rung: Rung) -> tuple[int, int, int, int]:
    shape = rung.shape
    return rung.fit.model.n_pieces, shape.degree, shape.gate_degree, shape.shared_degree


def _climb(
    sample: Sample, shape: Shape, sizes: list[int] | None, rng: np.random.Generator
) -> list[Rung]:
    is_large = sample.n_factors > _SHARED_DEGREES[0] and len(sample.y) >= _ROWS_FOR_HIGH_DEGREE
    if shape.shared_degree > shape.degree and is_large:
        higher = replace(shape, shared_degree=_HIGH_SHARED_DEGREE)
        low, high = (Ladder(sample, e, rng).climb([1])[0].error(sample) for e in (shape, higher))
        shape = higher if high < low * (1 - _PLAUSIBLE_EXCESS / len(sample.y)) else shape
    return Ladder(sample, shape, rng).climb(sizes)


def _retrain(sample: Sample, rung: Rung, rng: np.random.Generator) -> list[Rung]:
    return [Ladder(sample, rung.shape, rng).trained(rung.fit.model, rung.fit.ridges)]


def _as_member(sample: Sample, rung: Rung) -> Member:
    member, precision = with_local_posterior(sample, rung.basis, rung.fit, rung.values)
    return with_uncertain_tails(member, precision, sample)


def _average_weights(rungs: list[Rung], errors: Array, sample: Sample) -> Array:
    """Return the weights with the least estimated error, moved partly towards equal weights."""
    n_rows, residuals = len(sample.y), np.array([rung.residuals(sample) for rung in rungs])
    products = residuals @ residuals.T / n_rows
    optimism = errors - products.diagonal()
    products += (optimism[:, None] + optimism) / 2
    weights = mixed_weights(products, n_rows, _EQUAL_SHARE, _PLAUSIBLE_EXCESS)
    weights[np.argsort(-weights, kind="stable")[_MOST_AVERAGED:]] = 0.0
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0.0
    return weights / weights.sum()
