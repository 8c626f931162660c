"""All that a user asks to be integrated: a function, the cut that bounds it, and its controls."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import xp
from .._core.packing import Packing
from .._core.traces.traced import as_constant
from ..distributions import AbstractDistribution
from .arguments import require_args
from .conditions import Conditions
from .controls import Control, Controls
from .cut import Cut, cut_values, is_inside
from .function import Constant, UserFunction


class Integrand(NamedTuple):
    """It evaluates a chunk of points, and knows nothing of where they came from.

    Attributes:
        limit: The limit-state function of a `cut`. Then `f` counts only where that is negative.
        log: Whether `f` returns logarithms.
        scales: Of the margins of its `conditions`, while a search follows them.
    """

    f: UserFunction
    limit: UserFunction | None
    controls: Controls
    log: bool
    scales: Float[Array, " conditions"] | None = None

    @staticmethod
    def of(
        name: str,
        f: Callable,
        args: Any,
        controls: Sequence[Control],
        log: bool,
        pass_key: bool,
        base: AbstractDistribution,
    ) -> "Integrand":
        """Check and trace a user's arguments. Points will have the form of `base`'s."""
        controls = (controls,) if isinstance(controls, Control) else controls
        if not isinstance(controls, Sequence) or not all(isinstance(c, Control) for c in controls):
            raise TypeError(f"`controls` must be a list of `jaxmc.Control`, but got {controls!r}.")
        args, log, pass_key = require_args(args), bool(log), bool(pass_key)
        if isinstance(f, Cut):
            function, limit = f.parts(args, base, pass_key, log)
        else:
            function, limit = UserFunction.of(name, f, args, base, pass_key), None
        output, is_given = function.output, not isinstance(function.function, Constant)
        if log and is_given and any(output.packing.complex + output.booleans):
            raise TypeError(f"With `log=True`, `{name}` must return real logarithms.")
        return Integrand(function, limit, Controls.of(controls, args, base, function.size), log)

    @property
    def outputs(self) -> int:
        """How many real numbers `f` returns."""
        return self.f.size

    @property
    def packing(self) -> Packing:
        return self.f.output.packing

    @property
    def functions(self) -> list[UserFunction]:
        return [g for g in (self.f, self.limit, *self.controls.functions) if g]

    @property
    def conditions(self) -> Conditions:
        return Conditions(self.limit or self.f, self.limit is not None, self.log)

    def stepped(self) -> "Integrand":
        """The same, but taken to jump, whatever its trace shows."""
        output = dataclasses.replace(self.f.output, steps=True)
        return self._replace(f=self.f._replace(output=output))

    def as_it_is(self, shape: tuple[int, ...]) -> "Integrand":
        """With every value that `f` and its cut close over as a leaf."""
        limit = self.limit and self.limit.as_it_is(shape)
        return self._replace(f=self.f.as_it_is(shape), limit=limit)

    def without_controls(self) -> "Integrand":
        return self._replace(controls=Controls.none(self.outputs))

    def evaluate(
        self, x: Float[Array, "*point n"], words: Array | None = None, differentiable: bool = False
    ) -> tuple[Float[Array, "outputs n"], Any]:
        """The values of `f` with its cut, and the limit-state function's, or with `scales` the
        `Margins`.

        `words` make a key for each point. If `differentiable`, the cut's edge moves with `g`.
        """
        if self.scales is not None:
            values, margins = self.conditions.at(x, words, self.scales)
            return values if self.limit is None else self._cut(values, x, words), margins
        if self.limit is None:
            return self.f(x, words), None
        limit: Callable = self.limit.__call__
        limits: Array = limit(x, words) if differentiable else as_constant(limit, x, words)
        return self._cut(limits, x, words), limits

    def _cut(self, limits: Array, x: Array, words: Array | None) -> Float[Array, "outputs n"]:
        x = only_where(is_inside(limits) if self.f.output.opaque else None, x)
        return cut_values(limits, self.f(x, words), -np.inf if self.log else 0.0)


def only_where(wanted: Bool[Array, " n"] | None, x: Float[Array, "*point n"]) -> Array:
    """Make the other points NaN, which a black box passes over."""
    return x if wanted is None else xp.where(wanted[(None,) * (x.ndim - 1)], x, np.nan)
