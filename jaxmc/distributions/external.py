"""Another library's distribution as one of ours.

`libraries.py` knows the libraries' classes, `library_maps.py` their quantiles, and
`numpyro_laws.py` NumPyro's supports and densities. SciPy's code cannot be traced, so
`scipy_laws.py` turns its laws into distributions of our own.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.arrays import xp
from .._core.compile import memoised
from .._core.numerics import (
    frozen,
    real,
    with_derivative_of,
    zeros_with_derivative_of,
)
from .._core.refusal import one_unless_moved, one_with_unknown_slope
from ..domains import AbstractDomain, Box
from . import libraries, numpyro_laws
from .base import (
    MOVING_JUMP,
    AbstractDistribution,
    Traits,
    as_uniform,
    over_points,
)
from .ends import follow
from .libraries import built, family, has_moving_sample, is_a, with_live_bounds
from .library_maps import (
    base_and_bijections,
    has_formula,
    is_gaussian,
    is_mixture,
    misplaces,
    placed,
    standard_name,
    through,
)
from .scipy_laws import from_scipy, is_scipy
from .tables import MassTable

_SEED_NUMBERS = 4  # uniform numbers per point that seed a library's own sampler, 16 bits each
_INNER_BOUNDS = (
    "An expectation cannot be differentiated in the place of an atom of this `External` "
    "distribution, or in the bounds of one of its components. Take an expectation under each "
    "component, or move the parameter into the integrand."
)


class External(AbstractDistribution):
    """A SciPy, NumPyro, Distrax or FlowJAX distribution, as a proposal or a target.

    A point has the shape `batch_shape + event_shape`, and batch axes are independent. Where it has
    an inverse distribution function, or is a bijection of a base that has one, any sampler works
    and both tails are kept. Otherwise only `IID` works, and the others say so. A sampler that
    contradicts its own density or support gives the status `mismatch`.

    Any one-dimensional law of `scipy.stats` becomes a table, once and on the host, and
    `distribution.error` estimates the error of its distribution function. One that no table can
    represent is refused. A normal law needs none, and becomes a `Normal`.

    Examples:
        >>> import jax, jaxmc, scipy.stats
        >>> flood = jaxmc.External(scipy.stats.genextreme(-0.1, 30, 4))
        >>> chance = jaxmc.auto_integrate(lambda x: x > 400, flood, key=jax.random.key(0), n=2**14)
        >>> print(f"{chance.value:.1e}")
        7.8e-11
    """

    distribution: Any
    _shape: tuple[int, ...] = eqx.field(static=True)
    _mapped: bool = eqx.field(static=True)

    def __init__(self, distribution: Any):
        if is_scipy(distribution):
            self.distribution, self._shape, self._mapped = from_scipy(distribution), (), True
            return
        if is_a(distribution, "flowjax", "AbstractDistribution"):
            if distribution.cond_shape is not None:
                raise ValueError("`distribution` is conditional. Fix its condition first.")
            self._shape = tuple(distribution.shape)
        elif any(is_a(distribution, name) for name in ("numpyro", "distrax")):
            self._shape = (*distribution.batch_shape, *distribution.event_shape)
        else:
            raise TypeError(
                "`distribution` must come from SciPy, NumPyro, Distrax or FlowJAX, but got a "
                f"{type(distribution).__name__}. For others, subclass `AbstractDistribution`."
            )
        self.distribution, self._mapped = distribution, True
        numbers = (2,) * is_mixture(distribution) + self._shape
        try:
            jax.eval_shape(lambda: placed(distribution, jnp.full(numbers, 0.5)))
        except (NotImplementedError, ImportError):  # some inverses need an optional package
            self._mapped = False

    @property
    def _live(self) -> Any:
        return with_live_bounds(built(self.distribution))

    @property
    def _own(self) -> AbstractDistribution | None:
        """What stands for a law of SciPy's."""
        return self.distribution if isinstance(self.distribution, AbstractDistribution) else None

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        if not self._mapped:
            return (_SEED_NUMBERS,)
        return (2, *self._shape) if is_mixture(self._live) else self._shape

    @property
    def support(self) -> AbstractDomain | None:
        if self._own:
            return self._own.support
        live = self._live
        if len(self._shape) > 1 or (is_a(live, "numpyro") and numpyro_laws.is_discrete(live)):
            return None
        return Box(*_bounds(live), *self._shape[:1]) if _is_bounded(live) else None

    def map(self, u: Float[Array, "*uniform"]) -> Float[Array, "*point"]:
        return self._place(u, normal=False)

    def map_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> Array:
        if self._own:
            return self._own.map_chunk(u, normal)
        place = functools.partial(self._place, normal=normal)
        return over_points(place)(u.reshape(*self.uniform_shape, -1))

    def _place(self, u: Float[Array, "*uniform"], normal: bool) -> Float[Array, "*point"]:
        if self._own:
            return self._own.map_chunk(jnp.reshape(u, (1, 1)), normal)[0]
        live = self._live
        if self._mapped:
            return real(placed(live, u, normal))
        halves = (as_uniform(u, normal) * 65536).astype(jnp.uint32)
        key = jax.random.wrap_key_data((halves[:2] << 16) | halves[2:], impl="threefry2x32")
        return real(live.sample(seed=key) if is_a(live, "distrax") else live.sample(key))

    def unmap_point(self, x: Float[Array, "*point"], normal: bool = False) -> Array:
        return self._own.unmap_point(x, normal) if self._own else super().unmap_point(x, normal)

    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        if self._own:
            return self._own.log_density(x)
        live = self._live
        log_density = _log_density(live, x)
        # No point shows what an outcome that is never drawn would add.
        for part in libraries.within(live):
            for p in libraries.given_probabilities(part):
                is_certain = jnp.any((frozen(p) == 0) | (frozen(p) == 1))
                log_density += one_with_unknown_slope(is_certain, p) - 1
        return log_density

    def follow_support(self, x: Float[Array, "*point"]) -> tuple[Array, Float[Array, ""]]:
        if self._own:
            return self._own.follow_support(x)
        live = self._live
        if not (family(live) or is_a(live, "numpyro")):  # a user's class, which declares nothing
            return super().follow_support(x)
        x, stretch = _follow(live, x)
        return x, stretch * one_unless_moved(_inner_edges(live), _INNER_BOUNDS)

    def _one_unless_jumps_move(self) -> Float[Array, ""]:
        return one_unless_moved(None if self._is_reparameterised else self, MOVING_JUMP)

    @property
    def traits(self) -> Traits:
        if self._own:
            return self._own.traits
        kind = memoised(_kind, self)
        is_continuous = not (kind.discrete or (self._mapped and kind.jumps))
        return Traits(self._mapped, continuous=is_continuous, gaussian_base=kind.gaussian)

    @property
    def uses_icdf(self) -> bool:
        """Whether its map rests on the library's inverse distribution function."""
        return self._mapped and not self._own and not memoised(_kind, self).has_formula

    def misplaces(self) -> Bool[Array, ""]:
        """Whether that function contradicts the density."""
        return misplaces(self._live, self._shape)

    @property
    def has_density(self) -> bool:
        """Whether it fills a volume, unlike a discrete distribution or one on a simplex."""
        if self._own:
            return not isinstance(self._own, MassTable)
        live, is_discrete = self._live, memoised(_kind, self).discrete
        if is_a(live, "numpyro"):
            return not is_discrete and getattr(numpyro_laws.support_of(live), "event_dim", 0) == 0
        return not (is_discrete or is_a(live, "distrax", "Dirichlet"))

    @property
    def _is_reparameterised(self) -> bool:
        return self.traits.continuous if self._mapped else has_moving_sample(self._live)

    def draw_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> tuple[Array, Array]:
        # Neural networks run faster with points in rows.
        place = functools.partial(self._place, normal=normal)
        x = lax.stop_gradient(jax.vmap(place)(u.T.reshape(-1, *self.uniform_shape)))
        return jnp.moveaxis(x, 0, -1), jax.vmap(self.log_density)(x)


class _Kind(NamedTuple):
    discrete: bool
    gaussian: bool
    has_formula: bool
    jumps: bool  # its map does, though it has a density


def _kind(external: External) -> _Kind:
    live = external._live
    if is_a(live, "numpyro"):
        is_discrete = numpyro_laws.is_discrete(live)
    else:
        is_discrete = is_a(live, "distrax") and not jnp.issubdtype(live.dtype, jnp.floating)
    jumps = is_mixture(live) or standard_name(base_and_bijections(live)[0]) == "VonMises"
    return _Kind(is_discrete, is_gaussian(live), has_formula(live), jumps)


def _log_density(law: Any, x: Array) -> Float[Array, ""]:
    if not is_a(law, "numpyro"):
        log_density, (low, high) = real(law.log_prob(x)).sum(), libraries.bounds(law)
        outside = jnp.any((x < low) | (x > high))
        return jnp.where(outside | jnp.isnan(log_density), -jnp.inf, log_density)
    given = x.astype(int) if numpyro_laws.is_discrete(law) else x
    inside, logs = numpyro_laws.density(law, given)
    return jnp.where(inside.all() & (real(given) == x).all(), logs.sum(), -jnp.inf)


# The support, as it moves


def _bounds(law: Any) -> tuple[Any, Any]:
    return numpyro_laws.bounds(law) if is_a(law, "numpyro") else libraries.bounds(law)


def _is_bounded(law: Any) -> bool:
    is_discrete = is_a(law, "numpyro") and numpyro_laws.is_discrete(law)
    return not (is_discrete or all(map(numpyro_laws.is_missing, _bounds(law))))


def _follow(law: Any, x: Array) -> tuple[Array, Float[Array, ""]]:
    """The point as it moves with the support, which may be the image of a base's bounds."""
    base, bijections = base_and_bijections(law)
    has_own_box = numpyro_laws.fills_bounds(law) if is_a(law, "numpyro") else _is_bounded(law)
    if has_own_box or not (bijections and _is_bounded(base)):
        return _follow_bounds(law, x)
    back = lambda x: real(functools.reduce(lambda x, b: b.inverse(x), bijections[::-1], x))
    # The base's point moves with `x`, and not with the bijections.
    y, stretch = _follow_bounds(base, back(x) - zeros_with_derivative_of(back(frozen(x))))
    x = with_derivative_of(x, real(through(bijections, y)))
    log_jacobian = _log_density(base, y) - _log_density(law, x)
    return x, stretch * jnp.exp(zeros_with_derivative_of(log_jacobian))


def _follow_bounds(law: Any, x: Array) -> tuple[Array, Float[Array, ""]]:
    if not _is_bounded(law):
        return x, real(1.0)
    box = Box(*(xp.broadcast_to(real(end), x.shape).ravel() for end in _bounds(law)))
    moved, stretch = follow(box, x.ravel())
    return moved.reshape(x.shape), stretch


def _inner_edges(law: Any) -> list:
    """What places the atoms, and the edges of components, which no point can follow."""
    base = base_and_bijections(law)[0]
    parts = [part for held in libraries.held_by(base) for part in libraries.within(held)]
    parts += [p.base_dist for p in libraries.within(law) if family(p) == "FoldedDistribution"]
    edges = [libraries.atoms(part) for part in [base, *parts]]
    if any(edges):  # a bijection moves an atom too
        edges.append([bijection.parameters for bijection in base_and_bijections(law)[1]])
    for inner, bijections in map(base_and_bijections, parts):
        if _is_bounded(inner):
            edges.append([_bounds(inner), *(bijection.parameters for bijection in bijections)])
    return edges
