"""A latent site of a NumPyro model in unconstrained coordinates, as far as floats resolve them.

A prior such as Beta(0.1, 0.1) or Gamma(0.001, 0.001) has much of its mass nearer to a bound than
any float. So each coordinate has two *ends*, and all that lies past an end is one point, an *atom*,
which carries the whole mass there.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, sigmoid
from jaxtyping import Array, Bool, Float

from .._core.arrays import xp
from .._core.numerics import epsilon, frozen, log_abs, matmul, real, tiny
from ..distributions import numpyro_laws
from ..distributions.libraries import family, is_a
from ..distributions.numpyro_laws import RESHAPED, bounds, density, is_missing, support_of

Site = dict[str, Any]  # as NumPyro's `trace` records it
Pair = tuple[Array, Array]  # for the low side and the high one

_END, _ATOM = 8, 2  # how far each is from a bound, in relative steps of epsilon
STEEPEST = 1e3  # a rate of decay that leaves no mass to speak of
# Their tails may be far from a power law where floats end, and their `cdf` is a formula.
_NO_POWER_LAWS = (
    "Normal", "Cauchy", "Laplace", "Logistic", "Gumbel", "Exponential", "Weibull", "Dagum",
    "Kumaraswamy",
)  # fmt: skip


def _smallest() -> float:
    """What stands for one step of epsilon at zero. Its inverse is a normal float too."""
    return 8 * tiny()


def _clear_of(bounds: tuple, steps: int) -> Pair:
    """The range that keeps some `steps` away from these bounds, and from overflow."""
    most = 1 / (steps * _smallest())
    gap = lambda end: steps * jnp.maximum(epsilon() * jnp.abs(end), _smallest())
    low, high = map(real, bounds)
    return (
        jnp.where(jnp.isinf(low), -most, low + gap(low)),
        jnp.where(jnp.isinf(high), most, high - gap(high)),
    )


class _Interval(NamedTuple):
    """The logit between two bounds, the logarithm of the distance from one, or the line itself."""

    low: Any
    high: Any

    def by_bounds(self, x: Any, both: Callable, one: Callable, neither: Callable) -> Array:
        """Apply `both(x, low, high)`, `one(x, bound, inward sign)` or `neither(x)`."""
        if all(isinstance(end, float) for end in self):
            if is_missing(self.high):
                return neither(x) if is_missing(self.low) else one(x, self.low, 1.0)
            return one(x, self.high, -1.0) if is_missing(self.low) else both(x, *self)
        # Only values tell which bounds there are. A case that is not taken gets harmless ones.
        has_low, has_high = (jnp.isfinite(end) for end in self)
        low, high = (jnp.where(jnp.isfinite(end), real(end), 0) for end in self)
        between = both(x, *(jnp.where(has_low & has_high, *pair) for pair in ((low, 0), (high, 1))))
        beside = one(jnp.where(has_low ^ has_high, x, 1), low + high, jnp.where(has_low, 1.0, -1.0))
        return jnp.where(
            has_low & has_high, between, jnp.where(has_low | has_high, beside, neither(x))
        )

    def __call__(self, y: Array) -> Array:
        def between(y: Array, low: Array, high: Array) -> Array:
            return jnp.where(
                y < 0, low + (high - low) * sigmoid(y), high - (high - low) * sigmoid(-y)
            )

        return self.by_bounds(y, between, lambda y, end, sign: end + sign * jnp.exp(y), real)

    def inv(self, x: Array) -> Array:
        log = lambda distance: jnp.log(jnp.maximum(distance, tiny()))
        logit = lambda x, low, high: log(x - low) - log(high - x)
        return self.by_bounds(x, logit, lambda x, end, sign: log(sign * (x - end)), real)

    def log_abs_det_jacobian(self, y: Array, _: Array) -> Array:
        between = lambda y, low, high: jnp.log(high - low) + log_sigmoid(y) + log_sigmoid(-y)
        return self.by_bounds(y, between, lambda y, *_: y, jnp.zeros_like)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape


class _Simplex(NamedTuple):
    """The logits of the splits in a balanced tree.

    Unlike stick-breaking it takes no differences, and a share is the product of few factors.
    """

    size: int

    def _halves(self) -> Float[np.ndarray, "2 splits size"]:
        halves, spans = np.zeros((2, self.size - 1, self.size)), [(0, self.size)]
        for split in range(self.size - 1):
            start, stop = spans.pop()
            middle = (start + stop) // 2
            halves[0, split, start:middle] = halves[1, split, middle:stop] = 1
            spans += [(a, b) for a, b in ((middle, stop), (start, middle)) if b - a > 1]
        return real(halves)

    def __call__(self, y: Array) -> Array:
        left, right = self._halves()
        return jnp.exp(matmul(log_sigmoid(y), left) + matmul(log_sigmoid(-y), right))

    def inv(self, x: Array) -> Array:
        left, right = (jnp.maximum(matmul(x, half.T), tiny()) for half in self._halves())
        return jnp.log(left) - jnp.log(right)

    def log_abs_det_jacobian(self, _: Array, x: Array) -> Array:
        return jnp.log(x).sum(axis=-1)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], self.size - 1)

    def reach(self, steps: int) -> float:
        depth = math.ceil(math.log2(max(self.size, 2)))
        return -math.log(_smallest()) / depth - math.log(steps)


class _CorrelationFactor(NamedTuple):
    """The inverse hyperbolic tangents of partial correlations, found without differences."""

    size: int

    def _parts(self, y: Array) -> tuple[Array, Array, Array]:
        """As matrices: y, log sech y, and the log of the length that a row has left."""
        rows, columns = np.tril_indices(self.size, -1)
        y = jnp.zeros((*y.shape[:-1], self.size, self.size), y.dtype).at[..., rows, columns].set(y)
        log_sech = math.log(2) - jnp.logaddexp(y, -y)
        return y, log_sech, matmul(log_sech, real(np.tri(self.size, k=-1).T))

    def __call__(self, y: Array) -> Array:
        y, _, log_left = self._parts(y)
        return jnp.where(np.eye(self.size, dtype=bool), 1, jnp.tanh(y)) * jnp.exp(log_left)

    def inv(self, x: Array) -> Array:
        rows, columns = np.tril_indices(self.size, -1)
        later = matmul(x * x, real(np.tri(self.size, k=-1)))[..., rows, columns]
        return jnp.arcsinh(x[..., rows, columns] / jnp.sqrt(later))

    def log_abs_det_jacobian(self, y: Array, _: Array) -> Array:
        _, log_sech, log_left = self._parts(y)
        return jnp.tril(log_left + 2 * log_sech, -1).sum(axis=(-2, -1))

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-2], self.size * (self.size - 1) // 2)

    def reach(self, steps: int) -> float:
        # A row's squares underflow only if many of its correlations are extreme at once.
        return max(-math.log(_smallest()) / 2 / max(self.size - 1, 1), 10) - math.log(steps) / 2


class Decay(NamedTuple):
    """How a prior falls past the low ends and the high ends.

    Attributes:
        near, far: The ends and the atoms, as the coordinates of the floats that they round to.
        rate: The density at `near`, over the mass past there.
    """

    near: Float[Array, "2 *free"]
    far: Float[Array, "2 *free"]
    rate: Float[Array, "2 *free"]


class Latent:
    """The coordinates of a site. Those of a monotone transform of a law are that law's."""

    def __init__(self, site: Site):
        self.name, self.prior = site["name"], site["fn"]
        self.shape = self.prior.shape(site["kwargs"].get("sample_shape", ()))
        self.batch_shape = self.shape[: len(self.shape) - self.prior.event_dim]
        self.scale = site.get("scale")
        self.transforms: list = []
        self.mask, law = _mask_of(self.prior), self.prior
        while True:
            if family(law) in (*RESHAPED, "MaskedDistribution"):
                law = law.base_dist
            elif numpyro_laws.is_monotone(law) and self.scale is None:
                law, self.transforms = law.base_dist, [*law.transforms, *self.transforms]
            else:
                break
        self.law, self.chart = law, self._chart_of(law)

    def _chart_of(self, law: Any) -> Any:
        from numpyro.distributions import biject_to

        support = support_of(law)
        if numpyro_laws.is_discrete(law):
            raise ValueError(
                f'The latent site "{self.name}" is discrete. Sum it out, as `MixtureSameFamily` '
                "does for a mixture's labels. If it is data, give it as `obs`."
            )
        if is_a(support, "numpyro", "_Real", "_Interval", "_GreaterThan", "_LessThan"):
            return _Interval(*bounds(law))
        if is_a(support, "numpyro", "_Simplex"):
            return _Simplex(self.shape[-1])
        if is_a(support, "numpyro", "_CorrCholesky"):
            return _CorrelationFactor(self.shape[-1])
        try:
            return biject_to(support)
        except NotImplementedError as error:
            raise ValueError(
                f'The support of the latent site "{self.name}", {support}, has no unconstrained '
                "coordinates. Write it as a function of sites that do."
            ) from error

    @property
    def free_shape(self) -> tuple[int, ...]:
        return self.chart.inverse_shape(self.shape)

    @property
    def has_ends(self) -> bool:
        if isinstance(self.chart, _Interval):
            is_affine = all(is_a(t, "numpyro", "AffineTransform") for t in self.transforms)
            return not (is_affine and all(map(is_missing, self.chart)))
        return isinstance(self.chart, _Simplex | _CorrelationFactor)

    @functools.cached_property
    def limits(self) -> tuple[Pair, Pair]:
        """The coordinates of the ends, and of the atoms."""
        return self._range(_END), self._range(_ATOM)

    @functools.cached_property
    def decay(self) -> Decay:
        full = lambda pair: jnp.stack([jnp.broadcast_to(at, self.free_shape) for at in pair])
        near, far = (jax.vmap(self._rounded)(full(pair)) for pair in self.limits)
        return Decay(near, far, jax.vmap(self._rate)(near, far, jnp.asarray(real([-1, 1]))))

    def _range(self, steps: int) -> Pair:
        """The coordinates within which the value, and each stage on the way, keeps clear."""
        chart = self.chart
        if not isinstance(chart, _Interval):
            return real(-chart.reach(steps)), real(chart.reach(steps))
        stages = [tuple(chart)]
        for transform in self.transforms:
            stages.append(numpyro_laws.pushed(stages[-1], transform))
        low, high = _clear_of(stages.pop(), steps)
        for transform in reversed(self.transforms):
            a, b = transform.inv(low), transform.inv(high)
            least, most = _clear_of(stages.pop(), steps)
            low, high = jnp.fmax(jnp.minimum(a, b), least), jnp.fmin(jnp.maximum(a, b), most)
        # Between bounds that are only a few floats apart, a middle is left.
        middle = jnp.where(jnp.isinf(chart.high - chart.low), -jnp.inf, math.log(8 * _END / steps))
        a, b = chart.inv(low), chart.inv(high)
        low, high = jnp.minimum(a, b), jnp.maximum(a, b)
        return frozen((jnp.minimum(low, -middle), jnp.maximum(high, middle)))

    def constrain(self, y: Array) -> Array:
        if self.has_ends:
            (low, high), atoms = self.limits
            y = jnp.where(y < low, atoms[0], jnp.where(y > high, atoms[1], y))
        return self.value_at(y)

    def value_at(self, y: Array) -> Array:
        return functools.reduce(lambda x, transform: transform(x), self.transforms, self.chart(y))

    def _in_law(self, x: Array) -> tuple[Array, Array]:
        """The value before the transforms, and their log Jacobian."""
        log_jacobian = jnp.zeros_like(x)
        for transform in reversed(self.transforms):
            x, after = transform.inv(x), x
            log_jacobian += transform.log_abs_det_jacobian(x, after)
        return x, log_jacobian

    def unconstrain(self, x: Array) -> Array:
        return real(self.chart.inv(self._in_law(real(x))[0]))

    def _by_member(self, terms: Array) -> Float[Array, "*batch"]:
        return terms.sum(axis=tuple(range(len(self.batch_shape), terms.ndim)))

    def _total(self, terms: Array, weights: Any = None) -> Float[Array, ""]:
        """The sum over the members of the batch that the mask keeps."""
        terms = self._by_member(terms) if weights is None else weights * self._by_member(terms)
        return real((terms if self.mask is True else jnp.where(self.mask, terms, 0)).sum())

    def by_coordinate(self, mask: Any) -> Bool[Array, "*free"]:
        """From one for each member of the batch."""
        mask = xp.broadcast_to(mask, self.batch_shape)
        return xp.broadcast_to(
            mask.reshape(mask.shape + (1,) * (len(self.free_shape) - mask.ndim)), self.free_shape
        )

    def _log_density(self, y: Array) -> Float[Array, ""]:
        u = self.chart(y)
        log_jacobian = self._total(self.chart.log_abs_det_jacobian(y, u))
        return self._total(density(self.law, u).log, self.scale) + log_jacobian

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The coordinates, and a side: -1 or 1 if `x` is the atom past that end, or else 0."""
        y = self.unconstrain(x)
        if not self.has_ends:
            return y, jnp.zeros_like(y)
        ends, atoms = self.limits
        low, high = ((end + atom) / 2 for end, atom in zip(ends, atoms, strict=True))
        side = real(y > high) - real(y < low)
        return _by_side(side, ends, y), side

    def log_jacobians(self, x: Array) -> Float[Array, "*batch"]:
        u, log_stretch = self._in_law(x)
        log_jacobian = self.chart.log_abs_det_jacobian(self.chart.inv(u), u)
        return self._by_member(log_jacobian) + self._by_member(log_stretch)

    def is_collapsed(self) -> Bool[Array, ""]:
        """Whether the whole prior of some member lies within a few floats."""
        if not isinstance(self.chart, _Interval) or self.law.event_dim:
            return jnp.array(False)
        place, width = self.chart.low, self.chart.high - self.chart.low
        if all(map(is_missing, self.chart)):
            place, width = getattr(self.law, "loc", 1.0), getattr(self.law, "scale", math.inf)
            return jnp.any(width < epsilon() * jnp.abs(place) / 2)
        return jnp.any(width < _END * jnp.maximum(epsilon() * jnp.abs(place), 4 * _smallest()))

    def holds(self, x: Array) -> Bool[Array, ""]:
        return density(self.prior, x).inside.all()

    def log_prior(self, y: Array, side: Array, powers: Float[Array, "2 *free"]) -> Float[Array, ""]:
        """The density of the coordinates.

        At an atom it is integrated past the end, together with the likelihood over its value at
        the atom. `powers` are the rates at which that falls past the low and high ends.
        """
        if not self.has_ends:
            return self._log_density(y)
        (near, far, rate), ends = self.decay, self.limits[0]
        # Past an end the joint density falls as exp(-rate |y|), so its mass is that over the rate.
        log_lengths = [
            sign * (powers[i] * (far[i] - ends[i]) + rate[i] * (near[i] - ends[i]))
            - log_abs(jnp.maximum(rate[i] + powers[i], 0))
            for i, sign in enumerate((-1, 1))
        ]
        log_density = self._log_density(_by_side(side, near, y))
        log_length = self._total(_by_side(side, log_lengths, real(0)))
        return jnp.where(log_density == -jnp.inf, -jnp.inf, log_density + log_length)

    def _rounded(self, y: Array) -> Array:
        return frozen(y + jnp.clip(jnp.nan_to_num(self.chart.inv(self.chart(y)) - y), -0.5, 0.5))

    def _rate(self, near: Array, far: Array, side: Float[Array, ""]) -> Array:
        """For a power law it is minus the slope of the log density. A smooth factor adds a term in
        exp(-|y|) to the slope, which its value at `far` takes out."""
        slopes = jax.vmap(jax.grad(self._log_density))(jnp.stack([near, far]))
        fade = jnp.exp(-jnp.maximum(jnp.abs(far - near), 0.01))
        rate = -side * (slopes[1] - fade * slopes[0]) / (1 - fade)
        # A slope that is clearly outward comes from another site's extreme value.
        rate = jnp.where(rate > -math.sqrt(epsilon()), jnp.clip(rate, 4 * epsilon(), STEEPEST), 1)
        if family(self.law) not in _NO_POWER_LAWS or self.scale is not None:
            return rate
        u = self.chart(near)
        below = numpyro_laws.cdf(self.law, u)
        mass = jnp.where(side < 0, below, 1 - below)
        is_resolved = mass > math.sqrt(epsilon())
        log_density = density(self.law, u).log + self.chart.log_abs_det_jacobian(near, u)
        hazard = jnp.exp(jnp.where(is_resolved, log_density, 0)) / jnp.where(is_resolved, mass, 1)
        return jnp.where(is_resolved, jnp.maximum(hazard, tiny()), rate)


def _by_side(side: Array, pair: Any, neither: Array) -> Array:
    return jnp.where(side < 0, pair[0], jnp.where(side > 0, pair[1], neither))


def _mask_of(law: Any) -> Any:
    """Which members of the batch count."""
    if family(law) == "MaskedDistribution":
        return _mask_of(law.base_dist) & law._mask
    return _mask_of(law.base_dist) if family(law) == "ExpandedDistribution" else True
