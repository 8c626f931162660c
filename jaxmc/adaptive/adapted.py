import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import cond, switch, take
from .._numerics import frozen
from ..distributions import AbstractReweighted
from .methods import AbstractMethod


def with_method(methods: tuple[AbstractMethod, ...], index: Array, use: Callable) -> Any:
    """`use(methods[index])`, where the index may be traced."""
    return switch(index, [functools.partial(use, method) for method in methods])


class Adapted(AbstractReweighted):
    """The proposal that `adapt` returns. Its method is a value, so that `jit` can choose it."""

    methods: tuple[AbstractMethod, ...]
    chosen: Int[Array, ""]

    def draw_relative(self, u: Float[Array, "dim n"]) -> tuple[Array, Float[Array, " n"]]:
        points, log_ratio = with_method(self.methods, self.chosen, lambda method: method.draw(u))
        base, spaces = frozen(self.base), [method.in_probit for method in self.methods]
        in_probit = spaces[0] if len(spaces) == 1 else take(np.array(spaces), self.chosen)
        x = cond(in_probit, lambda: base.map_chunk(points, True), lambda: base.map_chunk(points))
        return x, log_ratio

    def log_ratio(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        z = frozen(self.base).unmap_point(x, normal=True).reshape(-1, 1)
        return with_method(self.methods, self.chosen, lambda method: method.log_ratio(z))[0]

    def fixed(self) -> AbstractReweighted:
        """With the chosen method alone, so that no other is compiled."""
        alone = Adapted(self.base, (self.methods[int(self.chosen)],), np.int32(0))
        return AbstractReweighted.fixed(alone)
