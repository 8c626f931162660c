"""The methods that the search chooses between: each is a family of proposals, and its fit.

To add one, subclass `AbstractMethod`, and list it in `METHODS`.
"""

from collections.abc import Iterable
from typing import Any

from .base import AbstractMethod
from .gaussian import ActiveSubspace, Overdispersed
from .line_sampling import LineSampling
from .mixtures import DesignPointMixture, GaussianMixture
from .on_modes import ModeMixture
from .tempered import TemperedFit
from .triangular import Laplace, TransportMap
from .vegas import Plain, Separable

# They get their pilots in this order, unless they wait. The first is used if nothing is seen.
METHODS: tuple[type[AbstractMethod], ...] = (
    Plain,
    LineSampling,  # named "Lines"
    Laplace,
    ModeMixture,  # named "Modes"
    GaussianMixture,
    DesignPointMixture,  # named "DesignPoints"
    Separable,
    Overdispersed,  # named "Widened"
    ActiveSubspace,  # named "Rotated"
    TransportMap,  # named "Curved"
    TemperedFit,  # named "Tempered", and fitted only if the others are in doubt
)
SURROGATE = "Surrogate"  # no method of its own, but `methods=` may name it too
NAMES = (*(method.name for method in METHODS), SURROGATE)


def as_names(methods: Any, with_surrogate: bool = True) -> tuple[str, ...]:
    """What a user gave as `methods`, checked and in order."""
    usable = NAMES if with_surrogate else NAMES[:-1]
    if methods is None:
        return usable
    is_list = isinstance(methods, Iterable) and not isinstance(methods, str)
    wanted = list(methods) if is_list else [methods]
    if not wanted or not all(isinstance(name, str) and name in NAMES for name in wanted):
        raise ValueError(f"`methods` must list some of {', '.join(NAMES)}, but got {methods!r}.")
    return tuple(name for name in usable if name in wanted)


def named(names: tuple[str, ...]) -> list[type[AbstractMethod]]:
    """The methods to fit to the population. If the names ask for none, that is `Plain`."""
    return [m for m in METHODS if m.name in names and m is not TemperedFit] or [Plain]
