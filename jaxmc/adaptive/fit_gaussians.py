"""Moving Gaussians toward weighted points, by no more than the evidence supports."""

import numpy as np
from jaxtyping import Array, Float

from .._arrays import xp
from .._linalg import cholesky, solve_lower, svd
from .._numerics import divide, matmul, real
from .gaussians import Gaussians, times


def _shrunk(estimate: Array, noise: Array) -> Array:
    """James and Stein's estimate of each row: zero, unless its energy exceeds the noise's."""
    energy = (estimate**2).reshape(len(estimate), -1).sum(axis=1)
    keep = xp.maximum(1 - divide(noise, energy, 1.0), 0)
    return estimate * keep.reshape(-1, *(1,) * (estimate.ndim - 1))


def refit(
    old: Gaussians,
    z: Float[Array, "dim n"],
    weights: Float[Array, "k n"],
    guess: Float[Array, " k"] | float,
    momentum: Array | float,
) -> Gaussians:
    """Match each component to its weighted points, working in its own whitened coordinates.

    Args:
        guess: The relative variance to assume where there are next to no points.
        momentum: How much to widen along the mean's step, which keeps a component that is still
            climbing from collapsing on the slope.
    """
    dim, products = len(z), None
    weights = weights * divide(1.0, weights.sum(axis=1, keepdims=True))
    chance = (weights**2).sum(axis=1)  # 1 / the effective number of points
    centre = xp.where(chance[:, None] > 0, matmul(weights, z.T), old.mean)
    step = times(old.inverse, (centre - old.mean)[:, :, None])[:, :, 0]
    centred = z[None] - centre[:, :, None]
    if old.factor.ndim == 2:
        variances = (centred**2 * weights[:, None]).sum(axis=2) * old.inverse**2
    else:
        # Only one side needs each component's own centre, which makes this a single product.
        centred *= weights[:, None]
        products = matmul(centred.reshape(-1, z.shape[1]), (z - centre[-1][:, None]).T)
        # A centre is rounded, and that times its distance could swamp a narrow peak's variance.
        rounding = centred.sum(axis=2)[:, :, None] * (centre - centre[-1:])[:, None]
        products = products.reshape(-1, dim, dim) - rounding
        products = matmul(matmul(old.inverse, products), old.inverse.swapaxes(1, 2))
        variances = xp.maximum(xp.diagonal(products, axis1=1, axis2=2), 0)
    size = variances.mean(axis=1)

    common = step.mean(axis=1, keepdims=True)
    step = common + _shrunk(step - common, (dim - 1) * size * chance)
    spread = xp.sqrt(variances)
    uneven = _shrunk(variances - size[:, None], 2 * (dim - 1) * size**2 * chance)
    doubt = xp.where(chance > 0, xp.minimum(chance, 1), 1.0)
    variances = (size + doubt * guess + 1e-4 * guess)[:, None] + uneven
    mean = old.mean + times(old.factor, step[:, :, None])[:, :, 0]
    if products is None:
        root = xp.sqrt(variances + momentum * step**2)
        return Gaussians(
            mean, old.factor * root, old.inverse / root, old.log_det + xp.log(root).sum(1)
        )

    eye = real(np.eye(dim))[None]
    correlation = divide(products, spread[:, :, None] * spread[:, None]) * (1 - eye)
    trust = xp.maximum(0.999 - doubt, 0)[:, None, None]
    correlation = _shrunk(correlation, dim * (dim - 1) * chance) * trust
    spread = xp.sqrt(variances)
    covariance = (correlation + eye) * spread[:, :, None] * spread[:, None]
    root = cholesky(covariance + momentum * step[:, :, None] * step[:, None])
    log_det = old.log_det + xp.log(xp.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    return Gaussians(mean, matmul(old.factor, root), solve_lower(root, old.inverse), log_det)


def principal_axes(one: Gaussians, chance: Float[Array, ""]) -> tuple[Array | None, Array]:
    """A Gaussian's axes (None if it is diagonal) and its spreads, the most unusual first."""
    if one.factor.ndim == 2:
        return None, one.factor[0]
    axes, spreads, _ = svd(xp.nan_to_num(one.factor[0]))
    logs = xp.log(xp.maximum(spreads, 1e-30))
    order = xp.argsort(-xp.abs(logs))
    # Spreads within Marchenko and Pastur's band about the median differ only by chance.
    bulk = real(xp.abs(logs - logs[len(logs) // 2]) <= 1.5 * xp.sqrt(len(logs) * chance))
    logs += bulk * ((bulk * logs).sum() / bulk.sum() - logs)
    return axes[:, order], xp.exp(logs[order])
