"""What jaxmc knows of NumPyro, Distrax and FlowJAX. None of them is imported until it is met."""

import functools
import inspect
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

_LIBRARIES = ("numpyro", "distrax", "flowjax")
_BOUNDS = ("low", "high", "lower", "upper", "minval", "maxval")
# The attributes that place an atom, which no library counts as a bound.
_ATOMS = {"Delta": ("v",), "Deterministic": ("loc",), "Clipped": ("_minimum", "_maximum")}
_MOVING_IN_DISTRAX = ("Beta", "Dirichlet", "Gamma", "Gumbel", "Laplace", "Logistic", "VonMises")


def is_a(value: Any, library: str, *names: str) -> bool:
    return any(
        cls.__module__.partition(".")[0] == library and cls.__name__ in (names or ["Distribution"])
        for cls in type(value).__mro__
    )


def family(distribution: Any) -> str:
    """The name of the library's class whose density it has, or "" if that is a user's own."""
    method = "_log_prob" if is_a(distribution, "flowjax", "AbstractDistribution") else "log_prob"
    owner = next(cls for cls in type(distribution).__mro__ if method in vars(cls))
    return owner.__name__ if owner.__module__.partition(".")[0] in _LIBRARIES else ""


class Recipe(eqx.Module):
    """A NumPyro or Distrax distribution, as its constructor and arguments.

    These libraries keep copies derived from their parameters, so `tune` moves the arguments in
    `free` and builds the distribution anew. Distrax's pytrees hold nothing but arrays, so what it
    keeps `fixed` is held as leaves and a structure.
    """

    free: dict[str, Any]
    fixed: list
    make: Any = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @staticmethod
    def of(distribution: Any) -> "Recipe":
        """If the arguments cannot be read back, NumPyro's arrays move as they are."""
        names, is_numpyro = _arguments(distribution), is_a(distribution, "numpyro")
        if names is None:
            parts = {"distribution": distribution}
            free, fixed = (parts, {}) if is_numpyro else ({}, parts)
        else:
            parts = {name: getattr(distribution, name) for name in names}
            ends = (*_BOUNDS, "scale") if is_a(distribution, "numpyro", "Pareto") else _BOUNDS
            moves = lambda name: eqx.is_inexact_array(parts[name]) or name == "transforms"
            free = {name: parts[name] for name in names if moves(name) and name not in ends}
            free = {
                name: _constrained(type(distribution), name, part, False)
                for name, part in free.items()
            }
            free |= {name: Recipe.of(part) for name, part in parts.items() if has_recipe(part)}
            fixed = {name: part for name, part in parts.items() if name not in free}
        leaves, structure = jax.tree.flatten(fixed)
        return Recipe(free, leaves, None if names is None else type(distribution), structure)

    def build(self) -> Any:
        parts = {
            name: built(_constrained(self.make, name, part)) for name, part in self.free.items()
        }
        parts |= self.structure.unflatten(self.fixed)
        return parts["distribution"] if self.make is None else self.make(**parts)


def _constrained(cls: Any, name: str, value: Any, forward: bool = True) -> Any:
    """NumPyro's map from all real numbers to a parameter's valid values, or its inverse."""
    constraint = getattr(cls, "arg_constraints", {}).get(name)
    if constraint is None or not eqx.is_array(value) or is_a(constraint, "numpyro", "_Dependent"):
        return value
    from numpyro.distributions import biject_to

    transform = biject_to(constraint)
    return transform(value) if forward else jnp.nan_to_num(transform.inv(value), False, 0, 30, -30)


def has_recipe(value: Any) -> bool:
    return is_a(value, "numpyro") or is_a(value, "distrax")


def built(value: Any) -> Any:
    return value.build() if isinstance(value, Recipe) else value


def _rebuilt_arrays(distribution: Any, names: list[str]) -> list:
    rebuilt = type(distribution)(**{name: getattr(distribution, name) for name in names})
    return [leaf for leaf in jax.tree.leaves(rebuilt) if eqx.is_array(leaf)]


def _arguments(distribution: Any) -> list[str] | None:
    """The constructor's parameters that rebuild it. Of rival forms, the last one that works."""
    cls = type(distribution)
    if cls.__module__.partition(".")[0] not in ("numpyro", "distrax"):
        return None  # a user's class may store anything under a parameter's name
    parameters = inspect.signature(cls.__init__).parameters
    names = [name for name in parameters if name not in ("self", "validate_args", "dtype")]
    if is_a(distribution, "numpyro", "MultivariateNormal"):
        return ["loc", "scale_tril"]
    for count in range(len(names), 0, -1):
        if any(parameters[name].default is not None for name in names[count:]):
            break
        try:
            jax.eval_shape(functools.partial(_rebuilt_arrays, distribution, names[:count]))
            return names[:count]
        except (AttributeError, TypeError, ValueError, AssertionError, NotImplementedError):
            continue
    return None


def with_live_bounds(distribution: Any) -> Any:
    """FlowJAX stops the gradient of a uniform distribution's bounds, to keep them from training."""
    if not is_a(distribution, "flowjax", "Uniform"):
        return distribution
    return jax.tree.map(
        lambda n: n.tree if is_untrainable(n) else n, distribution, is_leaf=is_untrainable
    )


def is_untrainable(node: Any) -> bool:
    return is_a(node, "paramax", "NonTrainable")


def bounds(distribution: Any) -> tuple[Any, Any]:
    """The ends of the support of one of Distrax's or FlowJAX's, as far as the library tells."""
    if is_a(distribution, "distrax", "Independent"):
        return bounds(distribution.distribution)
    if is_a(distribution, "distrax", "Uniform"):
        return distribution.low, distribution.high
    if is_a(distribution, "distrax", "Gamma"):
        return 0.0, math.inf
    if is_a(distribution, "distrax", "VonMises"):
        return -math.pi, math.pi
    if is_a(distribution, "distrax", "Beta"):
        return 0.0, 1.0
    if is_a(distribution, "flowjax", "Beta", "_StandardUniform"):
        return 0.0, 1.0
    if is_a(distribution, "flowjax", "_StandardExponential", "_StandardGamma"):
        return 0.0, math.inf
    if is_a(distribution, "flowjax", "Uniform"):
        return distribution.minval, distribution.maxval
    return -math.inf, math.inf


def has_moving_sample(distribution: Any) -> bool:
    """Whether the library's own sampler is known to be reparameterised."""
    if is_a(distribution, "numpyro"):
        return distribution.has_rsample
    if is_a(distribution, "distrax", "Independent", "Transformed"):
        return has_moving_sample(distribution.distribution)
    if is_a(distribution, "flowjax", "AbstractTransformed"):
        return has_moving_sample(distribution.base_dist)
    if is_a(distribution, "flowjax", "Beta"):
        return True
    is_standard = type(distribution).__name__.startswith("_Standard")  # FlowJAX's bases
    return is_standard or is_a(distribution, "distrax", *_MOVING_IN_DISTRAX)


def held_by(distribution: Any) -> Iterator[Any]:
    """The distributions among its attributes, such as a mixture's components or a base."""
    for value in vars(distribution).values():
        yield from filter(is_foreign, value if isinstance(value, list | tuple) else [value])


def within(distribution: Any) -> Iterator[Any]:
    """The distribution, and all that it holds at any depth."""
    yield distribution
    for part in held_by(distribution):
        yield from within(part)


def atoms(distribution: Any) -> list:
    """The parameters that place its point masses."""
    return [getattr(distribution, name) for name in _ATOMS.get(family(distribution), ())]


def given_probabilities(distribution: Any) -> list:
    """Those that are its parameters, and are not worked out from logits."""
    names = ["probs"] if family(distribution).endswith("Probs") else ["_probs", "_prob_a"]
    return [p for name in names if (p := vars(distribution).get(name)) is not None]


def is_foreign(value: Any) -> bool:
    """Whether it is a distribution of one of these libraries."""
    return has_recipe(value) or is_a(value, "flowjax", "AbstractDistribution")
