"""The random choices within a distribution: a `Discrete`'s outcome, and a `Mixture`'s component.

They form a tree, through mixtures and products. The entries that are chosen on the way to a point
are its **path**. A list of **tables** has a number for each entry of each choice, in the order of
`choices_in`.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.numerics import divide, frozen, real
from .._core.tables import look_up
from .base import AbstractDistribution, Traits, uniform_dim
from .combine import Mixture, Product
from .discrete import Discrete, entry_of, normalised
from .external import External
from .libraries import family, given_probabilities, is_foreign
from .parameters import Positive

Tables = Sequence[Float[Array, " _entries"]]


class Choice(NamedTuple):
    shares: Positive
    within: tuple[int, int] | None  # the choice and the entry that lead to it


class _Redrawn(AbstractDistribution):
    """A `Discrete`, whose points come from the sampler of another library's equal distribution."""

    table: Discrete
    source: External

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return self.source.uniform_shape

    @property
    def traits(self) -> Traits:
        return self.source.traits

    @property
    def _is_reparameterised(self) -> bool:
        return False

    def map(self, u: Float[Array, "*uniform"]) -> Float[Array, ""]:
        return frozen(self.source).map(u)

    def log_density(self, x: Float[Array, ""]) -> Float[Array, ""]:
        return self.table.log_density(x)

    def follow_support(self, x: Float[Array, ""]) -> tuple[Array, Float[Array, ""]]:
        return x, real(1.0)


def with_own_tables(law: Any, same_points: bool) -> Any:
    """With a `Discrete` for each of another library's scalar Bernoulli or categorical laws."""

    def as_table(part: Any) -> Any:
        if not isinstance(part, External) or part.shape:
            return part
        name = family(part.distribution).removesuffix("Probs")
        if name not in ("Bernoulli", "Categorical"):
            return part
        if not (given := given_probabilities(part.distribution)):
            return part
        probs = real(given[0]) if name == "Categorical" else [1 - given[0], given[0]]
        table = Discrete(np.arange(len(probs)), probs)
        return _Redrawn(table, part) if same_points else table

    if not isinstance(law, Product | Mixture):
        return as_table(law)
    parts = lambda law: law.parts if isinstance(law, Product) else law.components
    new = tuple(with_own_tables(part, same_points) for part in parts(law))
    return eqx.tree_at(parts, law, new, is_leaf=is_foreign)


def choices_in(law: object) -> list[Choice]:
    found: list[Choice] = []

    def visit(law: object, within: tuple[int, int] | None) -> None:
        if isinstance(law, Discrete):
            found.append(Choice(law._probs, within))
        elif isinstance(law, _Redrawn):
            visit(law.table, within)
        elif isinstance(law, Product):
            for part in law.parts:
                visit(part, within)
        elif isinstance(law, Mixture):
            place = len(found)
            found.append(Choice(law._weights, within))
            for entry, component in enumerate(law.components):
                visit(component, (place, entry))

    visit(law, None)
    return found


def weights_of(law: AbstractDistribution) -> Tables:
    return [jnp.asarray(normalised(choice.shares)) for choice in choices_in(law)]


def _with_shares(law: AbstractDistribution, shares: list[Positive]) -> AbstractDistribution:
    where = lambda law: [choice.shares for choice in choices_in(law)]
    return eqx.tree_at(where, law, shares, is_leaf=is_foreign) if shares else law


def with_weights(law: AbstractDistribution, weights: Tables) -> AbstractDistribution:
    return _with_shares(law, list(map(Positive, weights)))


def holding(law: AbstractDistribution, held: Sequence[Bool[Array, " _"]]) -> AbstractDistribution:
    """The same distribution, with no derivative in the shares of some entries."""

    def hold(choice: Choice, is_held: Array) -> Positive:
        return jax.tree.map(lambda leaf: jnp.where(is_held, frozen(leaf), leaf), choice.shares)

    return _with_shares(law, list(map(hold, choices_in(law), held)))


def chances(law: AbstractDistribution, weights: Tables) -> Tables:
    """The probability that each entry is on a path, if the choices had these weights."""
    found: list[Array] = []
    for (_, within), table in zip(choices_in(law), weights, strict=True):
        found.append(table if within is None else table * found[within[0]][within[1]])
    return found


def product_on_path(
    law: AbstractDistribution, tables: Iterator[Array], u: Float[Array, "dim n"]
) -> Float[Array, " n"]:
    """The product of the entries on the path that `move_chunk` takes from each of these numbers."""
    if isinstance(law, Product):
        parts = [product_on_path(part, tables, v) for part, v in law._with_rows(u)]
        return functools.reduce(jnp.multiply, parts)
    if isinstance(law, Discrete):
        return look_up(next(tables), entry_of(frozen(law.probs), u[0])[0])
    if not isinstance(law, Mixture):
        return jnp.ones_like(u[0])
    entry, rest = entry_of(frozen(law.weights), u[0])
    own, u = look_up(next(tables), entry), jnp.concatenate([rest[None], u[1:]])
    further = [product_on_path(c, tables, u[: uniform_dim(c)]) for c in law.components]
    return own * jax.lax.select_n(entry, *further)


def product_given_point(
    law: AbstractDistribution, tables: Iterator[Array], x: Float[Array, "*point"]
) -> Float[Array, ""]:
    """The mean of that product over the paths that may have led to `x`."""
    if isinstance(law, Product):
        parts = law._each(lambda part, x: product_given_point(part, tables, x), x, uniform=False)
        return functools.reduce(jnp.multiply, parts)
    if isinstance(law, Discrete):
        masses = law._masses_at(x)
        return divide((masses * next(tables)).sum(), masses.sum())
    if not isinstance(law, Mixture):
        return real(1.0)
    own = next(tables) * law._responsibilities(x)
    return (own * jnp.stack([product_given_point(c, tables, x) for c in law.components])).sum()
