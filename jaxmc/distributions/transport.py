"""Maps from the unit cube to other libraries' distributions, which keep both tails.

A library's `icdf` takes one probability, so it cannot tell 1 - 1e-20 from 1, and many lose the
lower tail as well. Here a law is taken apart into bijections and a base. The base's quantile comes
from the probability of the nearer tail: by a formula for a standard law, or else from its density.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfinv, logsumexp
from jaxtyping import Array, Bool

from .._core.arrays import while_loop
from .._core.normal import normal_quantile, normal_tails
from .._core.numerics import epsilon, frozen, matmul, real, tiny, with_derivative_of
from . import numpyro_laws
from .base import minus_log_above
from .gamma import Gamma
from .libraries import family, is_a

_MOST_NEWTON_STEPS = 24
_RULE = np.linspace(-3.2, 3.2, 65)  # of a double-exponential rule on the half line
_LENGTHS_SEEN = 16  # of a tail's decay, within which its density must be finite
_CHECKED_CELLS = 128


class Levels(NamedTuple):
    """One probability for each coordinate, in three forms. The compiler drops those not used."""

    below: Array
    above: Array
    score: Array  # of a standard normal

    @staticmethod
    def of(u: Array, normal: bool = False) -> "Levels":
        return Levels(*normal_tails(u), u) if normal else Levels(u, 1 - u, normal_quantile(u))

    @property
    def nearer(self) -> Array:
        return jnp.where(self.below < self.above, self.below, self.above)

    def signed(self, size: Array) -> Array:
        return jnp.where(self.below < self.above, -size, size)


def _exponential(p: Levels) -> Array:
    return minus_log_above(p.below, p.above)


def _half_normal(p: Levels) -> Array:
    near_zero = math.sqrt(2) * erfinv(jnp.minimum(p.below, 0.5))
    return jnp.where(p.below < 0.5, near_zero, -normal_quantile(p.above / 2))


def _half_cauchy(p: Levels) -> Array:
    slope = jnp.tan(math.pi / 2 * p.nearer)
    return jnp.where(p.below < p.above, slope, 1 / slope)


# With a location of 0 and a scale of 1, by the names that all three libraries give them.
_STANDARD: dict[str, Callable[[Levels], Array]] = {
    "Normal": lambda p: p.score,
    "Cauchy": lambda p: p.signed(1 / jnp.tan(math.pi * p.nearer)),
    "Laplace": lambda p: p.signed(-jnp.log(2 * p.nearer)),
    "Logistic": lambda p: jnp.log(p.below) - jnp.log(p.above),
    "Gumbel": lambda p: -jnp.log(minus_log_above(p.above, p.below)),
    "Exponential": _exponential,
    "HalfNormal": _half_normal,
    "HalfCauchy": _half_cauchy,
}


def _base_and_bijections(law: Any) -> tuple[Any, list[Callable[[Array], Array]]]:
    """The innermost distribution, and the functions that take its points to this one's."""
    name, outer = family(law), []
    if is_a(law, "numpyro") and name in numpyro_laws.RESHAPED:
        inner = law.base_dist
    elif is_a(law, "numpyro") and name in ("TransformedDistribution", "FoldedDistribution"):
        if law.base_dist.shape() != law.shape():
            return law, []
        inner, outer = law.base_dist, list(law.transforms)
    elif is_a(law, "distrax") and name in ("Independent", "Transformed"):
        inner, outer = law.distribution, [law.bijector.forward] if name == "Transformed" else []
    elif is_a(law, "flowjax", "AbstractTransformed"):
        from paramax import unwrap  # comes with FlowJAX

        law = unwrap(law)
        inner, outer = law.base_dist, [law.bijection.transform]
    else:
        return law, []
    base, bijections = _base_and_bijections(inner)
    return base, bijections + outer


def point(law: Any, levels: Levels) -> Array:
    """Raises NotImplementedError where there is no map."""
    base, bijections = _base_and_bijections(law)
    x = (_formula_of(base) or functools.partial(_by_icdf, base))(levels)
    return functools.reduce(lambda x, bijection: bijection(x), bijections, x)


def has_formula(law: Any) -> bool:
    return _formula_of(_base_and_bijections(law)[0]) is not None


def is_gaussian(law: Any) -> bool:
    return _name(_base_and_bijections(law)[0]) in ("Normal", "MultivariateNormal")


def _name(base: Any) -> str:
    return family(base).removeprefix("_").removeprefix("Standard")  # as FlowJAX's bases begin


def _formula_of(base: Any) -> Callable[[Levels], Array] | None:
    """The quantile function, if it needs nothing of the library but parameters."""
    name, is_numpyro = _name(base), is_a(base, "numpyro")
    if name == "Exponential" and is_numpyro:
        return lambda p: _exponential(p) / base.rate
    if name in _STANDARD:
        return lambda p: getattr(base, "loc", 0) + getattr(base, "scale", 1) * _STANDARD[name](p)
    if name == "Uniform":
        return functools.partial(_uniform, getattr(base, "low", 0.0), getattr(base, "high", 1.0))
    if name == "MultivariateNormal":
        return lambda p: base.loc + matmul(jnp.tril(base.scale_tril), p.score[..., None])[..., 0]
    if name == "Gamma" and is_numpyro:
        return functools.partial(_by_ours, lambda shape: _as_gamma(base, shape))
    if numpyro_laws.is_truncated_normal(base):
        return functools.partial(
            _by_ours, functools.partial(numpyro_laws.as_truncated_normal, base)
        )
    return None


def _uniform(low: Any, high: Any, p: Levels) -> Array:
    return jnp.where(p.below < 0.5, low + (high - low) * p.below, high - (high - low) * p.above)


def _as_gamma(law: Any, shape: tuple[int, ...]) -> Gamma:
    return Gamma(*(jnp.broadcast_to(real(p), shape).ravel() for p in (law.concentration, law.rate)))


def _by_ours(ours: Callable, p: Levels) -> Array:
    return ours(p.below.shape)._quantile(p.below.ravel(), p.above.ravel()).reshape(p.below.shape)


def _trusted_depth() -> float:
    """The least tail probability that 1 - p, or a library's iteration, still resolves well."""
    return max(epsilon() ** (2 / 3), 1e-6)


def _by_icdf(law: Any, p: Levels) -> Array:
    if not is_a(law, "numpyro") or law.event_shape or numpyro_laws.is_discrete(law):
        raise NotImplementedError
    depth = _trusted_depth()
    x = real(law.icdf(jnp.clip(p.below, depth, 1 - depth)))
    low, high = map(real, numpyro_laws.bounds(law))
    edge, is_far = jnp.where(p.below < p.above, low, high), p.nearer < depth
    reach = jnp.minimum(jnp.abs(x - real(law.icdf(real(0.5)))), jnp.abs(edge - x))
    is_far &= reach > 0
    tail = _Tail(law, frozen(x), frozen(p.signed(jnp.where(is_far, reach, 1e-30))), edge)
    return jnp.where(is_far, jnp.clip(tail.quantile(p.nearer, is_far), -1 / tiny(), 1 / tiny()), x)


class _Tail(NamedTuple):
    """One tail of a law, past the last point that its `icdf` resolves.

    Its coordinate t is 0 there. The distance to an infinite `edge`, or the gap to a finite one, is
    exponential in t. So a power law decays exponentially.
    """

    law: Any
    start: Array
    spread: Array  # the derivative in t at `start`
    edge: Array

    def at(self, t: Array) -> tuple[Array, Array]:
        """The point, and the log density of t."""
        is_open = jnp.isinf(self.edge) | (self.edge == self.start)
        edge = jnp.where(is_open, 0.0, self.edge)
        room = jnp.where(is_open, 1.0, edge - self.start)
        last = -math.log(tiny())
        run = self.spread * jnp.expm1(jnp.minimum(t, last))
        squeeze = 1 + jnp.where(is_open, 0.0, run / room)
        x = jnp.where(squeeze < 2, self.start + run / squeeze, edge - room / squeeze)
        log_stretch = jnp.log(jnp.abs(self.spread)) + t - 2 * jnp.log(squeeze)
        log_density = numpyro_laws.density(self.law, x).log + log_stretch
        return x, jnp.where(jnp.isfinite(log_density) & (t < last), log_density, -jnp.inf)

    def log_mass(self, t: Array, length: Array) -> Array:
        """Past t, by the rule of Takahasi and Mori (1974). It decays within about `length`."""
        column = lambda row: real(row).reshape(-1, *(1,) * t.ndim)
        log_nodes = _RULE - np.exp(-_RULE) + 1
        log_weights = log_nodes + np.log((_RULE[1] - _RULE[0]) * (1 + np.exp(-_RULE)))
        logs = jax.vmap(self.at)(t[None] + length[None] * column(np.exp(log_nodes)))[1]
        return logsumexp(logs + column(log_weights), axis=0) + jnp.log(length)

    def quantile(self, mass: Array, wanted: Bool[Array, "..."]) -> Array:
        """By Newton's method on log(-log(mass)), which is nearly straight for a light tail too.

        Where the density's formula overflows, the tail goes on as the power law last seen.
        """
        fixed, target = frozen(self), jnp.log(frozen(mass))

        def step(state: _Newton) -> _Newton:
            t = state.t + state.move
            log_mass = fixed.log_mass(t, state.length)
            length = jnp.exp(log_mass - fixed.at(t)[1])
            move = jnp.maximum(jnp.log(target / log_mass) * -log_mass * length, -t)
            is_sound = (length > 0) & (fixed.at(t + _LENGTHS_SEEN * length)[1] > -jnp.inf)
            is_sound &= state.is_open & jnp.isfinite(move)
            pairs = (t, state.t), (log_mass, state.log_mass), (length, state.length)
            t, log_mass, length = (jnp.where(is_sound, new, old) for new, old in pairs)
            move = jnp.where(is_sound, move, state.move / 2)
            is_open = state.is_open & (jnp.abs(move) > epsilon() ** 0.5 * length)
            return _Newton(state.turn + 1, t, log_mass, length, move, is_open)

        zeros = jnp.zeros_like(self.start)
        log_depth = zeros + math.log(_trusted_depth())
        length = jnp.exp(log_depth - fixed.at(zeros)[1])
        is_open = wanted & jnp.isfinite(length)
        first = _Newton(
            np.int32(0), zeros, log_depth, jnp.where(is_open, length, 1), zeros, is_open
        )
        go_on = lambda state: (state.turn < _MOST_NEWTON_STEPS) & state.is_open.any()
        _, t, log_mass, length, _, _ = while_loop(go_on, step, first)

        # A last step on the log of the mass also gives the derivative.
        log_mass = with_derivative_of(log_mass, self.log_mass(t, length))
        return self.at(t + jnp.where(is_open, length * (log_mass - jnp.log(mass)), 0.0))[0]


class _Newton(NamedTuple):
    turn: Any
    t: Array
    log_mass: Array
    length: Array  # the mass over the density
    move: Array
    is_open: Array


def misplaces(law: Any, shape: tuple[int, ...]) -> Bool[Array, ""]:
    """Whether the library's `icdf` gives some cell a probability that its density rules out."""
    base = _base_and_bijections(law)[0]
    u = real(jnp.arange(1, 2 * _CHECKED_CELLS)) / (2 * _CHECKED_CELLS)
    x = jax.vmap(lambda u: real(base.icdf(jnp.broadcast_to(u, shape))))(u)
    logs = jax.vmap(lambda x: numpyro_laws.density(base, x).log)(x)
    width, blur = jnp.abs(x[2::2] - x[:-2:2]), 8 * epsilon() * jnp.abs(x[1::2]) + tiny()
    logs = jnp.stack([logs[:-2:2], logs[1::2], logs[2::2]]) + math.log(_CHECKED_CELLS)
    most = logs.max(axis=0) + jnp.log(width + blur)
    least = logs.min(axis=0) + jnp.log(jnp.maximum(width - blur, 0))
    is_wrong = jnp.maximum(-most, least) > epsilon() ** 0.25
    # A peak or a trough inside a cell escapes these bounds.
    return jnp.isnan(x).any() | (is_wrong.sum(axis=0) > _CHECKED_CELLS // 16).any()
