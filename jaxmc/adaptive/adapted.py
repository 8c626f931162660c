"""The proposal that the search returns: every fitted method, and which of them was chosen."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import cond, in_jax, is_traced, switch, take, to_host, xp
from .._core.normal import normal_cdf
from .._core.numerics import frozen, open_unit, real
from ..distributions import AbstractReweighted
from ..distributions.discrete import cell_of
from ..distributions.reweighted import Numbers, plus
from ..distributions.spline import Spline
from ..engine.surrogate import Surrogate
from ..results.survey import Survey
from ..samplers import Lattice
from ..samplers.lattice import NAMES, lattice_with
from .budget import REPLICATES
from .methods.base import AbstractMethod


class Chosen(NamedTuple):
    """One of several methods. Its place may be traced, and then each of them gets a branch."""

    methods: tuple[AbstractMethod, ...]
    place: Int[Array, ""]

    def use(self, use: Callable[[AbstractMethod], Any]) -> Any:
        return switch(self.place, [functools.partial(use, method) for method in self.methods])

    def trait(self, trait: Callable[[AbstractMethod], Any]) -> Any:
        """It is known at trace time if all the methods agree."""
        if not in_jax(self.place):
            return np.array([trait(self.methods[int(self.place)])])[0]
        table = np.array(list(map(trait, self.methods)))
        return table[0] if (table == table[0]).all() else take(table, self.place)

    @property
    def periodization(self) -> Int[Array, ""]:
        return self.trait(lambda method: np.int32(NAMES.index(method.periodize)))

    def with_spline(self, use: Callable[[Spline], Any], otherwise: Any) -> Any:
        """Apply a function to its spline, if it has one, in a single branch."""
        splines = [method.spline for method in self.methods if method.spline is not None]
        used = lambda: use(self.use(lambda method: method.spline or splines[0]))
        return cond(self.trait(lambda method: method.spline is not None), used, lambda: otherwise)

    def _with_map(self, use: Callable[[AbstractMethod], Any]) -> Any:
        """Apply a function to it less its spline. Alike maps share a branch."""
        if not in_jax(self.place) or len(self.methods) == 1:
            return self.use(use)
        bare = [dataclasses.replace(method, spline=None) for method in self.methods]
        kinds = [(type(m).place, *map(np.shape, jax.tree.leaves(m))) for m in bare]
        distinct = list(dict.fromkeys(kinds))

        def branch(kind: tuple) -> Any:
            first = bare[kinds.index(kind)]
            alike = [m if k == kind else first for m, k in zip(bare, kinds, strict=True)]
            leaves = switch(self.place, [functools.partial(jax.tree.leaves, m) for m in alike])
            return use(jax.tree.unflatten(jax.tree.structure(first), leaves))

        index = take(np.array([distinct.index(kind) for kind in kinds], np.int32), self.place)
        return switch(index, [functools.partial(branch, kind) for kind in distinct])

    def warp(self, u: Float[Array, "dim n"]) -> Numbers:
        v, by_spline = self.with_spline(lambda spline: spline.draw(u), (u, xp.zeros_like(u[0])))
        values, by_map = self._with_map(lambda method: method.place(v))
        return Numbers(values, self.trait(lambda method: method.in_probit), by_spline + by_map)

    def log_ratio_in_probit(self, z: Float[Array, "dim n"]) -> Float[Array, " n"]:
        scores, log_ratio = self._with_map(lambda method: method.unplace(z))
        add = lambda spline: log_ratio + spline.inverse(open_unit(normal_cdf(scores)))[1]
        return self.with_spline(add, log_ratio)


class Adapted(AbstractReweighted):
    """The proposal that `adapt` returns. Its method is a value, so that `jit` can choose it.

    Attributes:
        chosen: The method in use. From `adapt`, it is the one of least variance.
        on_lattice: The one that takes its place on a `Lattice`, where smoothness counts for more.
        surrogate: A control variate for that one.
        survey: What the search saw, by which a run with the method in use is judged.
        lattice_survey: The same, for the method on a `Lattice`.
    """

    methods: tuple[AbstractMethod, ...]
    chosen: Int[Array, ""]
    on_lattice: Int[Array, ""]
    surrogate: Surrogate | None = None
    survey: Survey | None = None
    lattice_survey: Survey | None = None

    def for_lattice(self) -> "Adapted":
        return dataclasses.replace(self, chosen=self.on_lattice, survey=self.lattice_survey)

    def for_edges(self) -> "Adapted":
        return dataclasses.replace(self, methods=tuple(m.for_edges() for m in self.methods))

    @property
    def in_use(self) -> Chosen:
        return Chosen(self.methods, self.chosen)

    def log_narrowing(self) -> Array:
        sizes = [real(method.log_narrowing()) for method in frozen(to_host(self.methods))]
        return take(xp.stack(sizes), to_host(self.chosen))

    @property
    def method(self) -> str:
        return self.methods[int(self.on_lattice)].name

    @property
    def sampler(self) -> Lattice:
        """The points that `on_lattice` was chosen for."""
        return lattice_with(REPLICATES, self.periodization)

    @property
    def periodization(self) -> Int[Array, ""]:
        return Chosen(self.methods, to_host(self.on_lattice)).periodization

    @property
    def has_surrogate(self) -> Bool[Array, ""]:
        return np.False_ if self.surrogate is None else self.surrogate.helps

    def refit(self, points: Array, weights: Array) -> Self:
        """As part of another proposal it stays as it is: only the search can choose anew."""
        return self

    @property
    def in_probit(self) -> Any:
        return self.in_use.trait(lambda method: method.in_probit)

    @property
    def is_mixture(self) -> Any:
        return Chosen(self.methods, to_host(self.chosen)).trait(lambda method: method.is_mixture)

    @property
    def is_on_modes(self) -> Any:
        return self.in_use.trait(lambda method: method.is_on_modes)

    def warp(self, numbers: Numbers, pathwise: bool = False) -> Numbers:
        """For a pathwise derivative what was adapted is a constant, and only the base moves."""
        warped = (frozen(self.in_use) if pathwise else self.in_use).warp(numbers.in_cube())
        log_density = plus(warped.log_density, numbers.log_density)
        return warped._replace(log_density=log_density, score=numbers.score)

    def continuous_cell(self, u: Float[Array, "dim n"]) -> tuple[Array, Array]:
        return self.in_use.use(lambda method: cell_of(method.first_axis_shares(), u))

    def log_ratio_in_probit(self, z: Float[Array, "dim n"]) -> Float[Array, " n"]:
        return self.in_use.log_ratio_in_probit(z)

    def log_ratio(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        z = self.base.unmap_point(x, normal=True)
        return self.log_ratio_in_probit(z.reshape(-1, 1))[0]

    @property
    def is_settled(self) -> bool:
        return len(self.methods) == 1

    def settled(self) -> "Adapted":
        """With the chosen method alone, so that no other is compiled."""
        if is_traced(self.chosen):
            return self
        alone, first = (self.methods[int(self.chosen)],), np.int32(0)
        return Adapted(self.base, alone, first, first, survey=self.survey)

    def tabulated(self) -> AbstractReweighted:
        return AbstractReweighted.tabulated(dataclasses.replace(self.settled(), survey=None))
