"""Local least-squares Monte Carlo (Hainaut and Akbaraly, 2023)."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._formula import Clip, Join, Mixture, Node, formula_of, linear, logits_of
from .._solvers.kmeans import kmeans_intervals
from .._solvers.multinomial import fit_multinomial, softmax
from .._utils import limits
from .._utils.parallel import root_seed, row_blocks
from .._utils.typing import Array, Data
from .._utils.warnings import inner_step
from .._validation.data import as_counts, as_fitted, drop_unweighted, validate_factors
from .._validation.expansion import warn_if_expanded
from .._validation.learners import check_learner, fit_clone
from .._validation.outputs import require_one_output
from .._validation.parameters import check_flag, check_integer, is_keyword
from ..basis._families import Marginals
from ..basis._terms import check_degree, count_terms, list_terms
from ._base import count_parameters
from ._joint import Guide, Stages, refit
from ._least_squares import ROUNDING_MARGIN, count_local_terms, fit_local_polynomials
from ._posterior.base import ErrorBarRegressor
from ._posterior.sample import Sample

#: The highest degree that ``gate_degree="auto"`` chooses. Higher degrees add many terms, and the
#: time of the gate's fit grows with the square of their number.
_AUTO_GATE_DEGREE = 3
#: That choice must also leave this many rows per term, because a cluster label carries far less
#: information than a response.
_GATE_ROWS_PER_TERM = 100
#: In a joint fit, it must also leave the gate with at most this many coefficients. The time of a
#: step grows with their square, and many clusters do not need curved borders.
_JOINT_GATE_COEFFICIENTS = 200


class ResponseClusteredRegressor(ErrorBarRegressor):
    """Local least-squares Monte Carlo of a given size, whose stages you can replace.

    This is the method of Hainaut and Akbaraly (2023). K-means splits the responses ``y`` into
    intervals, and a polynomial is fitted to the rows in each. A multinomial logit, called the gate,
    gives the probability of each interval in a scenario. The proxy is the sum of the polynomials
    weighted by these probabilities, so it is smooth and can level off where the value does.

    By default, the gate and the polynomials are then refitted together, which removes most of the
    bias of the three stages. Such a joint fit has an error bar, which includes any lack of fit from
    having too few clusters. Choose ``n_clusters`` by a search with :class:`RiskMeasureScorer` as
    its scoring, or let :class:`ResponseClusteredRegressorCV` choose it.

    Parameters
    ----------
    n_clusters : int, default=3
        The number of intervals (the paper's K). It is lowered if ``y`` has fewer distinct values.
    degree : int, default=1
        The degree of the local polynomials (the paper's d_h). In a staged fit, it is lowered in a
        cluster that has fewer than two rows per term. A joint fit that would have more than 600
        coefficients keeps the terms above degree one only for the factors that matter most.
    gate_degree : int or "auto", default="auto"
        The degree of the gate's logits (the paper's d_gamma). ``"auto"`` chooses the highest of 1,
        2 and 3 that leaves 100 rows per term and, in a joint fit, at most 200 coefficients.
    clip : bool, default=True
        Whether the predictions are bounded. A joint fit is kept within the range that the value can
        plausibly reach, up to three times as far out as the fitting scenarios. In a staged fit,
        each local prediction is kept within its cluster's range of responses, so the proxy never
        leaves the range of ``y``. The paper's model has ``clip=False`` and ``joint=False``.
    shrink_gate : bool, default=None
        Whether a staged fit shrinks the gate's terms of degree two and higher, which makes the
        tails more stable. The less the data says about a term, the more it is shrunk. None uses the
        value of ``clip``. A gate with more than 2,000 coefficients is never shrunk. A joint fit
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
    joint : bool or "auto", default="auto"
        Whether to go on from the three stages, and refit the gate and the polynomials together.
        This is far more accurate. Your own ``local_estimator`` is left as it is. So is your own
        ``classifier``, but the refit scales its log probabilities and adds a polynomial to them.
        ``"auto"`` refits unless you pass both of these, for which True is an error. See
        :doc:`/methods/local`.

    Attributes
    ----------
    joint_ : bool
        Whether the proxy is a joint fit. Its ``thresholds_``, ``labels_`` and ``cluster_ranges_``
        then describe only the first stage.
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
    >>> simulator = HestonSimulator()
    >>> X, y = simulator.sample(10_000, random_state=0)
    >>> value, error = ResponseClusteredRegressor().fit(X, y).predict(X[:1], return_std=True)
    >>> bool(abs(value - simulator.exact_value(X[:1])) < 3 * error)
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
        "_classifier_scale",
    )
    #: The limits of the prediction after a joint refit, and None after a staged fit.
    _joint_bounds: Array | None = None
    #: The multiple of the classifier's log probabilities that is added to the refitted logits.
    _classifier_scale: float | None = None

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
        joint: bool | Literal["auto"] = "auto",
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
        return all(part._joint_bounds is not None for part in self._parts())  # noqa: SLF001

    def _fit(self, X: Array, y: Array, weights: Array | None) -> None:
        degree, gate_degree = self._degrees()
        all_y, all_weights = y, weights
        if degree > 1 or (self.classifier is None and gate_degree > 1):
            warn_if_expanded(X, "Pass degree=1 and gate_degree=1, or drop the transformer.")
        X, y, weights = drop_unweighted(X, all_y, as_counts(all_weights))

        marginals = Marginals.of(X, weights, max(degree, gate_degree))
        if self.gate_degree == "auto" or self.classifier is not None:
            gate_degree = self._affordable_gate_degree(marginals, gate_degree)
        remedy = "Lower degree or gate_degree."
        powers = list_terms(marginals.caps, max(degree, gate_degree), remedy=remedy)

        labels = self.labels_ = self._fit_clusters(y, weights)
        if all_weights is not None and len(y) < len(all_y):
            self.labels_ = self.cluster_of(all_y)
            self.labels_[all_weights > 0] = labels
        guide = self._joint_bounds = self._classifier_scale = None
        self.__dict__.pop("_reference", None)
        if self._is_joint():
            guide = Guide(Sample.condensed(X, y, weights), root_seed(0))
            self._reference = guide.reference
            if self.n_clusters_ > 1:
                powers = guide.kept_terms(powers, self.n_clusters_, degree, gate_degree)
        self._basis = marginals.basis(powers)
        self._fit_local(X, y, weights, labels, degree)
        self._fit_gate(X, weights, labels, gate_degree, rough=guide is not None)
        if guide is not None:
            if self.n_clusters_ > 1:
                self._refit(guide, degree, gate_degree)
            bounds = guide.bounds if self.clip else (-np.inf, np.inf)
            self._joint_bounds = guide.reference.scaling.in_units(bounds)

    def _evaluate(self, X: Array) -> Array:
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

        After a joint refit, the probabilities are only the weights of the local models. Those of
        your own classifier are still given by ``classifier_.predict_proba``.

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

    def _formula(self, inputs: Node) -> Node:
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
            logits = logits_of(self.classifier_, inputs)
        elif self._classifier_scale is not None:
            scales = self._classifier_scale * np.eye(self.n_clusters_)
            both = Join((logits_of(self.classifier_, inputs), terms))
            logits = linear(both, np.hstack([scales, self._gate_coef]))
        else:
            logits = linear(terms, self._gate_coef)
        blend = Mixture(logits, local)
        if self._joint_bounds is None or np.isinf(self._joint_bounds).all():
            return blend
        return Clip(blend, self._joint_bounds[:1], self._joint_bounds[1:])

    def _restore(self, state: Mapping[str, Any]) -> None:
        """Restore the fitted state from a proxy file. Earlier formats lack the last two entries."""
        super()._restore({"joint_bounds": None, "classifier_scale": None, **state})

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
        require_one_output(self)
        X = validate_factors(self, X, reset=False)
        result = np.empty((len(X), self.n_clusters_))
        with inner_step():
            for rows, *parts in self._probabilities_and_local_values(X):
                result[rows] = parts[part].T
        return result

    def _check_parameters(self) -> None:
        n_clusters = check_integer(self.n_clusters, "n_clusters")
        limits.CLUSTERS.check(n_clusters, "The model", "Lower n_clusters.")
        check_flag(self.clip, "clip")
        if self.shrink_gate is not None:
            check_flag(self.shrink_gate, "shrink_gate")
        if not is_keyword(self.joint, "joint", "auto"):
            check_flag(self.joint, "joint")
        if self._is_joint() and self.classifier is not None and self.local_estimator is not None:
            raise ValueError(
                "joint=True refits the built-in gate or the built-in polynomials, but classifier "
                "and local_estimator replace both. Leave one of them out, or set joint=False."
            )
        check_learner(self.clusterer, "clusterer", "fit_predict")
        check_learner(self.local_estimator, "local_estimator", "predict")
        check_learner(self.classifier, "classifier", "predict_proba")

    def _degrees(self) -> tuple[int, int]:
        """Return the local degree and the gate's degree, with zero for a part that is replaced."""
        degree, gate_degree = check_degree(self.degree), _AUTO_GATE_DEGREE
        if not is_keyword(self.gate_degree, "gate_degree", "auto"):
            gate_degree = check_degree(self.gate_degree, "gate_degree")
        if self.classifier is not None:
            gate_degree = _AUTO_GATE_DEGREE if self._is_joint() else 0
        if self.local_estimator is not None:
            degree = 0
        return degree, gate_degree

    def _affordable_gate_degree(self, marginals: Marginals, degree: int) -> int:
        most_terms = marginals.mass * ROUNDING_MARGIN / _GATE_ROWS_PER_TERM
        if self._is_joint():
            most_terms = min(most_terms, _JOINT_GATE_COEFFICIENTS / self.n_clusters)
        while degree > 1 and count_terms(marginals.caps, degree) > most_terms:
            degree -= 1
        return degree

    def _fit_clusters(self, y: Array, weights: Array | None) -> Array:
        self.clusterer_: Any = None
        self._clusterer_labels: Array | None = None
        if self.clusterer is None:
            self.thresholds_, self.cluster_ranges_ = kmeans_intervals(y, weights, self.n_clusters)
            self.n_clusters_ = len(self.cluster_ranges_)
            if self.classifier is not None and self._is_joint():
                self._widen_tiny_clusters(y, weights)
            return self.cluster_of(y)
        self.clusterer_, found = fit_clone(
            self.clusterer, "clusterer", y[:, None], None, weights, "fit_predict"
        )
        names, labels = np.unique(found, return_inverse=True)
        remedy = "Set the clusterer to find fewer."
        limits.CLUSTERS.check(len(names), "The clusterer's result", remedy)
        totals = np.bincount(labels, y if weights is None else y * weights)
        order = np.argsort(totals / np.bincount(labels, weights))
        labels = np.argsort(order)[labels].astype(np.int32)
        groups = (y[labels == k] for k in range(len(names)))
        self.cluster_ranges_ = np.array([(group.min(), group.max()) for group in groups])
        below, above = self.cluster_ranges_[:-1, 1], self.cluster_ranges_[1:, 0]
        self.thresholds_ = np.where(below < above, (below + above) / 2, np.nan)
        self.n_clusters_, self._clusterer_labels = len(names), names[order]
        return labels

    def _widen_tiny_clusters(self, y: Array, weights: Array | None) -> None:
        """Keep a few huge values from forming a cluster that a classifier such as QDA refuses."""
        fewest = self.n_features_in_ + 2
        if np.bincount(self.cluster_of(y)).min() < fewest < len(y):
            low, high = np.sort(y)[[fewest - 1, -fewest]]
            thresholds, ranges = kmeans_intervals(y.clip(low, high), weights, self.n_clusters)
            if len(ranges) == self.n_clusters_:
                ranges[0, 0], ranges[-1, 1] = y.min(), y.max()
                self.thresholds_, self.cluster_ranges_ = thresholds, ranges

    def cluster_of(self, y: Array) -> Array:
        """Return the cluster of each response."""
        require_one_output(self)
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
        shrink_from = len(basis.up_to(1) if shrunk and not rough else basis)
        self._gate_coef = fit_multinomial(
            design, labels, weights, self.n_clusters_, len(basis), shrink_from, rough
        )
        self.gate_degree_ = degree

    def _refit(self, guide: Guide, degree: int, gate_degree: int) -> None:
        """Train the gate and the polynomials together, starting from the three stages."""
        gate, scale, given = self._gate_coef, None, None
        with inner_step():
            if gate is None:
                gate = np.zeros((self.n_clusters_, len(self._basis.up_to(gate_degree))))
                scale, given = 1.0, self._log_probabilities(guide.X)
            if self._local_coef is None:
                given = self._local_values(guide.X)
        stages = refit(Stages(gate, self._local_coef, scale), guide, self._basis, given)
        self._gate_coef, self._local_coef, self._classifier_scale = stages
        if self.local_degrees_ is not None:
            self.local_degrees_ = np.full(self.n_clusters_, degree)

    def _is_joint(self) -> bool:
        if isinstance(self.joint, str):
            return self.classifier is None or self.local_estimator is None
        return bool(self.joint)

    def _why_no_error_bar(self) -> str | None:
        if self._reference is not None or (self._is_joint() and not hasattr(self, "_basis")):
            return None
        return (
            "This proxy has no error bar. Fit it with joint='auto', and with at most one of "
            "classifier and local_estimator."
        )

    def _log_probabilities(self, X: Array) -> Array:
        """Return the classifier's log probabilities, with one row per cluster."""
        probabilities = self.classifier_.predict_proba(as_fitted(self, X)).T.astype(float)
        return np.log(np.maximum(probabilities, np.finfo(float).tiny))

    def _clips_local_values(self) -> bool:
        return self.clip and self._joint_bounds is None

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
        if self.classifier_ is not None or polynomials is None:
            size = limits.SPARE_CELLS // (len(self._basis) + X.shape[1] + self.n_clusters_) + 1
            blocks = ((rows, self._basis.evaluate(X[rows])) for rows in row_blocks(len(X), size))
        for rows, terms in blocks:
            if gate is None:
                probabilities = self.classifier_.predict_proba(as_fitted(self, X[rows])).T
            else:
                logits = gate @ terms[: gate.shape[1]]
                if self._classifier_scale is not None:
                    logs = self._log_probabilities(X[rows])
                    logits += self._classifier_scale * (logs - logs[0])
                probabilities = softmax(logits)
            local = self._local_values(X[rows], terms)
            if self._clips_local_values():
                for values, (low, high) in zip(local, self.cluster_ranges_.tolist(), strict=True):
                    values.clip(low, high, out=values)
            yield rows, probabilities, local
