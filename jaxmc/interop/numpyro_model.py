"""A NumPyro model as an integral. NumPyro is imported only when one is met."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.arrays import is_traced
from .._core.checks import known
from .._core.numerics import (
    epsilon,
    frozen,
    full_precision,
    real,
    real_dtype,
    tiny,
    with_derivative_of,
    zeros_with_derivative_of,
)
from .._core.packing import Packing
from .._core.traces.analyses import inputs_read
from .._core.traces.traced import Traced, as_constant, trace
from ..distributions import AbstractDistribution, Reference
from ..distributions.base import Traits, over_points
from ..distributions.libraries import is_a
from ..distributions.numpyro_laws import density, parts
from ..domains import Box
from .numpyro_sites import STEEPEST, Latent, Site

Sites = dict[str, Array]

_PRIOR_DRAWS = 64  # enough to tell each coordinate's scale to a factor of two
_WIDEST = 4.0  # of a logarithm or a logit. A prior that is wider says nothing of the posterior
_STEP_BACK = math.log(3)
_MOST_POWER = 4.0  # a likelihood that falls faster leaves nothing past an end
_SAME_POWER = 0.02
_WITH_ATOMS = ("ZeroInflatedProbs", "HurdleProbs")
_MOST_LOST = 1e-3  # of a prior's mass


def from_numpyro(
    model: Callable, /, *args: Any, **kwargs: Any
) -> tuple[Callable[[Sites], Array], AbstractDistribution]:
    """A NumPyro model as `log_f, over`, for `auto_integrate` or `weighted_sample` with `log=True`.

    The integral is the model's evidence, and a point is a dict of its latent sites. `over` is a
    broad distribution on them, and `log_f` is the log joint density less `over.log_prob`. Every
    latent site must be continuous, with a proper prior. Data outside their support are refused.

    Args:
        model: As NumPyro's own inference takes it.
        *args: Its arguments.
        **kwargs: Its keyword arguments.

    Examples:
        >>> import jax, numpyro, numpyro.distributions as dist, jaxmc
        >>> def model(y):
        ...     mean = numpyro.sample("mean", dist.Normal(0, 1))
        ...     numpyro.sample("y", dist.Normal(mean, 1), obs=y)
        >>> log_f, over = jaxmc.from_numpyro(model, 1.0)
        >>> evidence = jaxmc.expectation(log_f, over, key=jax.random.key(0), n=2**18, log=True)
        >>> print(f"{evidence.value:.2f}")  # the density of N(0, 2) at 1
        0.22
    """
    if not callable(model):
        raise TypeError(f"`model` must be a NumPyro model, which is a function, but got {model!r}.")
    try:
        import numpyro
    except ImportError as error:
        raise ImportError("`from_numpyro` needs NumPyro: `pip install numpyro`.") from error

    # Its own checks would take a simplex whose sum was rounded for a point of no density.
    with numpyro.validation_enabled(False), full_precision():
        bound = _Model(functools.partial(model, *args, **kwargs))
        over = bound.distribution()
        log_ratio = trace(bound.log_ratio, real(np.zeros(over.shape)))[0]
    return eqx.Partial(_at_sites, log_ratio, over), over


class Constrained(AbstractDistribution):
    """A broad distribution on a model's parameters, by way of their unconstrained coordinates.

    It is the image under a bijection of what the whole space is sampled with by default.

    Attributes:
        constrain: From unconstrained coordinates to a flat point.
        unconstrain: Its inverse, the log Jacobian of `constrain`, and whether the point is valid.
    """

    constrain: Traced
    unconstrain: Traced
    _packing: Packing = eqx.field(static=True)
    _dim: int = eqx.field(static=True)

    @property
    def _space(self) -> Reference:
        return Reference(Box(-math.inf, math.inf, dim=self._dim))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._packing.size,)

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return (self._dim,)

    @property
    def packing(self) -> Packing:
        return self._packing

    @property
    def traits(self) -> Traits:
        return Traits(invertible=True, continuous=True)

    @property
    def _has_unconstrained_coordinates(self) -> bool:
        return True

    def map(self, u: Float[Array, " dim"]) -> Float[Array, " size"]:
        return self.constrain(self._space.map(u))

    def map_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> Array:
        return over_points(self.constrain)(self._space.map_chunk(u, normal))

    def _log_density_inside(self, x: Float[Array, " size"]) -> Float[Array, ""]:
        y, log_jacobian, _ = self.unconstrain(x)
        return self._space._log_density_inside(y) - log_jacobian

    def log_density(self, x: Float[Array, " size"]) -> Float[Array, ""]:
        log_density, is_valid = self._log_density_inside(x), self.unconstrain(x)[2]
        return jnp.where(is_valid & jnp.isfinite(log_density), log_density, -jnp.inf)

    def unmap_point(self, x: Float[Array, " size"], normal: bool = False) -> Array:
        return self._space.unmap_point(self.unconstrain(x)[0], normal)

    def follow_support(self, x: Float[Array, " size"]) -> tuple[Array, Float[Array, ""]]:
        moved = x + zeros_with_derivative_of(self.constrain(frozen(self.unconstrain(x)[0])))
        return moved, 1 + zeros_with_derivative_of(self.unconstrain(moved)[1])

    def _follow_density(self, x: Float[Array, " size"]) -> tuple[Array, Float[Array, ""]]:
        # The two derivatives cancel, but near a bound their rounding errors would not.
        return self.follow_support(x)[0], frozen(self.log_density(x))


def _log_base_measures(w: Float[Array, " dim"], side: Array, unit: Array) -> Float[Array, " dim"]:
    """The log density of `unit * w` in each unconstrained coordinate of a `Constrained`.

    Where `side` is -1 or 1, the probability on that side of `w` takes the density's place.
    """
    line = Reference(Box(-math.inf, math.inf))
    log_density = jax.vmap(line._log_density_inside)(w) - jnp.log(unit)
    return jnp.where(side == 0, log_density, jnp.log(jax.vmap(line.unmap_point)(-side * w)))


def _at_sites(log_ratio: Traced, over: Constrained, sites: Sites) -> Float[Array, ""]:
    return log_ratio(over.packing.pack(sites))


class _Run(NamedTuple):
    """The model's sites at one point."""

    values: Sites
    latent: dict[str, Latent]
    y: Sites
    side: Sites
    observed: list[Site]

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.stack([site.holds(self.values[n]) for n, site in self.latent.items()]).all()

    def log_likelihood(self) -> Float[Array, ""]:
        total = real(0)
        for site in self.observed:
            scale = 1.0 if site["scale"] is None else site["scale"]
            total += real(jnp.sum(scale * density(site["fn"], site["value"]).log))
        return total


class _Model:
    """A model with its arguments, as functions of flat vectors.

    Attributes:
        packing: Of the latent sites' values.
        free: Of their unconstrained coordinates.
        members: Which of each site's batch are integrated over. `obs_mask` makes a latent site for
            all the data, and masks those that were observed. If the mask is traced they all stay,
            and the masked ones have a weight of 1.
        kept: The places of those members' coordinates.
        has_ends: For each of those, whether floats end before it does.
        centre, unit: About its prior median and spread.
        powers: The rates at which the likelihood falls past its low end and its high end.
        fixed: The sites with ends and a constant prior, which are measured only once.
        unread: Missing discrete data that nothing depends on, which sum to 1.
    """

    def __init__(self, model: Callable):
        self.model, self.unread = model, set[str]()
        jax.eval_shape(self._inspect, real(0))
        if not self.kept.size:
            raise ValueError("`model` has no latent site, so there is nothing to integrate over.")
        self._require_unread()
        self.centre, self.unit, self.powers, measured, collapses = jax.jit(self._measure)()
        _require_resolved(collapses)
        for name, site in self.fixed.items():
            site.limits, site.decay = measured[name]

    def _sites(self, value_of: Callable, key: Array | None = None) -> dict[str, Site]:
        from numpyro import handlers

        def substitute(site: Site) -> Array | None:
            if not _is_latent(site):
                return None
            return _placeholder(site) if _is_discrete_gap(site) else value_of(site)

        model = self.model if key is None else handlers.seed(self.model, key)
        return handlers.trace(handlers.substitute(model, substitute_fn=substitute)).get_trace()

    def _coordinates(self, site: Site) -> Latent:
        return self.fixed.get(site["name"]) or Latent(site)

    def _latent(self, sites: dict[str, Site]) -> dict[str, Site]:
        return {n: site for n, site in sites.items() if _is_latent(site) and n not in self.unread}

    def _inspect(self, zero: Float[Array, ""]) -> None:
        """Check the model, and note its shapes. Only what depends on a latent site is traced."""
        with jax.ensure_compile_time_eval():
            sites = self._sites(lambda site: _any_value(site) + zero, jax.random.key(0))
            for site in sites.values():
                _require_whole_data(site)
                _require_possible_data(site)
            self.unread = {name for name, site in sites.items() if _is_discrete_gap(site)}
            latent = self._latent(sites)
            self.members = {name: _kept_members(site, sites) for name, site in latent.items()}
            kept = {n: Latent(latent[n]).by_coordinate(m) for n, m in self.members.items()}
            self.fixed = {name: Latent(site) for name, site in latent.items() if _is_fixed(site)}
        self.packing = Packing.of({name: site["value"] for name, site in latent.items()})
        self.free = Packing.of(kept)
        flat = lambda tree: np.concatenate([[], *map(np.ravel, jax.tree.leaves(tree))]) > 0
        has_ends = {n: np.full(kept[n].shape, Latent(site).has_ends) for n, site in latent.items()}
        self.kept, self.has_ends = np.flatnonzero(flat(kept)), flat(has_ends)[flat(kept)]

    def _require_unread(self) -> None:
        from numpyro import handlers

        def log_rest(name: str, zero: Array) -> Any:
            nudged = lambda site: _placeholder(site) + zero if site["name"] == name else None
            model = handlers.substitute(handlers.seed(self.model, 0), substitute_fn=nudged)
            sites = handlers.trace(model).get_trace().values()
            others = [site for site in sites if site["type"] == "sample" and site["name"] != name]
            return sum(jnp.sum(site["fn"].log_prob(site["value"])) for site in others)

        for name in self.unread:
            jaxpr = jax.make_jaxpr(functools.partial(log_rest, name))(0).jaxpr
            if any(inputs_read(jaxpr)):
                raise ValueError(
                    f'The missing data "{name}" are discrete, and another site depends on them. '
                    "Sum them out, as `MixtureSameFamily` does for a mixture's labels."
                )

    def _flat(self, coordinates: Sites) -> Float[Array, " dim"]:
        flat = self.free.pack(coordinates)
        return flat if len(self.kept) == len(flat) else flat[self.kept]

    def _by_site(self, flat: Float[Array, " dim"]) -> Sites:
        if len(self.kept) < self.free.size:
            flat = jnp.zeros(self.free.size, real_dtype()).at[self.kept].set(flat)
        return self.free.unpack(flat)

    def _at(self, x: Float[Array, " size"]) -> _Run:
        values = self.packing.unpack(x)
        sites = self._sites(lambda site: values[site["name"]])
        latent = {name: self._coordinates(sites[name]) for name in values}
        located = {name: latent[name].locate(value) for name, value in values.items()}
        y, side = ({name: pair[i] for name, pair in located.items()} for i in range(2))
        return _Run(values, latent, y, side, list(filter(_is_observed, sites.values())))

    def _constrain(self, y: Float[Array, " dim"]) -> Float[Array, " size"]:
        free = self._by_site(y)
        sites = self._sites(lambda site: self._coordinates(site).constrain(free[site["name"]]))
        return self.packing.pack({name: sites[name]["value"] for name in free})

    def _standard(self, y: Float[Array, " dim"]) -> Float[Array, " dim"]:
        return (y - self.centre) / self.unit

    def log_ratio(self, x: Float[Array, " size"]) -> Float[Array, ""]:
        """The log of the joint density over that of `distribution`, or of their masses at atoms."""
        run, powers = self._at(x), jax.vmap(self._by_site)(self.powers)
        log_overs = _log_base_measures(
            self._standard(self._flat(run.y)), self._flat(run.side), self.unit
        )
        counts = self._flat({n: site.by_coordinate(site.mask) for n, site in run.latent.items()})
        log_over = jnp.where(counts > 0, log_overs, 0).sum()
        logs = jnp.stack(
            [site.log_prior(run.y[n], run.side[n], powers[n]) for n, site in run.latent.items()]
        )
        log_prior, log_likelihood = logs.sum(), run.log_likelihood()
        # So far out, a model's squares and products overflow on their way to a density of zero.
        size = jnp.abs(jnp.where(x == 0, 1, x))
        is_extreme = ((size > tiny() ** -0.4) | (size < tiny() ** 0.4)).any()
        is_lost = ~jnp.isfinite(log_over) | (log_likelihood == -jnp.inf)
        is_lost |= is_extreme & (jnp.isnan(log_prior) | ~(log_likelihood < jnp.inf))
        is_lost |= ~run.is_valid() | (logs == -jnp.inf).any()
        return jnp.where(is_lost, -jnp.inf, log_prior - log_over + log_likelihood)

    def distribution(self) -> Constrained:
        constrain = lambda w: self._constrain(self.centre + self.unit * w)

        def unconstrain(x: Float[Array, " size"]) -> tuple[Array, Array, Array]:
            run = self._at(x)
            # An atom goes to a point just past its end, which gives it back.
            y = self._flat(run.y) + self._flat(run.side) / 2
            logs = [
                jnp.where(self.members[name], site.log_jacobians(run.values[name]), 0).sum()
                for name, site in run.latent.items()
            ]
            return self._standard(y), sum(logs, jnp.log(self.unit).sum()), run.is_valid()

        w, x = real(np.zeros(len(self.kept))), real(np.zeros(self.packing.size))
        return Constrained(trace(constrain, w)[0], trace(unconstrain, x)[0], self.packing, len(w))

    def _measure(self) -> tuple[Array, Array, Array, dict, Sites]:
        measured = {name: (site.limits, site.decay) for name, site in self.fixed.items()}
        centre, unit, collapses = self._prior_scales()
        offsets = _unremarkable(len(centre))[None] + real([[0], [-2], [2]])
        powers, depths = jax.vmap(self._likelihood_powers)(centre[None] + unit[None] * offsets)
        # A singularity whose power depends on another site is left to be reported as divergent.
        is_deep = (-1 < powers) & (powers < 0) & ((1 + powers) * depths < -math.log(_MOST_LOST))
        varies = is_deep.any(axis=0) & (jnp.ptp(powers, axis=0) > _SAME_POWER)
        return centre, unit, jnp.where(varies, -2 * STEEPEST, powers[0]), measured, collapses

    def _likelihood_powers(self, y: Float[Array, " dim"]) -> tuple[Array, ...]:
        """Each coordinate in turn goes from `y` to an end, and takes three steps back from it.

        There the log likelihood is c - power · t + k · exp(-t), where t is the distance outward.
        Returns the powers, and t at the ends.
        """
        powers, places = jnp.zeros((2, 2, len(y)), y.dtype), np.flatnonzero(self.has_ends)
        if not places.size:
            return tuple(powers)

        def at(place: Array, value: Array) -> tuple[Array, Array]:
            run = self._at(self._constrain(y.at[place].set(value)))
            return self._flat(run.y)[place], run.log_likelihood()

        def fitted(t: Array, logs: Array) -> Array:
            run, rise, fade = jnp.diff(t), jnp.diff(logs), jnp.diff(jnp.exp(t[-1] - t))
            return (rise[1] * fade[0] - rise[0] * fade[1]) / (run[0] * fade[1] - run[1] * fade[0])

        def power(end: tuple[Array, Array]) -> Array:
            place, side = end

            def step_back(value: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
                reached, log_likelihood = at(place, value)
                return reached - side * _STEP_BACK, (side * reached, log_likelihood)

            walk = lambda: lax.scan(step_back, side * jnp.inf, length=4)[1]
            t, logs = (row[1:] for row in as_constant(walk))
            found = fitted(t, logs)
            is_seen = jnp.isfinite(found) & (jnp.abs(found) > 8 * epsilon() * jnp.abs(logs).max())
            # Its derivative is taken only where it matters, since elsewhere it may overflow.
            matters = is_seen & (found < _MOST_POWER)
            again = jax.vmap(at, (None, 0))(place, jnp.where(matters, side * t, y[place]))[1]
            moving = fitted(jnp.where(matters, t, -jnp.arange(3.0)), jnp.where(matters, again, 0))
            found = jnp.where(is_seen, jnp.minimum(found, _MOST_POWER), 0)
            return jnp.stack([with_derivative_of(found, moving), t[0]])

        ends = np.tile(places, 2), real(np.repeat([-1, 1], len(places)))
        found = lax.map(power, ends, batch_size=math.gcd(2 * len(places), 32))
        return tuple(powers.at[:, :, places].set(found.T.reshape(2, 2, -1)))

    def _prior_scales(self) -> tuple[Float[Array, " dim"], Float[Array, " dim"], Sites]:
        """About each coordinate's median and spread, which are round so that zero stays exact, and
        in how many draws each site's prior was narrower than floats resolve.

        A vague prior on a scale would spread the sites that depend on it over hundreds of orders of
        magnitude. So a second round of draws keeps such coordinates near 0.
        """

        def draw(is_vague: Bool[Array, " dim"], key: Array) -> tuple[Array, Sites]:
            vague = self._by_site(real(is_vague))
            of = lambda site: _prior_draw(site, self._coordinates(site), vague[site["name"]] > 0)
            sites = self._sites(of, key)
            latent = {name: self._coordinates(site) for name, site in self._latent(sites).items()}
            free = {name: site.unconstrain(sites[name]["value"]) for name, site in latent.items()}
            return self._flat(free), {name: site.is_collapsed() for name, site in latent.items()}

        def one_round(was_vague: Bool[Array, " dim"], _: None) -> tuple[Array, tuple]:
            keys = jax.random.split(jax.random.key(0), _PRIOR_DRAWS)
            draws, collapsed = frozen(jax.vmap(draw, (None, 0))(was_vague, keys))
            levels = real([0.05, 0.25, 0.5, 0.75, 0.95])
            least, low, median, high, most = jnp.nanquantile(draws, levels, axis=0)
            unit = jnp.exp2(jnp.round(jnp.log2((high - low) / 2)))
            centre = 4 * unit * jnp.round(median / (4 * unit))
            is_known = jnp.isfinite(centre)
            is_narrow = is_known & (unit <= _WIDEST) & (most - least <= 8 * _WIDEST)
            is_vague = was_vague | (self.has_ends & ~is_narrow)
            unit = jnp.where(is_vague, _WIDEST, jnp.where(is_known, unit, 1.0))
            return is_vague, (jnp.where(is_known & ~is_vague, centre, 0.0), unit, collapsed)

        centres, units, collapsed = lax.scan(one_round, jnp.zeros(len(self.kept), bool), length=2)[
            1
        ]
        return centres[-1], units[-1], {name: rows[0].sum() for name, rows in collapsed.items()}


def _unremarkable(count: int) -> Float[np.ndarray, " count"]:
    """Numbers near 0 that equal neither one another nor, most likely, a datum."""
    return real(np.arange(1, count + 1) * (math.sqrt(5) - 1) / 2 % 1 - 0.5)


def _is_observed(site: Site) -> bool:
    return site["type"] == "sample" and site["is_observed"]


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_gap(site: Site) -> bool:
    """Whether it holds the data that an `obs_mask` leaves out."""
    return _is_latent(site) and site["name"].endswith("_unobserved")


def _is_discrete_gap(site: Site) -> bool:
    return _is_gap(site) and site["fn"].support.is_discrete


def _is_fixed(site: Site) -> bool:
    if not Latent(site).has_ends:
        return False
    return not is_traced((density(site["fn"], _any_value(site)), site["scale"]))


def _placeholder(site: Site) -> Array:
    return jnp.zeros(site["fn"].shape(), int)


def _any_value(site: Site) -> Array:
    """A value for a latent site, which needs no sampler."""
    latent = Latent(site)
    return latent.value_at(jnp.zeros(latent.free_shape, real_dtype()))


def _prior_draw(site: Site, latent: Latent, is_vague: Bool[Array, "..."]) -> Array:
    try:
        x = site["fn"](**site["kwargs"])
    except NotImplementedError:
        return _any_value(site)
    if not latent.has_ends:
        return x
    y = latent.unconstrain(x)
    return latent.constrain(jnp.where(is_vague, jnp.clip(jnp.nan_to_num(y), -2, 2), y))


def _kept_members(site: Site, sites: dict[str, Site]) -> Bool[np.ndarray, "..."]:
    """Those of the batch to integrate over. Raises if its prior gives the model no evidence."""
    name, laws, latent = site["name"], list(parts(site["fn"])), Latent(site)
    masks = [known(law._mask) for law in laws if is_a(law, "numpyro", "MaskedDistribution")]
    is_gap = _is_gap(site) and name.removesuffix("unobserved") + "observed" in sites
    is_masked = any(mask is None or not mask.all() for mask in masks) and not is_gap
    if is_masked or is_a(laws[-1], "numpyro", "ImproperUniform"):
        raise ValueError(
            f'The latent site "{name}" has an improper prior{", as it is masked" * is_masked}, '
            "so the model has no evidence. Give it a proper one."
        )
    if is_a(laws[-1], "numpyro", "Delta"):
        raise ValueError(f'The latent site "{name}" is a `Delta`. Use `numpyro.deterministic`.')
    if is_a(laws[-1], "numpyro", *_WITH_ATOMS) or "Censored" in type(laws[-1]).__name__:
        raise ValueError(f'The latent site "{name}" is partly discrete. Sum that part out.')
    if any(is_a(law, "numpyro", "LKJ") for law in laws):
        concentration = known(laws[-1].concentration)
        if concentration is not None and epsilon() ** concentration.min() > _MOST_LOST:
            raise ValueError(
                f'The latent site "{name}" has much of its mass on matrices that are singular in '
                f"{real_dtype()}. Use `LKJCholesky`."
            )
    return np.True_ if (mask := known(latent.mask)) is None else mask


def _require_resolved(collapses: Sites) -> None:
    for name, count in collapses.items():
        if (concrete := known(count)) is not None and concrete > 1:
            raise ValueError(
                f'In {concrete} of {_PRIOR_DRAWS} draws from the model, the prior of "{name}" is '
                f"narrower than {real_dtype()} resolves. Write it as a shift and a stretch of a "
                "standard site, as `LocScaleReparam(0)` does."
            )


def _require_whole_data(site: Site) -> None:
    if site["type"] == "plate" and math.prod(jnp.shape(site["value"])) != site["args"][0]:
        raise ValueError(
            f'The plate "{site["name"]}" takes a subsample, but the evidence needs all the data.'
        )


def _require_possible_data(site: Site) -> None:
    """Where that depends on a latent site or on what is traced, the density is zero instead."""
    if not _is_observed(site):
        return
    inside = known(density(site["fn"], site["value"]).inside)
    if inside is not None and not inside.all():
        law, place = list(parts(site["fn"]))[-1], np.argwhere(~inside)[0]
        value = np.asarray(site["value"])
        value = np.broadcast_to(value, inside.shape + site["fn"].event_shape)[tuple(place)]
        raise ValueError(
            f'The site "{site["name"]}" has the datum {value}, which its {type(law).__name__} '
            f"cannot give. {(~inside).sum()} of its {inside.size} data are outside the support."
        )
