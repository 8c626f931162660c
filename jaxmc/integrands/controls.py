"""Control variates: functions with known integrals, which are evaluated beside the integrand."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import to_device, to_host, xp
from .._core.checks import as_real
from .._core.numerics import frozen, real
from ..distributions import AbstractDistribution
from .arguments import needs_more
from .function import UserFunction, require_function


class Control(eqx.Module):
    """A control variate: a function with a known integral, whose error cancels the integrand's.

    A fitted coefficient is applied only to points that it was not fitted on, so it adds no bias.

    Args:
        g: Takes one point, and `args` too if it has the parameters for them. It returns a real
            scalar, or an array to stand for several controls.
        integral: The exact integral of `g`, or its mean in an `expectation`.
        coefficient: The multiple of `g` to subtract: one for all components of the integrand, or
            one for each. `None` fits it by least squares.
    """

    g: Callable
    integral: Float[Array, "..."]
    coefficient: Float[Array, "..."] | None

    def __init__(self, g: Callable, integral: ArrayLike, coefficient: ArrayLike | None = None):
        require_function("g", g)
        self.g, self.integral = g, to_device(as_real("integral", integral))
        given = None if coefficient is None else as_real("coefficient", coefficient)
        self.coefficient = to_device(given)


class Controls(NamedTuple):
    """An integrand's controls, as columns beside its own.

    Attributes:
        integrals: The known integral of each column.
        given: The coefficients that the user gave, and zero for the rest.
        unknown: For each function, whether its coefficients are to be fitted.
    """

    functions: tuple[UserFunction, ...]
    integrals: Float[Array, " columns"]
    given: Float[Array, "outputs columns"]
    unknown: tuple[bool, ...]

    @staticmethod
    def of(
        controls: Sequence[Control], args: tuple, source: AbstractDistribution, outputs: int
    ) -> "Controls":
        functions = tuple(
            UserFunction.of("g", c.g, args * needs_more(c.g), source) for c in controls
        )
        integrals, given = [real([])], [real(np.zeros((outputs, 0)))]
        for control, g in zip(controls, functions, strict=True):
            # A control's term has a mean of zero, so it is left out of every derivative.
            integral, coefficient = frozen(to_host((control.integral, control.coefficient)))
            if any(g.output.packing.complex) or integral.size not in (1, g.size):
                raise ValueError(
                    f"A control's `g` must be real, and match its `integral`, but they hold "
                    f"{g.size} and {integral.size} real numbers."
                )
            integrals.append(xp.broadcast_to(integral.ravel(), (g.size,)))
            given.append(_coefficients(coefficient, outputs, g.size))
        unknown = tuple(control.coefficient is None for control in controls)
        return Controls(functions, xp.concatenate(integrals), xp.concatenate(given, 1), unknown)

    @staticmethod
    def none(outputs: int) -> "Controls":
        return Controls((), real([]), real(np.zeros((outputs, 0))), ())

    @property
    def size(self) -> int:
        return len(self.integrals)

    @property
    def fitted(self) -> np.ndarray:
        """The columns whose coefficients are to be fitted."""
        columns = [
            u for g, u in zip(self.functions, self.unknown, strict=True) for _ in range(g.size)
        ]
        return np.flatnonzero(columns).astype(np.int32)


def _coefficients(given: Array | None, outputs: int, size: int) -> Float[Array, "outputs size"]:
    if given is None:
        return real(np.zeros((outputs, size)))
    if given.size not in (1, max(outputs, size)) or (min(outputs, size) > 1 and outputs != size):
        raise ValueError(
            f"A `coefficient` of shape {given.shape} cannot pair a control of {size} components "
            f"with an integrand of {outputs}."
        )
    flat = xp.broadcast_to(given.ravel(), (max(outputs, size),))
    return xp.diag(flat) if outputs == size else flat.reshape(outputs, size)
