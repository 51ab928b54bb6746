"""Widening a member's error bar for tails that are steeper, flatter or noisier than its fit says.

Weight decay and term selection straighten a fit where the rows are few and noisy. The risk figure
depends on exactly those rows, and the member's own posterior does not include this bias. Each tail
therefore gets a few extra coefficients, called stretches, which rescale the fitted values beyond
given quantiles. The stretches are zero in the fit. In the draws, they vary by as much as the
residuals suggest, or cannot rule out.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import softmax

from ..._solvers.evidence import TINY_SQUARES
from ..._utils.parallel import row_blocks
from ..._utils.typing import Array
from .._base import ProxyRegressor
from .members import Member, beyond
from .sample import BLOCK, Sample

#: The stretches begin at the quantiles that leave these shares of the fitted values in the tail.
#: Each share is about a third of the one before, so that a draw can bend gradually along the tail.
_TAIL_SHARES = np.array([0.25, 0.08, 0.025])
#: The possible prior standard deviations of a tail's stretches, as shares of the fit's distance
#: beyond their starts. They run from a negligible bias to a tail that has been half erased.
_STRETCH_STDS = 0.8, 0.2, 0.05, 0.0125
#: A squared residual of up to this many noise variances is ordinary. Larger ones widen the error
#: bar, by 4% if the noise is normal and its weights are right.
_ORDINARY_SQUARE = 4.0
#: This share of the rows lies beyond the far end of a tail, as it does beyond a typical figure.
_FAR_END = 0.01


def with_uncertain_tails(member: Member, precision: float, sample: Sample, learn: bool) -> Member:
    """Return the member with the joint posterior of its coefficients and the stretches.

    The stretches have the widest prior, unless its width is to be learned from the residuals.
    """
    values = sample.by_row(member.values)
    starts = sample.quantiles(member.values, [_TAIL_SHARES, 1 - _TAIL_SHARES])
    stretches = beyond(values, starts)
    # The residuals are added as a last row, so that they are projected along with the stretches.
    weighted = precision * sample.weights * np.vstack([stretches, sample.y - values])
    cross = np.zeros((len(member.coef), len(weighted)))
    for rows, inputs in sample.blocks():
        features = member.features(inputs)
        cross += features @ weighted[:, rows].T.astype(features.dtype)
    # The member's coefficients can mimic part of a stretch. Only the remaining part adds error.
    whitened = member.root @ cross
    remaining = weighted @ stretches.T - whitened.T @ whitened[:, :-1]
    widths = _STRETCH_STDS if learn else _STRETCH_STDS[:1]
    mean, root = _stretches_given(remaining[:-1], remaining[-1], widths)
    with_coefficients = np.hstack([-whitened[:, :-1].T @ member.root, np.eye(len(root))])
    tail_root = np.vstack([root, mean]) @ with_coefficients
    return replace(member, tail_starts=starts, tail_root=tail_root)


def _stretches_given(
    information: Array, score: Array, widths: tuple[float, ...]
) -> tuple[Array, Array]:
    """Return the posterior mean of the stretches, and the root of their covariance.

    How large a tail's stretches tend to be is itself unknown. Each possible size counts by how well
    it explains the residuals, so a tail with many quiet rows is not widened by their noise.
    """
    sizes, axes = np.linalg.eigh(information)
    stds = np.repeat(list(product(widths, repeat=2)), len(_TAIL_SHARES), axis=1)
    priors = np.eye(len(score)) / stds[:, None] ** 2
    covariances = np.linalg.inv((axes * sizes.clip(min=0)) @ axes.T + priors)
    means = covariances @ score
    chances = softmax((means @ score + np.linalg.slogdet(covariances)[1]) / 2 - np.log(stds).sum(1))
    offsets = means - chances @ means
    covariance = np.tensordot(chances, covariances, 1) + (offsets.T * chances) @ offsets
    precisions, axes = np.linalg.eigh(np.linalg.inv(covariance))
    return chances @ means, (axes / np.sqrt(np.abs(precisions))).T


def with_large_residuals(
    member: Member, squares: Array, precision: float, sample: Sample
) -> Member:
    """Add the error from rows that are noisier than their weights say, as a sandwich estimate does.

    ``squares`` holds the squared leave-one-out residuals. The member must have uncertain tails.
    """
    assert member.tail_root is not None
    precisions, n_coef = precision * sample.weights, len(member.coef)
    excess = precisions * np.maximum(precisions * squares - _ORDINARY_SQUARE, 0)
    rows, root = np.flatnonzero(excess), member.deviation_root[:-1]
    covariance = np.eye(len(root))
    for block in row_blocks(len(rows), BLOCK):
        pulls = root @ member.deviation_terms(sample.inputs[:, rows[block]])
        pulls *= np.sqrt(excess[rows[block]])
        covariance += pulls @ pulls.T
    # A lower triangular factor keeps the stretches out of the rows for the member's coefficients.
    root = np.linalg.cholesky(covariance[::-1, ::-1]).T[::-1, ::-1] @ root
    tail_root = np.vstack([root[n_coef:], member.tail_root[-1]])
    return replace(member, root=root[:n_coef, :n_coef].copy(), tail_root=tail_root)


def with_unseen_paths(member: Member, sample: Sample) -> Member:
    """Add a stretch of each whole tail, which moves its far end by the sample's unseen error."""
    if sample.unseen is None:
        return member
    assert member.tail_starts is not None
    assert member.tail_root is not None
    ends = sample.quantiles(member.values, [_FAR_END, 1 - _FAR_END])
    lengths, stretches = np.abs(ends - member.tail_starts[:, 0]), np.zeros_like(member.tail_starts)
    stretches[:, 0] = sample.unseen / np.maximum(lengths, sample.unseen + TINY_SQUARES)
    source = np.append(np.zeros(len(member.coef)), stretches)
    tail_root = sample.widening * np.vstack([member.tail_root, source])
    return replace(member, root=sample.widening * member.root, tail_root=tail_root)


def drop_stretches(proxy: ProxyRegressor, sign: float) -> None:
    """Fix the stretches of a proxy's upper tail at zero, or of its lower tail if ``sign < 0``.

    This suits a tail in which the rows were deliberately concentrated. The fit does not straighten
    such a tail, and the stretches would start where the rows are densest.
    """
    state, side = proxy.get_state(), int(sign > 0)
    for member in state["members"]:
        root, starts = member["tail_root"], member["tail_starts"]
        fixed = root[:, -starts.size :].reshape(len(root), *starts.shape)[:, side]
        # Conditioning on those stretches removes every source of error that would move them.
        member["tail_root"] = root - fixed @ np.linalg.pinv(fixed) @ root
    proxy.set_state(state)
