from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.compile import compiled
from .._core.numerics import real
from .._core.traces.traced import as_constant
from ..distributions.base import flat, require_distribution
from ..distributions.fitting import Family, enough_points, safely_refit
from ..distributions.libraries import is_a
from ..distributions.weights import effective_size, truncated_weights
from ..results.sample import WeightedSample
from .adapted import Adapted


def refit(proposal: Family, sample: WeightedSample) -> Family:
    """One step of adaptive importance sampling: fit a proposal to a weighted sample.

    This is VEGAS's refinement for `Vegas`, a step of EM for a `Mixture`, a fit of each part for a
    `Product`, and weighted maximum likelihood for the other families, as in the cross-entropy
    method (Rubinstein, 1999). The support stays as it is, and so does a parameter's shape.

    It never calls the integrand, and the result has the structure of `proposal`, so it can be the
    carry of a `scan`. It has no derivative. With few effective points the weights are truncated and
    the step is shorter, and with none the proposal is unchanged.

    Args:
        proposal: The distribution to move. It need not be the one that drew the sample.
        sample: From `weighted_sample`. The magnitudes of its weights are fitted.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc
        >>> peak = lambda x: jnp.exp(-((x - 2) ** 2) / 2)
        >>> line, broad = jaxmc.Box(-jnp.inf, jnp.inf), jaxmc.Normal(0, 3)
        >>> key = jax.random.key(0)
        >>> sample = jaxmc.weighted_sample(peak, line, key=key, n=2**16, proposal=broad)
        >>> fitted = jaxmc.refit(broad, sample)
        >>> print(f"{fitted.loc:.1f} {fitted.scale:.1f}")
        2.0 1.0
    """
    require_distribution("proposal", proposal)
    if not isinstance(sample, WeightedSample):
        raise TypeError(
            f"`sample` must come from `weighted_sample`, but got {type(sample).__name__}."
        )
    if isinstance(proposal, Adapted):
        raise TypeError(
            "`proposal` came from `adapt`, which chose it by evaluating the integrand. Call "
            "`adapt` again, or start from a family such as `Vegas` or `MultivariateNormal`."
        )
    sample._require_single()
    points, wanted = _points_for(proposal, sample), (len(sample._log_weights), *proposal.shape)
    if points.shape != wanted:
        raise ValueError(
            f"`sample` has points of shape {points.shape[1:]}, and `proposal` {proposal.shape}."
        )
    return compiled(as_constant, _refit, _with_arrays(proposal), points, sample._log_weights)


def _points_for(proposal: Any, sample: WeightedSample) -> Float[Array, "n *point"]:
    """Flat, as the proposal has them. As in `integrate`, only one of the two need have names."""
    leaves = jax.tree.leaves(sample._points)
    if leaves[0] is sample._points:
        return sample._points
    if proposal.packing is not None:
        return flat(proposal, "sample.points", sample._points)
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)


def _with_arrays(proposal: Family) -> Family:
    """NumPyro keeps Python numbers as they are, and they would be taken for constants."""
    as_array = lambda leaf: jnp.asarray(real(leaf)) if type(leaf) is float else leaf
    is_numpyro = lambda node: is_a(node, "numpyro")
    inside = lambda node: jax.tree.map(as_array, node) if is_numpyro(node) else node
    return jax.tree.map(inside, proposal, is_leaf=is_numpyro)


def _refit(proposal: Family, points: Array, log_weights: Float[Array, " n"]) -> Family:
    log_weights = jnp.where(jnp.isfinite(log_weights), log_weights, -np.inf)
    relative = log_weights - jnp.nan_to_num(log_weights.max())
    weights = jnp.exp(relative)
    is_healthy = effective_size(weights) >= enough_points(proposal, len(weights))
    return safely_refit(
        proposal, points, jnp.where(is_healthy, weights, truncated_weights(relative))
    )
