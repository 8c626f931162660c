"""A NumPyro model as an integral. NumPyro is imported only when one is met."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.checks import known
from .._core.numerics import frozen, full_precision, real
from .._core.packing import Packing
from .._core.traced import Traced, trace
from ..distributions import AbstractDistribution
from ..distributions.constrained import Constrained
from ..distributions.libraries import is_a, numpyro_holds

Sites = dict[str, Array]
Site = dict[str, Any]  # as NumPyro's `trace` records it

_PRIOR_DRAWS = 64  # enough to tell each coordinate's scale to a factor of two
_WRAPPERS = ("Independent", "ExpandedDistribution", "MaskedDistribution", "TransformedDistribution")


def from_numpyro(
    model: Callable, /, *args: Any, **kwargs: Any
) -> tuple[Callable[[Sites], Array], AbstractDistribution]:
    """A NumPyro model as `log_f, over`, for `auto_integrate` or `weighted_sample` with `log=True`.

    The integral is the model's evidence, and a point is a dict of its latent sites. `over` is a
    broad distribution on them, and `log_f` is the log joint density less `over.log_prob`. Every
    latent site must be continuous, with a proper prior.

    Args:
        model: As NumPyro's own inference takes it.
        *args: Its arguments.
        **kwargs: Its keyword arguments.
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
        log_joint = trace(bound.log_joint, real(np.zeros(over.shape)))[0]
    return eqx.Partial(_log_ratio, log_joint, over), over


def _log_ratio(log_joint: Traced, over: Constrained, sites: Sites) -> Float[Array, ""]:
    x = over.packing.pack(sites)
    log_over = over._log_density_inside(x)  # not finite where a bijection has overflowed
    return jnp.where(jnp.isfinite(log_over), log_joint(x) - log_over, -jnp.inf)


class _Model:
    """A model with its arguments, as functions of flat vectors."""

    def __init__(self, model: Callable):
        self.model = model
        self.packing, self.free = map(Packing.of, jax.eval_shape(self._checked_point))
        if not self.free.size:
            raise ValueError("`model` has no latent site, so there is nothing to integrate over.")

    def _sites(self, key: Array | None = None, **substitution: Any) -> dict[str, Site]:
        from numpyro import handlers

        model = self.model if key is None else handlers.seed(self.model, key)
        return handlers.trace(handlers.substitute(model, **substitution)).get_trace()

    def _checked_point(self) -> tuple[Sites, Sites]:
        """A point, and its unconstrained coordinates."""
        sites = self._sites(jax.random.key(0), substitute_fn=_any_value)
        for site in sites.values():
            _require_whole_data(site)
        latent = {name: site for name, site in sites.items() if _is_latent(site)}
        for site in latent.values():
            _require_proper(site)
        return {name: real(site["value"]) for name, site in latent.items()}, _unconstrained(latent)

    def _at(self, x: Float[Array, " size"]) -> tuple[dict[str, Site], dict[str, Site]]:
        """The latent sites at a flat point, and the observed ones."""
        values = self.packing.unpack(x)
        sites = {
            n: site for n, site in self._sites(data=values).items() if site["type"] == "sample"
        }
        return {name: sites.pop(name) for name in values}, sites

    def log_joint(self, x: Float[Array, " size"]) -> Float[Array, ""]:
        latent, observed = self._at(x)
        total, is_possible = real(0.0), np.True_
        for site in (*latent.values(), *observed.values()):
            scale = 1.0 if site["scale"] is None else site["scale"]
            total += real(jnp.sum(scale * site["fn"].log_prob(site["value"])))
        for site in latent.values():
            if any(is_a(part, "numpyro", "TransformedDistribution") for part in _parts(site["fn"])):
                is_possible &= numpyro_holds(site["fn"], site["value"])
        for site in observed.values():
            is_possible &= _is_within_bounds(site["fn"], site["value"]).all()
        return jnp.where(is_possible, total, -jnp.inf)

    def distribution(self) -> Constrained:
        from numpyro.infer.util import constrain_fn

        centre, unit = self._prior_scales()

        def constrain(y: Float[Array, " dim"]) -> Float[Array, " size"]:
            free = self.free.unpack(centre + unit * y)
            return self.packing.pack(constrain_fn(self.model, (), {}, free))

        def unconstrain(x: Float[Array, " size"]) -> tuple[Array, Array, Array]:
            latent, _ = self._at(x)
            free, log_jacobian, is_valid = _unconstrained(latent), jnp.log(unit).sum(), np.True_
            for name, site in latent.items():
                log_jacobian += (
                    _bijection(site).log_abs_det_jacobian(free[name], site["value"]).sum()
                )
                is_valid &= site["fn"].support(site["value"]).all()
            return (self.free.pack(free) - centre) / unit, log_jacobian, is_valid

        y, x = (real(np.zeros(packing.size)) for packing in (self.free, self.packing))
        return Constrained(trace(constrain, y)[0], trace(unconstrain, x)[0], self.packing, len(y))

    def _prior_scales(self) -> tuple[Float[Array, " dim"], Float[Array, " dim"]]:
        """About each coordinate's median and spread. They are round, so that zero stays exact."""

        def draw(key: Array) -> Float[Array, " dim"]:
            sites = self._sites(key, substitute_fn=_prior_draw)
            return self.free.pack(_unconstrained({n: s for n, s in sites.items() if _is_latent(s)}))

        @jax.jit
        def scales() -> tuple[Array, Array]:
            draws = jax.vmap(draw)(jax.random.split(jax.random.key(0), _PRIOR_DRAWS))
            low, median, high = jnp.nanquantile(frozen(draws), real([0.25, 0.5, 0.75]), axis=0)
            unit = jnp.exp2(jnp.round(jnp.log2((high - low) / 2)))
            centre = 4 * unit * jnp.round(median / (4 * unit))
            is_known = jnp.isfinite(centre)
            return jnp.where(is_known, centre, 0.0), jnp.where(is_known, unit, 1.0)

        return scales()


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _parts(distribution: Any) -> Iterator[Any]:
    """The distribution, and those that it wraps."""
    yield distribution
    if is_a(distribution, "numpyro", *_WRAPPERS):
        yield from _parts(distribution.base_dist)


def _bijection(site: Site) -> Any:
    from numpyro.distributions import biject_to

    name, support = site["name"], site["fn"].support
    if support.is_discrete:
        raise ValueError(
            f'The latent site "{name}" is discrete. Sum it out, as `MixtureSameFamily` does for '
            "a mixture's labels. If it is data, give it as `obs`."
        )
    try:
        return biject_to(support)
    except NotImplementedError as error:
        raise ValueError(
            f'The support of the latent site "{name}", {support}, has no unconstrained '
            "coordinates. Write it as a function of sites that do."
        ) from error


def _unconstrained(sites: dict[str, Site]) -> Sites:
    return {name: real(_bijection(site).inv(site["value"])) for name, site in sites.items()}


def _any_value(site: Site) -> Array | None:
    """A value for a latent site, which needs no sampler."""
    if not _is_latent(site):
        return None
    shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
    return (bijection := _bijection(site))(jnp.zeros(bijection.inverse_shape(shape)))


def _prior_draw(site: Site) -> Array | None:
    if not _is_latent(site):
        return None
    try:
        return site["fn"](**site["kwargs"])
    except NotImplementedError:
        return _any_value(site)


def _require_proper(site: Site) -> None:
    name, parts = site["name"], list(_parts(site["fn"]))
    masks = [known(part._mask) for part in parts if is_a(part, "numpyro", "MaskedDistribution")]
    is_masked = any(mask is None or not mask.all() for mask in masks)
    if is_masked or is_a(parts[-1], "numpyro", "ImproperUniform"):
        raise ValueError(
            f'The latent site "{name}" has an improper prior{", as it is masked" * is_masked}, '
            "so the model has no evidence. Give it a proper one."
        )
    if is_a(parts[-1], "numpyro", "Delta"):
        raise ValueError(f'The latent site "{name}" is a `Delta`. Use `numpyro.deterministic`.')


def _require_whole_data(site: Site) -> None:
    if site["type"] == "plate" and math.prod(jnp.shape(site["value"])) != site["args"][0]:
        raise ValueError(
            f'The plate "{site["name"]}" takes a subsample, but the evidence needs all the data.'
        )


def _is_within_bounds(distribution: Any, value: Array) -> Bool[Array, "..."]:
    """NumPyro's formulas take it for granted that data are, though a bound may be a latent site."""
    if is_a(distribution, "numpyro", "MaskedDistribution"):
        within = _is_within_bounds(distribution.base_dist, value)
        mask = jnp.expand_dims(distribution._mask, range(-distribution.event_dim, 0))
        return jnp.logical_or(*jnp.broadcast_arrays(within, ~mask))
    if is_a(distribution, "numpyro", "Independent", "ExpandedDistribution"):
        return _is_within_bounds(distribution.base_dist, value)
    support = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    bounds = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    value, low, high = jnp.broadcast_arrays(*map(real, (value, *bounds)))
    return ~((value < low) | (value > high))
