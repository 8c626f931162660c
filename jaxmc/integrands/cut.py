"""Integrands that are cut off where a limit-state function reaches zero."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._core.arrays import xp
from .._core.numerics import real
from ..distributions import AbstractDistribution
from .black_box import BlackBox
from .function import Constant, UserFunction, require_function

_NOT_A_NUMBER = (
    "The `g` of a `cut` must return real numbers that are negative inside, such as `x @ x - r**2`, "
    "but returns {kind}. Replace `a < b` by `a - b`, and `&` by a vector or `jnp.maximum`."
)


def cut(g: Callable, f: Callable | None = None) -> Callable:
    """Make an integrand that is `f` where `g` is negative, and zero elsewhere.

    It is `where((g(x) < 0).all(), f(x), 0)`, but either function may be a `black_box`, which is
    then called only where it is needed. The search always follows `g` down to zero.

    Args:
        g: The limit-state function, `g(x, *args)`. It returns a real number, or an array of
            conditions that must all be negative. It should be continuous, and may be a `black_box`.
        f: `f(x, *args)` is any integrand, and need be defined only inside. With `log=True` it
            returns a logarithm. By default it is 1, which gives a volume or a probability.

    Examples:
        >>> import jax, jaxmc
        >>> dome = jaxmc.cut(lambda x: x @ x - 1, lambda x: (1 - x @ x) ** 0.5)
        >>> square = jaxmc.Box(-1, 1, dim=2)
        >>> print(f"{jaxmc.integrate(dome, square, key=jax.random.key(0), n=10**5).value:.1f}")
        2.1
    """
    require_function("g", g)
    if f is not None:
        require_function("f", f)
    return Cut(g, f)


class Cut(eqx.Module):
    """What `cut` returns. An estimator takes it apart, and anything else may call it."""

    g: Callable
    f: Callable | None

    def __call__(self, x: PyTree, *args: Any) -> PyTree:
        leaves = list(map(jnp.asarray, jax.tree.leaves(self.g(x, *args))))
        _require_real([a.dtype == bool for a in leaves], [jnp.iscomplexobj(a) for a in leaves])
        limits = jnp.concatenate([real(leaf).ravel() for leaf in leaves])

        def inside(leaf: Any) -> Array:
            leaf = jnp.asarray(leaf) if jnp.iscomplexobj(leaf) else real(jnp.asarray(leaf))
            cut_off = cut_values(limits[:, None], leaf.reshape(-1, 1), 0.0)
            return cut_off.reshape(leaf.shape)

        return jax.tree.map(inside, 1.0 if self.f is None else self.f(x, *args))

    def parts(
        self, args: tuple, source: AbstractDistribution, keyed: bool, log: bool
    ) -> tuple[UserFunction, UserFunction]:
        """The integrand with no cut, and the limit-state function."""
        if isinstance(self.f, Cut):
            raise TypeError("The `f` of a `cut` cannot be another. Let `g` return both conditions.")
        g = UserFunction.of("g", self.g, args, source, keyed)
        is_boolean = isinstance(g.function, BlackBox) and g.function.host.form.has_booleans
        _require_real([*g.output.booleans, is_boolean], list(g.output.packing.complex))
        if self.f is None:
            f = UserFunction.of("f", Constant(0.0 if log else 1.0), (), source, keyed)
            f = f._replace(output=dataclasses.replace(f.output, booleans=(True,)))
        elif isinstance(self.f, BlackBox):  # no point is known to be inside, to try it at
            f = UserFunction.of(
                "f", dataclasses.replace(self.f, knows_form=True), args, source, keyed
            )
        else:
            f = UserFunction.of("f", self.f, args, source, keyed)
        has_effects = f.output.has_effects or g.output.has_effects
        output = dataclasses.replace(f.output, steps=True, has_effects=has_effects)
        return f._replace(output=output), g


def _require_real(booleans: list[bool], complexes: list[bool]) -> None:
    if any(booleans + complexes):
        kind = "booleans" if any(booleans) else "complex numbers"
        raise TypeError(_NOT_A_NUMBER.format(kind=kind))


def is_inside(limits: Float[Array, "conditions n"]) -> Bool[Array, " n"]:
    return (limits < 0).all(axis=0)


def is_outside(limits: Float[Array, "conditions n"]) -> Bool[Array, " n"]:
    """Where one condition fails, it does not matter if another is NaN."""
    return (limits >= 0).any(axis=0)


def cut_values(
    limits: Float[Array, "conditions n"], values: Float[Array, "size n"], nothing: float
) -> Float[Array, "size n"]:
    """The values inside, `nothing` outside, and NaN where `g` does not say which."""
    otherwise = xp.where(is_outside(limits), values.dtype.type(nothing), values.dtype.type(np.nan))
    return xp.where(is_inside(limits)[None], values, otherwise[None])
