"""Points near which the user knows that the integrand matters, and its scale about each."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import cond, in_jax, put, repeat, take, to_host, xp
from .._core.checks import as_real, known
from .._core.compile import kernel
from .._core.normal import normal_quantile
from .._core.numerics import clip, epsilon, frozen, real
from .._core.packing import Packing
from ..distributions import AbstractDistribution, Reference
from ..distributions.base import flat, over_points
from ..distributions.gaussians import Gaussians
from ..distributions.reweighted import base_of
from ..domains import AbstractDomain, Box
from ..engine.evaluator import Evaluator, Sample

_STEP_RATIO = 3  # between the lengths of the steps that measure a scale
_LONGEST_STEP = 2.0  # as wide as the base
_FINEST_STEP = 16  # epsilons
_VISIBLE_CHANGE = 0.25  # in the log of the integrand, that shows its scale
_OFF_FACE = 5.0  # a hint on a face is moved in to here


def as_hints(
    hints: Any, over: AbstractDomain | AbstractDistribution
) -> Float[Array, "dim m"] | None:
    """The hints in probit space."""
    if hints is None:
        return None
    base = frozen(base_of(over))
    # Named points may come as a list of them, or as one whose leaves have a row for each.
    if base.packing and isinstance(hints, list) and not _is_one_tree(base.packing, hints):
        points = frozen(as_real("hints", [flat(base, "hints", point) for point in hints]))
    else:
        points = frozen(as_real("hints", flat(base, "hints", hints)))
    if base.shape == (1,) and points.ndim < 2:
        points = points.reshape(-1, 1)
    if points.shape == base.shape:
        points = points[None]
    if points.size == 0:
        return None
    if points.shape[1:] != base.shape:
        raise ValueError(
            f"`hints` must be one point of shape {base.shape}, or such points in rows, but has "
            f"shape {points.shape}."
        )
    if not base.traits.invertible:
        raise ValueError(
            f"`hints` cannot be placed in a {type(base).__name__}, whose map has no inverse. "
            "Integrate over a `Box`, with the density as a factor of `f`."
        )
    if isinstance(over, Box) and not in_jax(points, *jax.tree.leaves(box := to_host(over))):
        with np.errstate(all="ignore"):
            inside, z = box.contains(points), box.unmap_normal(points).T
    else:
        inside, z = to_host(kernel(_placed, base, xp.moveaxis(points, 0, -1)))
    if (concrete := known(inside)) is not None and not concrete.all():
        place = int(np.argmin(concrete))
        raise ValueError(
            f"`hints` must lie in `over`, but hint {place}, {points[place]}, does not."
        )
    z = z.reshape(-1, len(points))
    on_face = (xp.abs(z) >= -0.999 * normal_quantile(real(0))) & (base.support is not None)
    return xp.where(inside[None], xp.where(on_face, xp.sign(z) * _OFF_FACE, z), np.nan)


def _is_one_tree(packing: Packing, hints: list) -> bool:
    """Whether a list is one named point, with or without rows, and not a list of such points."""
    is_point = lambda hint: isinstance(hint, list) and len(hint) == len(hints)
    is_shaped = isinstance(outline := packing.outline(), list) and len(outline) == len(hints)
    if is_shaped and all(map(is_point, hints)) and not any(packing.shapes):
        raise ValueError(
            "`hints` could be a list of points, or one list of rows for each part. Give each part "
            "an array, with a row for each hint."
        )
    return is_shaped


def _placed(base: AbstractDistribution, x: Array) -> tuple[Array, Array]:
    has_density = lambda x: base.log_density(x) > -np.inf
    inside = base.domain.contains if isinstance(base, Reference) else has_density
    z = over_points(lambda x: base.unmap_point(x, normal=True).ravel())(x)
    return over_points(inside)(x), z


def step_lengths() -> int:
    """How many lengths of step there are, down to what floats resolve."""
    return int(-math.log(_FINEST_STEP * epsilon()) / math.log(_STEP_RATIO)) + 2


class Hinted(NamedTuple):
    """Gaussians on a few hints that are far from one another, and all the hints as a sample."""

    seeds: Gaussians
    exist: Bool[Array, " seeds"]
    sample: Sample
    left_over: Bool[Array, " hints"]  # far from every seed, so that their mass is a mere guess


def follow_hints(evaluator: Evaluator, z: Float[Array, "dim m"], count: int, most: int) -> Hinted:
    """Take up to `count` seeds from at `most` so many hints. Each is the hint that is farthest
    from those before, as measured in their own scales."""
    z = z[:, np.linspace(0, z.shape[1] - 1, min(most, z.shape[1])).astype(np.int32)]
    (dim, size), is_valid = z.shape, xp.isfinite(z).all(axis=0)
    z = xp.where(is_valid[None], z, 0.0)
    log_values, log_unit = _log_values(evaluator, z)
    heights = xp.where(is_valid, log_values - (z * z).sum(axis=0) / 2, -np.inf)
    reach = (2 + math.sqrt(2 * dim)) ** 2  # squared: past most of a Gaussian's points

    def next_seed(turn: Array, state: tuple) -> tuple:
        distances, owners, seeds = state
        # Of the hints that are far from every seed, the highest lies nearest to a peak.
        is_far = is_valid & (distances >= xp.maximum(distances.max() / 4, reach))
        pick = xp.argmax(xp.where(is_far, xp.maximum(heights, -1e30), -np.inf))

        def measure() -> tuple:
            centre = take(z.T, pick)
            _, spread, _ = seed = _scale_about(evaluator, centre)
            new = (((z - centre[:, None]) / spread[:, None]) ** 2).sum(axis=0)
            new = xp.where(is_valid, xp.minimum(new, 1e20), 0.0)
            more = tuple(put(all, turn, one) for all, one in zip(seeds, seed, strict=True))
            return xp.minimum(new, distances), xp.where(new < distances, turn, owners), more

        return cond(is_far.any(), measure, lambda: state)

    zeros = real(np.zeros((count, dim)))
    none = (zeros, zeros + 1, np.zeros(count, bool))
    state = (real(is_valid) * 1e30, np.zeros(size, np.int32), none)
    distances, owners, (means, spreads, exist) = repeat(count, next_seed, state)

    # Each hint stands for its seed's volume, which it shares with that seed's other hints.
    sharing = real(owners[:, None] == np.arange(count, dtype=np.int32)[None]).sum(axis=0)
    log_volume = take(xp.log(spreads).sum(axis=1) - xp.log(xp.maximum(sharing, 1)), owners)
    log_masses = heights + log_volume + math.log(size)
    log_ratio = xp.where(heights > -np.inf, log_values - log_masses, 0.0)
    sample = Sample(z, log_masses, log_ratio, log_unit)
    return Hinted(Gaussians.diagonal(means, spreads), exist, sample, distances >= reach)


def _log_values(evaluator: Evaluator, z: Float[Array, "dim n"]) -> tuple[Array, Array]:
    """The size of the integrand over the base's density, in units of its mean at these points."""
    observed = evaluator.observe_in_probit(z, xp.zeros_like(z[0]))
    return observed.log_size, observed.log_unit


def _scale_about(evaluator: Evaluator, centre: Float[Array, " dim"]) -> tuple[Array, Array, Array]:
    """A mean and spreads, from the shortest step on each axis that changes the integrand, and
    whether any was seen. If it is zero at the centre, the mean is the nearest point where not."""
    dim, lengths = len(centre), real(_LONGEST_STEP / _STEP_RATIO ** np.arange(step_lengths())[::-1])
    steps = real(np.eye(dim))[:, :, None, None] * xp.stack([-lengths, lengths])[None, None]
    z = centre[:, None] + xp.pad(steps.reshape(dim, -1), ((0, 0), (0, 1)))
    logs = xp.maximum(_log_values(evaluator, z)[0] - (z * z).sum(axis=0) / 2, -1e30)
    change = xp.abs(logs[:-1] - logs[-1]).reshape(dim, 2, -1)
    # On a Gaussian's flank or at its top, a step of length r changes the log by (r/σ)²/2 or more.
    widths = lengths[None, None] / xp.sqrt(2 * clip(change, _VISIBLE_CHANGE, _STEP_RATIO**2))
    sides = xp.where(change >= _VISIBLE_CHANGE, widths, 1.0).min(axis=2)
    # A hint beside a cut has its scale on the other side.
    spread = xp.maximum(sides.max(axis=1), _FINEST_STEP * epsilon() * (1 + xp.abs(centre)))

    is_seen = logs > -1e29
    nearness = xp.where(is_seen, -xp.abs(z - centre[:, None]).sum(axis=0), -np.inf)
    mean = take(z.T, xp.argmax(nearness))
    spread = xp.where(is_seen[-1], spread, xp.minimum(spread, xp.abs(mean - centre).sum() / 2))
    return mean, xp.minimum(spread, 1.0), is_seen.any()
