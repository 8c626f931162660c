"""A map from the cube onto another library's distribution, which keeps both tails.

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
from jax.scipy.special import erfinv, gammaln, logsumexp
from jaxtyping import Array, Bool

from .._core.arrays import while_loop
from .._core.normal import normal_quantile, normal_tails
from .._core.numerics import (
    epsilon,
    frozen,
    matmul,
    open_unit,
    real,
    running_sum,
    tiny,
    with_derivative_of,
)
from . import numpyro_laws
from .base import (
    minus_log_above,
)
from .discrete import entry_of
from .gamma import Gamma, log_quantile
from .libraries import family, is_a
from .unimodal import beta_logit, von_mises_angle

_MOST_NEWTON_STEPS = 24
_RULE = np.linspace(-3.2, 3.2, 65)  # of a double-exponential rule on the half line
_LENGTHS_SEEN = 16  # of a tail's decay, within which its density must be finite
_CHECKED_CELLS = 128


class _Levels(NamedTuple):
    """One probability for each coordinate, in three forms. The compiler drops those not used."""

    below: Array
    above: Array
    score: Array  # of a standard normal

    @staticmethod
    def of(u: Array, normal: bool = False) -> "_Levels":
        return _Levels(*normal_tails(u), u) if normal else _Levels(u, 1 - u, normal_quantile(u))

    @property
    def nearer(self) -> Array:
        return jnp.where(self.below < self.above, self.below, self.above)

    def signed(self, size: Array) -> Array:
        return jnp.where(self.below < self.above, -size, size)


def _exponential(p: _Levels) -> Array:
    return minus_log_above(p.below, p.above)


def _half_normal(p: _Levels) -> Array:
    near_zero = math.sqrt(2) * erfinv(jnp.minimum(p.below, 0.5))
    return jnp.where(p.below < 0.5, near_zero, -normal_quantile(p.above / 2))


def _half_cauchy(p: _Levels) -> Array:
    slope = jnp.tan(math.pi / 2 * p.nearer)
    return jnp.where(p.below < p.above, slope, 1 / slope)


# With a location of 0 and a scale of 1, by the names that all three libraries give them.
_STANDARD: dict[str, Callable[[_Levels], Array]] = {
    "Normal": lambda p: p.score,
    "Cauchy": lambda p: p.signed(1 / jnp.tan(math.pi * p.nearer)),
    "Laplace": lambda p: p.signed(-jnp.log(2 * p.nearer)),
    "Logistic": lambda p: jnp.log(p.below) - jnp.log(p.above),
    "Gumbel": lambda p: -jnp.log(minus_log_above(p.above, p.below)),
    "Exponential": _exponential,
    "HalfNormal": _half_normal,
    "HalfCauchy": _half_cauchy,
}
_CORRELATED = ("MultivariateNormal", "LowRankMultivariateNormal")  # which have a `scale_tril`


class _Bijection(NamedTuple):
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    parameters: Any


def through(bijections: list[_Bijection], x: Array) -> Array:
    return functools.reduce(lambda x, bijection: bijection.forward(x), bijections, x)


def base_and_bijections(law: Any) -> tuple[Any, list[_Bijection]]:
    """The innermost distribution, and the functions that take its points to this one's."""
    name, outer = family(law), []
    if is_a(law, "numpyro") and name in numpyro_laws.RESHAPED:
        inner = law.base_dist
    elif is_a(law, "numpyro") and name in ("TransformedDistribution", "FoldedDistribution"):
        if law.base_dist.shape() != law.shape():
            return law, []
        inner, outer = law.base_dist, [_Bijection(t, t.inv, t) for t in law.transforms]
    elif is_a(law, "distrax") and name == "Independent":
        inner = law.distribution
    elif is_a(law, "distrax") and name == "Transformed":
        inner, b = law.distribution, law.bijector
        outer = [_Bijection(b.forward, b.inverse, b)]
    elif is_a(law, "flowjax", "AbstractTransformed"):
        from paramax import unwrap  # comes with FlowJAX

        law = unwrap(law)
        inner, b = law.base_dist, law.bijection
        outer = [_Bijection(b.transform, b.inverse, b)]
    else:
        return law, []
    base, bijections = base_and_bijections(inner)
    return base, bijections + outer


def placed(law: Any, u: Array, normal: bool = False) -> Array:
    """Raises NotImplementedError where there is no map."""
    if not is_mixture(law):
        return _point(law, _Levels.of(u, normal))
    base, bijections = base_and_bijections(law)
    return through(bijections, _mixed(base, _Levels.of(u[0], normal), _Levels.of(u[1], normal)))


def is_mixture(law: Any) -> bool:
    return is_a(law, "numpyro") and family(base_and_bijections(law)[0]) == "_MixtureBase"


def _mixed(law: Any, choice: _Levels, p: _Levels) -> Array:
    """A number of its own picks the component, so that every component keeps both tails."""
    if is_same := is_a(law, "numpyro", "MixtureSameFamily"):
        p = _Levels(*(jnp.repeat(level[..., None], law.mixture_size, -1) for level in p))
    parts = [law.component_distribution] if is_same else law.component_distributions
    if law.event_shape or not all(map(has_formula, parts)) or any(map(is_mixture, parts)):
        raise NotImplementedError
    x = jnp.stack([_point(part, p) for part in parts], -1).reshape(*choice.below.shape, -1)
    probs = jnp.broadcast_to(real(law.mixing_distribution.probs), x.shape)
    entry = jnp.vectorize(entry_of, signature="(k),()->(),()")(probs, open_unit(choice.below))[0]
    return jnp.take_along_axis(x, entry[..., None], -1)[..., 0]


def _point(law: Any, levels: _Levels) -> Array:
    base, bijections = base_and_bijections(law)
    return through(bijections, (_formula_of(base) or functools.partial(_by_icdf, base))(levels))


def has_formula(law: Any) -> bool:
    return is_mixture(law) or _formula_of(base_and_bijections(law)[0]) is not None


def is_gaussian(law: Any) -> bool:
    return standard_name(base_and_bijections(law)[0]) in ("Normal", *_CORRELATED)


def standard_name(base: Any) -> str:
    return family(base).removeprefix("_").removeprefix("Standard")  # as FlowJAX's bases begin


def _formula_of(base: Any) -> Callable[[_Levels], Array] | None:
    """The quantile function, if it needs nothing of the library but parameters."""
    name, is_numpyro = standard_name(base), is_a(base, "numpyro")
    if is_numpyro and name in _NUMPYRO:
        return functools.partial(_NUMPYRO[name], base)
    if name in _STANDARD:
        return lambda p: getattr(base, "loc", 0) + getattr(base, "scale", 1) * _STANDARD[name](p)
    if name == "Uniform":
        return functools.partial(_uniform, getattr(base, "low", 0.0), getattr(base, "high", 1.0))
    if name in _CORRELATED:
        return lambda p: base.loc + matmul(jnp.tril(base.scale_tril), p.score[..., None])[..., 0]
    if numpyro_laws.is_truncated_normal(base):
        return functools.partial(
            _by_ours, functools.partial(numpyro_laws.as_truncated_normal, base)
        )
    return None


def _uniform(low: Any, high: Any, p: _Levels) -> Array:
    return jnp.where(p.below < 0.5, low + (high - low) * p.below, high - (high - low) * p.above)


def _as_gamma(law: Any, shape: tuple[int, ...]) -> Gamma:
    return Gamma(*(jnp.broadcast_to(real(p), shape).ravel() for p in (law.concentration, law.rate)))


def _by_ours(ours: Callable, p: _Levels) -> Array:
    return ours(p.below.shape)._quantile(p.below.ravel(), p.above.ravel()).reshape(p.below.shape)


def _beta(law: Any, p: _Levels) -> Array:
    logit = beta_logit(law.concentration1, law.concentration0, p.below, p.above)
    return open_unit(jax.nn.sigmoid(logit))


def _rapidity(df: Any, p: _Levels) -> Array:
    """The y for which √df sinh(y) has Student's distribution, kept from overflowing."""
    furthest = -0.9 * math.log(tiny())
    return jnp.clip(beta_logit(df / 2, df / 2, p.below, p.above) / 2, -furthest, furthest)


def _multivariate_student(law: Any, p: _Levels) -> Array:
    """Given the earlier coordinates, each has Student's law with one more degree of freedom."""
    df = jnp.broadcast_to(real(law.df)[..., None], p.below.shape)
    y = _rapidity(df + real(np.indices(df.shape)[-1]), p)
    stretch = jnp.exp(running_sum(jnp.log(jnp.cosh(y))))
    standard = jnp.sqrt(df) * jnp.tanh(y) * jnp.minimum(stretch, tiny() ** -0.9)
    return law.loc + matmul(jnp.tril(law.scale_tril), standard[..., None])[..., 0]


def _kumaraswamy(law: Any, p: _Levels) -> Array:
    depth = _exponential(p) / law.concentration0
    log_power = -minus_log_above(jnp.exp(-depth), jnp.maximum(-jnp.expm1(-depth), tiny()))
    return open_unit(jnp.exp(log_power / law.concentration1))


def _von_mises(law: Any, p: _Levels) -> Array:
    angle = law.loc + von_mises_angle(law.concentration, p.below, p.above)
    return angle - 2 * math.pi * jnp.round(angle / (2 * math.pi))


def _dirichlet(law: Any, p: _Levels) -> Array:
    """Gamma variates over their sum. Where one underflows, the series for small values is exact."""
    a = jnp.broadcast_to(real(law.concentration), p.below.shape)
    small = (jnp.log(p.below) + gammaln(a + 1)) / a
    is_small = small < 2 * math.log(epsilon())
    usual = log_quantile(a, *(jnp.where(is_small, 0.5, tail) for tail in (p.below, p.above)))
    return open_unit(jax.nn.softmax(jnp.where(is_small, small, usual)))


# Families whose parameters only NumPyro names so. It has no `icdf` for most of them.
_NUMPYRO: dict[str, Callable[[Any, _Levels], Array]] = {
    "Beta": _beta,
    "Dirichlet": _dirichlet,
    "Exponential": lambda law, p: _exponential(p) / law.rate,
    "Gamma": lambda law, p: _by_ours(functools.partial(_as_gamma, law), p),
    "Kumaraswamy": _kumaraswamy,
    "MultivariateStudentT": _multivariate_student,
    "StudentT": lambda law, p: (
        law.loc + law.scale * jnp.sqrt(law.df) * jnp.sinh(_rapidity(law.df, p))
    ),
    "VonMises": _von_mises,
    "Weibull": lambda law, p: law.scale * jnp.exp(jnp.log(_exponential(p)) / law.concentration),
}


def _trusted_depth() -> float:
    """The least tail probability that 1 - p, or a library's iteration, still resolves well."""
    return max(epsilon() ** (2 / 3), 1e-6)


def _by_icdf(law: Any, p: _Levels) -> Array:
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
    base = base_and_bijections(law)[0]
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
