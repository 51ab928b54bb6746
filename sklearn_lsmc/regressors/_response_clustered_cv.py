"""Local least-squares Monte Carlo that finds its own sizes, and estimates its own error."""

import itertools
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._formula import Blend, Node
from .._solvers.stacking import convex_weights
from .._utils import limits
from .._utils.parallel import root_seed, run_tasks, stream
from .._utils.typing import Array, Seed
from .._validation.parameters import check_integer, is_keyword
from ..basis._families import Marginals
from ..basis._terms import check_degree, count_terms, list_terms
from ._joint import QUICK_COEFFICIENTS, Guide, Trainer
from ._posterior.base import PathwiseRegressor, check_verbose
from ._posterior.members import NO_COVARIANCE, LocalMember, Member
from ._posterior.posterior import Posterior
from ._posterior.sample import Sample
from ._response_clustered import ResponseClusteredRegressor

Sizes = int | Sequence[int] | Literal["auto"]

#: An automatic size has at most this many pieces. More would gain little, and slow the predictions.
_MOST_PIECES = 32
#: This many pieces are tried even if they are slow to fit, as long as the limit allows them.
_PIECES_ALWAYS_TRIED = 4
#: There must be this many rows for each piece.
_ROWS_PER_PIECE = 10
#: The growth stops once the mean squared gap from the reference is below this share of the
#: reference's own squared standard error. More pieces could then lower the error by 1% or less.
_CLOSE_ENOUGH = 0.01
#: At most this many fits are averaged, as each costs time in every prediction.
_MOST_AVERAGED = 3
#: A fit is left out if its weight would be below this.
_LEAST_WEIGHT = 0.02
#: The columns of ``cv_results_`` that hold whole numbers, and the others.
_SIZES = ["n_clusters", "degree", "gate_degree", "shared_degree"]
_RESULTS = ["n_effective", "score", "weight"]


class ResponseClusteredRegressorCV(PathwiseRegressor):
    """Local least-squares Monte Carlo that chooses its own sizes, and has an error bar.

    This is the regressor to try first. It is to :class:`ResponseClusteredRegressor` what
    ``RidgeCV`` is to ``Ridge``. It smooths the noisy values with a small Bayesian blend, fits ever
    more clusters to the result, and averages up to three of those fits. The error bar includes the
    error of the smoothed values, and the proxy's gap from them. See :doc:`/methods/local`.

    Parameters
    ----------
    n_clusters : int, list of int or "auto", default="auto"
        The numbers of clusters to choose from. ``"auto"`` doubles the number for as long as that is
        worthwhile, up to 32. It stops sooner if there are few rows or many factors.
    degree : int, list of int or "auto", default="auto"
        The degrees of the local polynomials to choose from. ``"auto"`` uses linear pieces, so that
        the proxy never grows faster than linearly.
    gate_degree : int, list of int or "auto", default="auto"
        The degrees of the gate's logits to choose from. ``"auto"`` uses linear logits, because many
        clusters with straight borders usually fit better than a few with curved ones.
    n_jobs : int, default=None
        The number of joblib workers. Each member of the blend, and each combination of degrees, is
        fitted on one thread.
    random_state : int, RandomState or Generator, default=None
        Seeds the blend's networks, and the choice of the rows on which the clusters are trained.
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
        the ``shared_degree`` of the part that its polynomials have in common, the effective number
        of coefficients ``n_effective``, its ``score`` and its ``weight`` in the average. The score
        is minus the sum of the blend's leave-one-out mean squared error and the fit's mean squared
        gap from the blend, in which the tails have extra weight. It includes the noise in ``y``, so
        even small differences matter.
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
        table = pd.DataFrame(self._results, columns=_SIZES + _RESULTS, copy=True)
        table["score"] *= self._scaling.y_scale**2
        return table.astype(dict.fromkeys(_SIZES, int))

    @property
    def estimators_(self) -> list[ResponseClusteredRegressor]:
        return [self._as_estimator(member) for member in self._members]

    def _formula(self, inputs: Node) -> Node:
        """Return the weighted sum of the joint fits."""
        parts = tuple(each.to_formula(inputs) for each in self.estimators_)
        return Blend(tuple(f"fit {k + 1}" for k in range(len(parts))), self.weights_, parts)

    def _check_parameters(self) -> None:
        check_verbose(self.verbose)
        self._cluster_counts()
        self._degree_pairs()

    def _cluster_counts(self) -> list[int] | None:
        counts = _listed(self.n_clusters, "n_clusters", check_integer)
        limits.CLUSTERS.check(max(counts or [1]), "The model", "Lower n_clusters.")
        return counts

    def _degree_pairs(self) -> list[tuple[int, int]]:
        degrees = _listed(self.degree, "degree", check_degree)
        gate_degrees = _listed(self.gate_degree, "gate_degree", check_degree)
        return list(itertools.product(degrees or [1], gate_degrees or [1]))

    def _fit_members(self, sample: Sample) -> Posterior:
        sizes, pairs = self._cluster_counts(), self._degree_pairs()
        seed, degree = root_seed(self.random_state), int(np.max(pairs))
        factors = sample.inputs[:-1].T if sample.n_factors else sample.inputs.T
        marginals = Marginals.of(factors, None, degree)
        powers = list_terms(marginals.caps, degree, remedy="Lower degree or gate_degree.")
        options: dict[str, Any] = {"n_jobs": self.n_jobs, "verbose": self.verbose}
        guide = Guide(sample, seed, **options)
        tasks = [(*pair, stream(seed, number)) for number, pair in enumerate(pairs)]
        shared = guide, marginals, powers, sizes
        climbs = run_tasks(_climb, shared, tasks, len(tasks), label="Sizes", **options)
        sizes_tried, members, gaps = zip(*itertools.chain.from_iterable(climbs), strict=True)

        products = (np.array(gaps) * guide.weights) @ np.array(gaps).T / len(guide.y)
        weights = convex_weights(products, len(guide.y), 1.0)
        weights[np.argsort(-weights, kind="stable")[_MOST_AVERAGED:]] = 0.0
        weights[weights < _LEAST_WEIGHT * weights.sum()] = 0.0
        weights /= weights.sum()
        n_effective = [member.n_determined for member in members]
        scores = -(guide.noise + products.diagonal())
        self._results = np.column_stack([sizes_tried, n_effective, scores, weights])
        self._reference = guide.reference
        kept = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        floor, cap = guide.bounds
        scaling = replace(sample.scaling, floor=floor, cap=cap)
        return Posterior(scaling, [members[k] for k in kept], weights[kept])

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
        absent = "labels", "local_estimators", "classifier", "clusterer", "clusterer_labels"
        state: dict[str, Any] = self.get_state() | dict.fromkeys(absent)
        state |= {
            "basis": scaling.in_original_units(member.basis, self.n_features_in_),
            "gate_coef": gate,
            "local_coef": local,
            "joint_bounds": scaling.in_units((scaling.floor, scaling.cap)),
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


def _climb(
    guide: Guide,
    marginals: Marginals,
    powers: Array,
    sizes: list[int] | None,
    degree: int,
    gate_degree: int,
    rng: np.random.Generator,
) -> list[tuple[tuple[int, ...], Member, Array]]:
    """Fit the given numbers of pieces, or else ever more until the fit is close to the reference.

    Each fit is returned as its entries in ``cv_results_``, a member, and its gaps.
    """
    largest = max(sizes) if sizes else _most_pieces(marginals.caps, degree, gate_degree, guide)
    powers = powers[powers.sum(axis=1) <= max(degree, gate_degree)]
    basis = marginals.basis(guide.kept_terms(powers, largest, degree, gate_degree))
    n_gate, n_local = len(basis.up_to(gate_degree)), len(basis.up_to(degree))
    inputs = guide.reference.scaling.inputs(guide.X)
    trainer = Trainer(guide, basis, basis.evaluate(inputs[: len(basis.origin)].T), rng)
    close_enough = 0.0 if sizes else _CLOSE_ENOUGH * guide.uncertainty()
    found: list[tuple[tuple[int, ...], Member, Array]] = []
    for mixture, _, n_determined, gaps in trainer.grown(n_gate, n_local, sizes or [largest]):
        shape = mixture.n_pieces, n_gate, n_local
        member = LocalMember(mixture.parameters, NO_COVARIANCE, n_determined, basis, *shape)
        if not sizes or mixture.n_pieces in sizes:
            found.append(((mixture.n_pieces, degree, gate_degree, degree), member, gaps))
        if not sizes and np.average(gaps**2, weights=guide.weights) <= close_enough:
            break
    return found


def _most_pieces(caps: list[int], degree: int, gate_degree: int, guide: Guide) -> int:
    """Return the largest automatic size, which the rows and the time allow."""
    n_local = count_terms(caps, degree)
    per_piece = count_terms(caps, gate_degree) + n_local
    quick = max((QUICK_COEFFICIENTS - n_local) // per_piece, _PIECES_ALWAYS_TRIED)
    allowed = max((limits.POSTERIOR_TERMS.most - n_local) // per_piece, 2)
    return max(min(_MOST_PIECES, quick, allowed, len(guide.y) // _ROWS_PER_PIECE), 1)
