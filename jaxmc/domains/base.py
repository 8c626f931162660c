"""What a domain is: a region with its measure, and a map onto it from the unit cube."""

import abc

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, PyTree

from .._core.arrays import on_host, xp
from .._core.normal import normal_cdf, normal_quantile
from .._core.numerics import Scaled, frozen, open_unit, real, times_power_of_two


class AbstractDomain(eqx.Module):
    """A region, with an invertible map onto it from the unit cube. Methods take one point.

    The map's Jacobian is `scale()` times `exp(log_distortion(x))`. The defaults below suit a
    bounded region with no parameters, whose map is uniform.
    """

    # Equinox makes a pytree of each bound method, which would double the cost of a small integral.
    __getattribute__ = object.__getattribute__

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of a point."""

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        """The shape of the uniform numbers that make one point."""
        return self.shape

    @abc.abstractmethod
    def map(self, u: Float[Array, "*uniform"]) -> Float[Array, "*point"]: ...

    @abc.abstractmethod
    def unmap(self, x: Float[Array, "*point"]) -> Float[Array, "*uniform"]: ...

    @abc.abstractmethod
    def contains(self, x: Float[Array, "*point"]) -> Bool[Array, ""]: ...

    @abc.abstractmethod
    def scale(self) -> Scaled:
        """The constant part of the Jacobian: the measure, if that is finite and not zero."""

    def map_normal(self, z: Float[Array, "*uniform"]) -> Float[Array, "*point"]:
        """`map` from standard normal numbers, which can resolve both tails."""
        return self.map(open_unit(normal_cdf(z)))

    def unmap_normal(self, x: Float[Array, "*point"]) -> Float[Array, "*uniform"]:
        return normal_quantile(self.unmap(x))

    def well_inside(self, x: Float[Array, "*point"]) -> Float[Array, "*point"]:
        """A point of the domain, moved so that it is inside for code with more precision too."""
        return x

    def log_distortion(self, x: Float[Array, "*point"]) -> Float[Array, ""] | None:
        """The part of the log Jacobian that depends on the point. None if nothing does."""
        return None

    def grain(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The spacing of floats here, and how far rounding moved the bounds, in widths."""
        return real(0), real(0)

    def carry(self, x: Float[Array, "*point"]) -> Float[Array, "*point"]:
        """`x` itself, but moving with the bounds when they are differentiated."""
        return x

    def stretch(self) -> Float[Array, ""]:
        """The Jacobian of `carry`, times the orientation: 1, -1, or 0 for an empty domain."""
        return real(1.0)

    def stretch_at(self, x: Float[Array, "*point"]) -> Float[Array, ""] | None:
        """The part of `stretch` that depends on the point. None if nothing does."""
        return None

    @property
    @on_host
    def volume(self) -> Float[Array, ""]:
        """The length, area or volume."""
        return times_power_of_two(*self.scale()) * xp.abs(frozen(self).stretch())

    @property
    @on_host
    def log_volume(self) -> Float[Array, ""]:
        """The logarithm of `volume`, which stays in range in many dimensions."""
        return self.scale().log() + xp.log(xp.abs(frozen(self).stretch()))


def freeze_domains(tree: PyTree) -> PyTree:
    """The tree with no gradient through any domain in it."""

    def is_domain(node: object) -> bool:
        return isinstance(node, AbstractDomain)

    return jax.tree.map(lambda n: frozen(n) if is_domain(n) else n, tree, is_leaf=is_domain)
