"""The proposal that the search returns: every fitted method, and which of them was chosen."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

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

    def _use(self, use: Callable[[AbstractMethod], Any]) -> Any:
        """Apply a function to the chosen method, in a branch for each if the choice is traced."""
        return switch(self.chosen, [functools.partial(use, method) for method in self.methods])

    def _map(self, use: Callable[[AbstractMethod], Any]) -> Any:
        """Apply a function to the chosen method less its spline. Alike maps share a branch."""
        if not in_jax(self.chosen) or len(self.methods) == 1:
            return self._use(use)
        bare = [dataclasses.replace(method, spline=None) for method in self.methods]
        kinds = [(type(m).place, *map(np.shape, jax.tree.leaves(m))) for m in bare]
        distinct = list(dict.fromkeys(kinds))

        def branch(kind: tuple) -> Any:
            first = bare[kinds.index(kind)]
            alike = [m if k == kind else first for m, k in zip(bare, kinds, strict=True)]
            leaves = switch(self.chosen, [functools.partial(jax.tree.leaves, m) for m in alike])
            return use(jax.tree.unflatten(jax.tree.structure(first), leaves))

        index = take(np.array([distinct.index(kind) for kind in kinds], np.int32), self.chosen)
        return switch(index, [functools.partial(branch, kind) for kind in distinct])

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
        maps = np.array([NAMES.index(method.periodize) for method in self.methods], np.int32)
        return maps[0] if (maps == maps[0]).all() else take(maps, to_host(self.on_lattice))

    @property
    def has_surrogate(self) -> Bool[Array, ""]:
        return np.False_ if self.surrogate is None else self.surrogate.helps

    def refit(self, points: Array, weights: Array) -> Self:
        """As part of another proposal it stays as it is: only the search can choose anew."""
        return self

    @property
    def in_probit(self) -> Any:
        return trait_of(self, lambda method: method.in_probit)

    @property
    def is_mixture(self) -> Any:
        return trait_of(to_host(self), lambda method: method.is_mixture)

    @property
    def is_on_modes(self) -> Any:
        return trait_of(self, lambda method: method.is_on_modes)

    def with_spline(self, use: Callable[[Spline], Any], otherwise: Any) -> Any:
        """Apply a function to the chosen method's spline, if it has one, in a single branch."""
        splines = [method.spline for method in self.methods if method.spline is not None]
        chosen = lambda: use(self._use(lambda method: method.spline or splines[0]))
        has_one = trait_of(self, lambda method: method.spline is not None)
        return cond(has_one, chosen, lambda: otherwise)

    def warp(self, numbers: Numbers, pathwise: bool = False) -> Numbers:
        """For a pathwise derivative what was adapted is a constant, and only the base moves."""
        adapted, u = frozen(self) if pathwise else self, numbers.in_cube()
        v, by_spline = adapted.with_spline(lambda spline: spline.draw(u), (u, xp.zeros_like(u[0])))
        values, by_map = adapted._map(lambda method: method.place(v))
        log_density = plus(by_spline + by_map, numbers.log_density)
        return Numbers(values, self.in_probit, log_density, numbers.score)

    def continuous_cell(self, u: Float[Array, "dim n"]) -> tuple[Array, Array]:
        return self._use(lambda method: cell_of(method.first_axis_shares(), u))

    def log_ratio_in_probit(self, z: Float[Array, "dim n"]) -> Float[Array, " n"]:
        scores, log_ratio = self._map(lambda method: method.unplace(z))
        add = lambda spline: log_ratio + spline.inverse(open_unit(normal_cdf(scores)))[1]
        return self.with_spline(add, log_ratio)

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


def trait_of(proposal: Adapted, trait: Callable[[AbstractMethod], bool]) -> Any:
    """That of its chosen method. It is known at trace time if all its methods agree."""
    methods, chosen = proposal.methods, proposal.chosen
    if not in_jax(chosen):
        return np.bool_(trait(methods[int(chosen)]))
    table = np.array(list(map(trait, methods)))
    return table[0] if (table == table[0]).all() else take(table, chosen)
