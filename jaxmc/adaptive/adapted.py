import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import cond, switch, take, xp
from .._normal import normal_cdf, normal_quantile
from .._numerics import frozen, open_unit
from ..distributions import AbstractReweighted
from ..distributions.spline import Spline
from .methods import AbstractMethod


class Adapted(AbstractReweighted):
    """The proposal that `adapt` returns. Its method is a value, so that `jit` can choose it."""

    methods: tuple[AbstractMethod, ...]
    chosen: Int[Array, ""]

    def _use(self, use: Callable[[AbstractMethod], Any]) -> Any:
        return switch(self.chosen, [functools.partial(use, method) for method in self.methods])

    def _is(self, holds: Callable[[AbstractMethod], bool]) -> Any:
        flags = np.array([holds(method) for method in self.methods])
        return flags[0] if flags.all() == flags.any() else take(flags, self.chosen)

    @property
    def in_probit(self) -> Any:
        return self._is(lambda method: method.in_probit)

    def with_spline(self, use: Callable[[Spline], Any], otherwise: Any) -> Any:
        """`use` the chosen method's spline, if it has one. It is compiled once for all methods."""
        splines = [method.spline for method in self.methods if method.spline is not None]
        chosen = lambda: use(self._use(lambda method: method.spline or splines[0]))
        return cond(self._is(lambda method: method.spline is not None), chosen, lambda: otherwise)

    def _draw(self, u: Float[Array, "dim n"], from_probit: Callable, from_cube: Callable) -> tuple:
        v, log_ratio = self.with_spline(lambda spline: spline.draw(u), (u, xp.zeros_like(u[0])))
        points, more = self._use(lambda method: method.place(v))
        return cond(
            self.in_probit, lambda: from_probit(points), lambda: from_cube(points)
        ), log_ratio + more

    def draw_relative(self, u: Float[Array, "dim n"]) -> tuple[Array, Float[Array, " n"]]:
        to_base = frozen(self.base).map_chunk
        return self._draw(u, functools.partial(to_base, normal=True), to_base)

    def draw_in_probit(self, u: Float[Array, "dim n"]) -> tuple[Array, Float[Array, " n"]]:
        return self._draw(u, lambda z: z, normal_quantile)

    def log_ratio_in_probit(self, z: Float[Array, "dim n"]) -> Float[Array, " n"]:
        scores, log_ratio = self._use(lambda method: method.unplace(z))
        add = lambda spline: log_ratio + spline.inverse(open_unit(normal_cdf(scores)))[1]
        return self.with_spline(add, log_ratio)

    def log_ratio(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        z = frozen(self.base).unmap_point(x, normal=True)
        return self.log_ratio_in_probit(z.reshape(-1, 1))[0]

    def fixed(self) -> AbstractReweighted:
        """With the chosen method alone, so that no other is compiled."""
        alone = Adapted(self.base, (self.methods[int(self.chosen)],), np.int32(0))
        return AbstractReweighted.fixed(alone)
