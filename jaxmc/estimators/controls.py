"""Control variates, and the regression that fits their coefficients."""

import inspect
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._checks import as_real
from .._numerics import divide, epsilon, matmul
from .integrand import Integrand, require_function


class Control(eqx.Module):
    """A function with a known integral, whose sampling error is used to cancel the integrand's.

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
        self.g, self.integral = g, as_real("integral", integral)
        self.coefficient = None if coefficient is None else as_real("coefficient", coefficient)


class Controls:
    """A problem's controls, as columns beside the integrand's.

    Attributes:
        integrals: The known integral of each column.
        given: The coefficients that the user gave, and zero for the rest.
        fitted: The columns whose coefficients are to be fitted.
    """

    def __init__(self, controls: tuple[Control, ...], args: tuple, shape: tuple, outputs: int):
        self.functions = [Integrand("g", c.g, _args_for(c.g, args), shape) for c in controls]
        integrals, given, fitted = [jnp.zeros(0)], [jnp.zeros((outputs, 0))], []
        for control, function in zip(controls, self.functions, strict=True):
            size = function.packing.size
            if any(function.packing.complex) or control.integral.size not in (1, size):
                raise ValueError(
                    f"A control's `g` must be real, and match its `integral`, but they hold {size} "
                    f"and {control.integral.size} real numbers."
                )
            integrals.append(jnp.broadcast_to(control.integral.ravel(), (size,)))
            given.append(_coefficients(control.coefficient, outputs, size))
            fitted += [control.coefficient is None] * size
        # A control's term has a mean of zero, so it is left out of every derivative.
        self.integrals = lax.stop_gradient(jnp.concatenate(integrals))
        self.given = lax.stop_gradient(jnp.concatenate(given, axis=1))
        self.fitted, self.size = np.flatnonzero(fitted).astype(np.int32), len(fitted)


def _args_for(g: Callable, args: tuple) -> tuple:
    """`args` if `g` cannot be called without them."""
    try:
        inspect.signature(g).bind(None)
    except TypeError:
        return args
    except ValueError:  # built-in functions have no signature
        pass
    return ()


def _coefficients(given: Array | None, outputs: int, size: int) -> Float[Array, "outputs size"]:
    if given is None:
        return jnp.zeros((outputs, size))
    if given.size not in (1, max(outputs, size)) or (min(outputs, size) > 1 and outputs != size):
        raise ValueError(
            f"A `coefficient` of shape {given.shape} cannot pair a control of {size} components "
            f"with an integrand of {outputs}."
        )
    flat = jnp.broadcast_to(given.ravel(), (max(outputs, size),))
    return jnp.diag(flat) if outputs == size else flat.reshape(outputs, size)


def cross_fit(
    among: Float[Array, "replicates k k"], against: Float[Array, "replicates outputs k"]
) -> Float[Array, "replicates outputs k"]:
    """Least-squares coefficients for each replicate, from the products of all the others."""
    others = 1 - jnp.eye(len(among))
    leave_out = lambda a: matmul(others, a.reshape(len(a), -1)).reshape(a.shape)
    among, against = leave_out(among), leave_out(against)
    spread = jnp.sqrt(jnp.diagonal(among, axis1=1, axis2=2))
    # Columns are scaled to about 1, so less spread than this is rounding: a constant control.
    inverse = jnp.where(spread > 1e3 * epsilon(), divide(1.0, spread), 0.0)[:, None, :]
    # The ridge lets controls repeat one another.
    ridge = 16 * epsilon() * jnp.eye(among.shape[1])[None]
    correlation = among * inverse * inverse.swapaxes(1, 2) + ridge
    return (
        jnp.linalg.solve(correlation, (against * inverse).swapaxes(1, 2)).swapaxes(1, 2) * inverse
    )
