"""Local least-squares Monte Carlo (Hainaut and Akbaraly, 2023)."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._formula import Clip, Join, Mixture, Node, formula_of, linear, logits_of
from .._solvers.kmeans import kmeans_intervals
from .._solvers.logit_loss import softmax
from .._solvers.multinomial import fit_multinomial
from .._utils import limits
from .._utils.parallel import row_blocks, single_thread
from .._utils.typing import Array, Data
from .._utils.warnings import inner_step
from .._validation.data import (
    as_counts,
    as_fitted,
    drop_unweighted,
    validate_factors,
    validate_sample,
)
from .._validation.expansion import warn_if_expanded
from .._validation.learners import check_learner, fit_clone
from .._validation.parameters import check_flag, check_integer, is_keyword
from ..basis._families import Marginals
from ..basis._terms import check_degree, count_terms, list_terms
from ._base import ProxyRegressor, count_parameters
from ._joint import JointSample, first_rows, refit_under_classifier
from ._least_squares import ROUNDING_MARGIN, count_local_terms, fit_local_polynomials
from ._posterior.ladder import SMALLER_JOINT_FIT

#: The highest degree that ``gate_degree="auto"`` chooses. Higher degrees add many terms, and the
#: time of the gate's fit grows with the square of their number.
_AUTO_GATE_DEGREE = 3
#: That choice must also leave this many rows per term, because a cluster label carries far less
#: information than a response.
_GATE_ROWS_PER_TERM = 100
#: In a joint fit, it must also leave the gate with at most this many coefficients. The time of a
#: step grows with their square, and many clusters do not need curved borders.
_JOINT_GATE_COEFFICIENTS = 200
#: The gate that a joint fit starts from is fitted to at most this many rows, which limits memory.
_START_ROWS = 32_768
#: The user's own estimators predict at most this many rows at a time, which limits their memory.
_LEARNER_ROWS = 65_536
#: That number of rows suits a basis of up to about this many terms. A larger basis gets fewer rows
#: in proportion, so that a block of its terms takes no more memory.
_LEARNER_TERMS = 64
#: A block always has this many rows, so that the overhead of calling an estimator stays small.
_FEWEST_LEARNER_ROWS = 256


class ResponseClusteredRegressor(ProxyRegressor):
    """A fast proxy for values that level off, made of one polynomial for each band of the value.

    This is the local least-squares Monte Carlo method of Hainaut and Akbaraly (2023). K-means
    splits the responses ``y`` into intervals, and a polynomial is fitted to the rows in each. A
    multinomial logit, called the gate, gives the probability of each interval in a scenario. The
    proxy is the sum of the polynomials weighted by these probabilities, so it is smooth and can
    level off where the value does.

    These three stages are fitted separately, which can leave a large bias in the tails. For a risk
    figure, set ``joint=True``, and choose ``n_clusters`` by a search such as ``GridSearchCV``, with
    :class:`RiskMeasureScorer` as its scoring. :class:`ResponseClusteredRegressorCV` does both for
    you, and adds an error bar.

    Parameters
    ----------
    n_clusters : int, default=3
        The number of intervals (the paper's K). It is lowered if ``y`` has fewer distinct values.
    degree : int, default=1
        The degree of the local polynomials (the paper's d_h). It is lowered in a cluster that has
        fewer than two rows per term.
    gate_degree : int or "auto", default="auto"
        The degree of the gate's logits (the paper's d_gamma). ``"auto"`` chooses the highest of 1,
        2 and 3 that leaves 100 rows per term and, in a joint fit, at most 200 coefficients.
    clip : bool, default=True
        Whether each local prediction is kept within its cluster's range of responses. The proxy
        then never leaves the range of ``y``. False gives the paper's model. After a joint refit,
        only the blended prediction is clipped, to the range of ``y`` or to a plateau at its end.
    shrink_gate : bool, default=None
        Whether to shrink the gate's terms of degree two and higher, which makes the tails more
        stable. The less the data says about a term, the more it is shrunk. None uses the value of
        ``clip``. A gate with more than 2,000 coefficients is never shrunk. A joint refit
        shrinks all its coefficients, whatever this parameter says.
    clusterer : estimator, default=None
        A clusterer to use instead of k-means, in which case ``n_clusters`` is ignored. Its
        ``fit_predict`` receives ``y`` as a single column.
    local_estimator : estimator, default=None
        A regressor to use instead of the local polynomials, in which case ``degree`` is ignored. It
        receives ``X`` untransformed.
    classifier : estimator, default=None
        A classifier to use as the gate, in which case ``gate_degree`` is ignored. It receives ``X``
        untransformed, and must have ``predict_proba``.
    joint : bool, default=False
        Whether to go on from the three stages, and refit the gate and the polynomials together on
        the error of their blended prediction. This is far more accurate. Your own ``classifier`` or
        ``local_estimator`` is left as it is, and only the other part is refitted, so you cannot
        pass both. See :doc:`/methods/local`.

    Attributes
    ----------
    joint_ : bool
        Whether the proxy is a joint refit. With ``joint=True``, it is False if the refit was no
        better than the staged fit, which is then kept. After a refit, ``thresholds_``, ``labels_``
        and ``cluster_ranges_`` describe only the clusters from which it started.
    n_clusters_ : int
        The number of clusters found. They are numbered in order of increasing mean response.
    thresholds_ : ndarray of shape (n_clusters - 1,)
        The borders between the clusters. A border is NaN if the clusters of your own ``clusterer``
        overlap there.
    labels_ : ndarray of shape (n_samples,)
        The cluster of each fitting row. With more than 10,000 rows, it is saved as None in files
        and pickles.
    cluster_ranges_ : ndarray of shape (n_clusters, 2)
        The lowest and highest response in each cluster.
    local_degrees_ : ndarray of shape (n_clusters,) or None
        The degree of each local polynomial, or None if ``local_estimator`` is used.
    gate_degree_ : int or None
        The degree of the gate's logits, or None if ``classifier`` is used.
    clusterer_, classifier_ : estimator or None
        The fitted clones of ``clusterer`` and ``classifier``, if those were given.
    local_estimators_ : list of estimators or None
        One fitted clone of ``local_estimator`` per cluster, if that was given.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The minimum and maximum of each factor in the fitting data.

    Examples
    --------
    >>> from sklearn_lsmc.simulators import HestonSimulator
    >>> X, y = HestonSimulator().sample(10_000, random_state=0)
    >>> proxy = ResponseClusteredRegressor().fit(X, y)
    >>> bool(proxy.predict(X).min() >= 0)
    True
    """

    _saved = (
        "_basis",
        "_gate_coef",
        "_local_coef",
        "cluster_ranges_",
        "n_clusters_",
        "thresholds_",
        "labels_",
        "gate_degree_",
        "local_degrees_",
        "local_estimators_",
        "classifier_",
        "clusterer_",
        "_clusterer_labels",
        "_joint_bounds",
    )
    #: The limits of the prediction after a joint refit, and None after a staged fit.
    _joint_bounds: Array | None = None

    def __init__(
        self,
        n_clusters: int = 3,
        *,
        degree: int = 1,
        gate_degree: int | Literal["auto"] = "auto",
        clip: bool = True,
        shrink_gate: bool | None = None,
        clusterer: Any = None,
        local_estimator: Any = None,
        classifier: Any = None,
        joint: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.degree = degree
        self.gate_degree = gate_degree
        self.clip = clip
        self.shrink_gate = shrink_gate
        self.clusterer = clusterer
        self.local_estimator = local_estimator
        self.classifier = classifier
        self.joint = joint

    @property
    def joint_(self) -> bool:
        check_is_fitted(self)
        return self._joint_bounds is not None

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Cluster the responses, then fit the local models and the gate.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The risk factors in their original units, with one row per scenario.
        y : array-like of shape (n_samples,)
            The simulated value of each scenario, which may be noisy.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row, read as the number of times that the row counts.

        Returns
        -------
        self
            The fitted regressor.
        """
        degree, gate_degree = self._check_parameters()
        X, all_y, all_weights = validate_sample(self, X, y, sample_weight)
        if (self.local_estimator is None and degree > 1) or (
            self.classifier is None and gate_degree > 1
        ):
            warn_if_expanded(X, "Pass degree=1 and gate_degree=1, or drop the transformer.")
        X, y, weights = drop_unweighted(X, all_y, as_counts(all_weights))

        marginals = Marginals.of(X, weights, max(degree, gate_degree))
        if self.gate_degree == "auto":
            most_terms = marginals.mass * ROUNDING_MARGIN / _GATE_ROWS_PER_TERM
            if self.joint:
                most_terms = min(most_terms, _JOINT_GATE_COEFFICIENTS / self.n_clusters)
            while gate_degree > 1 and count_terms(marginals.caps, gate_degree) > most_terms:
                gate_degree -= 1
        remedy = "Lower degree or gate_degree."
        powers = list_terms(marginals.caps, max(degree, gate_degree), remedy=remedy)
        self._basis = marginals.basis(powers)
        self.data_min_, self.data_max_ = marginals.low, marginals.high

        labels = self.labels_ = self._fit_clusters(y, weights)
        if all_weights is not None and len(y) < len(all_y):
            self.labels_ = self.cluster_of(all_y)
            self.labels_[all_weights > 0] = labels
        self._fit_local(X, y, weights, labels, degree)
        self._joint_bounds = None
        if self.joint and self.n_clusters_ > 1:
            self._fit_jointly(X, y, weights, labels, degree, gate_degree)
        else:
            self._fit_gate(X, weights, labels, gate_degree)
        return self

    def evaluate(self, X: Array) -> Array:
        """Evaluate the proxy on an array that has already been validated."""
        values = np.empty(len(X))
        for rows, probabilities, local in self._probabilities_and_local_values(X):
            local *= probabilities
            local.sum(axis=0, out=values[rows])
        if self._joint_bounds is not None:
            values.clip(*self._joint_bounds, out=values)
        elif self.clip:  # Probabilities sum to one only up to rounding.
            values.clip(self.cluster_ranges_.min(), self.cluster_ranges_.max(), out=values)
        return values

    def predict_cluster_proba(self, X: Data) -> Array:
        """Return the probability that a scenario's response falls in each cluster.

        After a joint refit, the probabilities are only the weights of the local models.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The risk factors in their original units, with one row per scenario.

        Returns
        -------
        ndarray of shape (n_samples, n_clusters)
            The probabilities. Each row sums to one.
        """
        return self._by_cluster(X, 0)

    def predict_local(self, X: Data) -> Array:
        """Return each cluster's own prediction, clipped if ``clip`` is set.

        After a joint refit, the predictions are not clipped, and only their blend has a meaning.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The risk factors in their original units, with one row per scenario.

        Returns
        -------
        ndarray of shape (n_samples, n_clusters)
            The expected response, given that it falls in the cluster.
        """
        return self._by_cluster(X, 1)

    def to_formula(self, inputs: Node) -> Node:
        """Return the sum of the local models, weighted by the gate's probabilities."""
        terms = self._basis.to_formula(inputs)
        local: Node
        if self._local_coef is None:
            local = Join(tuple(formula_of(each, inputs) for each in self.local_estimators_ or []))
        else:
            local = linear(terms, self._local_coef)
        if self._clips_local_values():
            local = Clip(local, self.cluster_ranges_[:, 0], self.cluster_ranges_[:, 1])
        if self._gate_coef is None:
            blend = Mixture(logits_of(self.classifier_, inputs), local)
        else:
            blend = Mixture(linear(terms, self._gate_coef), local)
        if self._joint_bounds is None or np.isinf(self._joint_bounds).all():
            return blend
        return Clip(blend, self._joint_bounds[:1], self._joint_bounds[1:])

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Restore the fitted state from a proxy file. Formats before version 4 are all staged."""
        super().set_state({"joint_bounds": None, **state})

    def count_coefficients(self) -> int:
        """Return how many free coefficients the gate and the local models have together."""
        learners = [self.classifier_, *(self.local_estimators_ or [])]
        count = sum(map(count_parameters, learners))
        if self._gate_coef is not None:
            count += self._gate_coef[1:].size
        if self.local_degrees_ is not None:
            count += count_local_terms(self._basis, self.local_degrees_)
        return count

    def _by_cluster(self, X: Data, part: int) -> Array:
        X = validate_factors(self, X, reset=False)
        result = np.empty((len(X), self.n_clusters_))
        with inner_step():
            for rows, *parts in self._probabilities_and_local_values(X):
                result[rows] = parts[part].T
        return result

    def _check_parameters(self) -> tuple[int, int]:
        """Return the local degree and the gate's degree, with zero for a part that is replaced."""
        n_clusters = check_integer(self.n_clusters, "n_clusters")
        limits.CLUSTERS.check(n_clusters, "The model", "Lower n_clusters.")
        check_flag(self.clip, "clip")
        if self.shrink_gate is not None:
            check_flag(self.shrink_gate, "shrink_gate")
        check_flag(self.joint, "joint")
        if self.joint and self.classifier is not None and self.local_estimator is not None:
            raise ValueError(
                "joint=True refits the built-in gate or the built-in polynomials, but classifier "
                "and local_estimator replace both. Leave one of them out, or set joint=False."
            )
        check_learner(self.clusterer, "clusterer", "fit_predict")
        check_learner(self.local_estimator, "local_estimator", "predict")
        check_learner(self.classifier, "classifier", "predict_proba")
        degree, gate_degree = check_degree(self.degree), _AUTO_GATE_DEGREE
        if not is_keyword(self.gate_degree, "gate_degree", "auto"):
            gate_degree = check_degree(self.gate_degree, "gate_degree")
        if self.local_estimator is not None:
            degree = 0
        if self.classifier is not None:
            gate_degree = 0
        return degree, gate_degree

    def _fit_clusters(self, y: Array, weights: Array | None) -> Array:
        self.clusterer_: Any = None
        self._clusterer_labels: Array | None = None
        if self.clusterer is None:
            self.thresholds_, self.cluster_ranges_ = kmeans_intervals(y, weights, self.n_clusters)
            self.n_clusters_ = len(self.cluster_ranges_)
            return self.cluster_of(y)
        self.clusterer_, found = fit_clone(
            self.clusterer, "clusterer", y[:, None], None, weights, "fit_predict"
        )
        names, labels = np.unique(found, return_inverse=True)
        limits.CLUSTERS.check(
            len(names), "The clusterer's result", "Set the clusterer to find fewer."
        )
        totals = np.bincount(labels, y if weights is None else y * weights)
        order = np.argsort(totals / np.bincount(labels, weights))
        labels = np.argsort(order)[labels].astype(np.int32)
        groups = (y[labels == k] for k in range(len(names)))
        self.cluster_ranges_ = np.array([(group.min(), group.max()) for group in groups])
        below, above = self.cluster_ranges_[:-1, 1], self.cluster_ranges_[1:, 0]
        self.thresholds_ = np.where(below < above, (below + above) / 2, np.nan)
        self.n_clusters_, self._clusterer_labels = len(names), names[order]
        return labels

    def cluster_of(self, y: Array) -> Array:
        """Return the cluster of each response."""
        if np.isnan(self.thresholds_).any():
            if hasattr(self.clusterer_, "predict"):
                found = self.clusterer_.predict(y[:, None])
                return (found[:, None] == self._clusterer_labels).argmax(axis=1).astype(np.int32)
            distance = np.abs(y[:, None] - self.cluster_ranges_.mean(axis=1))
            return distance.argmin(axis=1).astype(np.int32)
        labels = np.zeros(len(y), dtype=np.int32)
        for threshold in self.thresholds_:
            labels += y > threshold
        return labels

    def _fit_local(
        self, X: Array, y: Array, weights: Array | None, labels: Array, degree: int
    ) -> None:
        self._local_coef: Array | None = None
        self.local_degrees_: Array | None = None
        self.local_estimators_: list[Any] | None = None
        if self.local_estimator is None:
            self._local_coef, self.local_degrees_ = fit_local_polynomials(
                self._basis, degree, X, y, weights, labels
            )
            return
        self.local_estimators_ = []
        for k in range(self.n_clusters_):
            rows = labels == k
            factors = as_fitted(self, X[rows])
            counts = None if weights is None else weights[rows]
            try:
                fitted, _ = fit_clone(
                    self.local_estimator, "local_estimator", factors, y[rows], counts
                )
            except ValueError as error:
                error.add_note(f"While fitting local_estimator to cluster {k} ({rows.sum()} rows).")
                raise
            self.local_estimators_.append(fitted)

    def _fit_gate(
        self, X: Array, weights: Array | None, labels: Array, degree: int, rough: bool = False
    ) -> None:
        self._gate_coef: Array | None = None
        self.gate_degree_: int | None = None
        self.classifier_: Any = None
        if self.classifier is not None and self.n_clusters_ > 1:
            factors = as_fitted(self, X)
            self.classifier_, _ = fit_clone(self.classifier, "classifier", factors, labels, weights)
            return
        basis = self._basis.up_to(degree)

        def design(rows: slice) -> Iterator[Array]:
            return (block for _, block in basis.blocks(X[rows]))

        shrunk = self.clip if self.shrink_gate is None else self.shrink_gate
        shrink_from = (
            int((basis.powers.sum(axis=1) < 2).sum()) if shrunk and not rough else len(basis)
        )
        self._gate_coef = fit_multinomial(
            design, labels, weights, self.n_clusters_, len(basis), shrink_from, rough
        )
        self.gate_degree_ = degree

    def _fit_jointly(
        self,
        X: Array,
        y: Array,
        weights: Array | None,
        labels: Array,
        degree: int,
        gate_degree: int,
    ) -> None:
        """Fit the gate, and then refit the built-in stages if that lowers the blend's error."""
        n_local = 0 if self._local_coef is None else self._local_coef.shape[1]
        n_gate = len(self._basis.up_to(gate_degree)) if self.classifier is None else 0
        subject = f"A joint fit of {self.n_clusters_} clusters"
        n_coefficients = self.n_clusters_ * (n_gate + n_local) + n_local
        limits.POSTERIOR_TERMS.check(n_coefficients, subject, SMALLER_JOINT_FIT)
        sample = JointSample.of(self._basis, X, y, weights)
        with inner_step():
            if self.classifier is None:
                is_refitted = self._refit_with_gate(sample, gate_degree)
            else:
                self._fit_gate(X, weights, labels, gate_degree)
                is_refitted = self._refit_under_classifier(sample, weights is not None)
            if not is_refitted:
                return
            self._joint_bounds = np.array([-np.inf, np.inf])
            if self.clip:
                self._joint_bounds = sample.bounds(sample.apply(self.evaluate))
        if self.local_degrees_ is not None:
            self.local_degrees_ = np.full(self.n_clusters_, degree)

    def _refit_with_gate(self, sample: JointSample, gate_degree: int) -> bool:
        labels = self.cluster_of(sample.y)
        rows = first_rows(labels, _START_ROWS)
        with single_thread():
            start = sample.factors(rows), sample.counts[rows], labels[rows]
            self._fit_gate(*start, gate_degree, rough=True)
            given = sample.apply(self._local_values) if self._local_coef is None else None
            refit = sample.refit(self._gate_coef, self._local_coef, given)
        n_staged = self.count_coefficients()
        if self.local_degrees_ is not None:  # A cluster of equal responses has no noise to fit.
            is_flat = np.ptp(self.cluster_ranges_, axis=1) == 0
            n_staged -= count_local_terms(self._basis, self.local_degrees_[is_flat])
        if sample.error_of(sample.apply(self.evaluate), n_staged) <= refit.error:
            return False
        self._gate_coef, self._local_coef = refit.gate, refit.local
        return True

    def _refit_under_classifier(self, sample: JointSample, is_weighted: bool) -> bool:
        def gate_fitted_to(part: JointSample | None) -> Callable[[Array], Array]:
            classifier = self.classifier_
            if part is not None:
                if not is_weighted:  # The classifier may take no weights, so copies are restored.
                    part = part.take(np.arange(len(part.y)).repeat(part.counts.astype(int)))
                data = as_fitted(self, part.factors()), self.cluster_of(part.y)
                counts = part.counts if is_weighted else None
                classifier, _ = fit_clone(self.classifier, "classifier", *data, counts)
            return lambda X: classifier.predict_proba(as_fitted(self, X)).T

        def staged_values(X: Array) -> Array:
            return self._clipped(self._local_values(X))

        assert self._local_coef is not None
        local = refit_under_classifier(
            sample, self.cluster_of(sample.y), self._local_coef, gate_fitted_to, staged_values
        )
        self._local_coef = self._local_coef if local is None else local
        return local is not None

    def _clips_local_values(self) -> bool:
        return self.clip and self._joint_bounds is None

    def _clipped(self, local: Array) -> Array:
        if self._clips_local_values():
            for values, (low, high) in zip(local, self.cluster_ranges_.tolist(), strict=True):
                values.clip(low, high, out=values)
        return local

    def _local_values(self, X: Array, terms: Array | None = None) -> Array:
        """Return each cluster's unclipped values. Pass the ``terms`` of ``X`` if they are known."""
        if self._local_coef is None:
            factors, learners = as_fitted(self, X), self.local_estimators_ or []
            return np.array([np.ravel(each.predict(factors)) for each in learners], float)
        terms = self._basis.evaluate(X) if terms is None else terms
        return self._local_coef @ terms[: self._local_coef.shape[1]]

    def _probabilities_and_local_values(self, X: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Yield each slice of the rows, with its probabilities and its local predictions.

        Both arrays have one row per cluster.
        """
        gate, polynomials = self._gate_coef, self._local_coef
        blocks: Iterator[tuple[slice, Array]] = self._basis.blocks(X)
        if gate is None or polynomials is None:
            size = _LEARNER_ROWS // (len(self._basis) // _LEARNER_TERMS + 1)
            size = max(size, _FEWEST_LEARNER_ROWS)
            blocks = ((rows, self._basis.evaluate(X[rows])) for rows in row_blocks(len(X), size))
        for rows, terms in blocks:
            if gate is None:
                probabilities = self.classifier_.predict_proba(as_fitted(self, X[rows])).T
            else:
                probabilities = softmax(gate @ terms[: gate.shape[1]])
            yield rows, probabilities, self._clipped(self._local_values(X[rows], terms))
