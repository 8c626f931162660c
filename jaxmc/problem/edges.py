"""Whether points that move with a proposal's parameters could cross a jump of their weight."""

import math

import numpy as np

from .._core.checks import known
from ..distributions import (
    AbstractDistribution,
    AbstractReweighted,
    CosinePower,
    Mixture,
    Product,
    Unnormalized,
)
from ..domains import AbstractDomain, Box, Hemisphere, Sphere


def stays_inside(proposal: AbstractDistribution, over: object) -> bool:
    """Whether it is known, at trace time, that all of the proposal lies within `over`."""
    if (inner := _edges(proposal, traced_as_endless=True)) is None:
        return False
    if isinstance(over, Unnormalized):
        return True
    if isinstance(proposal, CosinePower) and isinstance(over, Hemisphere | Sphere):
        return True
    outer = _edges(over, traced_as_endless=False)
    return outer is not None and bool(((outer[0] <= inner[0]) & (inner[1] <= outer[1])).all())


def is_whole_space(domain: AbstractDomain) -> bool:
    edges = _edges(domain, traced_as_endless=False)
    return edges is not None and bool(np.isinf(edges).all() and (edges[0] < edges[1]).all())


def _edges(thing: object, traced_as_endless: bool) -> np.ndarray | None:
    """The low and the high corner of a box in which a density does not jump, if one is known."""
    if isinstance(thing, AbstractReweighted):
        return _edges(thing.base, traced_as_endless)
    if isinstance(thing, Product | Mixture):
        is_product = isinstance(thing, Product)
        parts = thing.parts if is_product else thing.components  # type: ignore[union-attr]
        each = [_edges(part, traced_as_endless and is_product) for part in parts]
        found = [edges for edges in each if edges is not None]
        if len(found) < len(each):
            return None
        if is_product:
            return np.concatenate(found, axis=1)
        return found[0] if all(np.array_equal(found[0], other) for other in found) else None
    assert isinstance(thing, AbstractDistribution | AbstractDomain)
    domain = thing if isinstance(thing, AbstractDomain) else thing.support
    if isinstance(domain, Box) and (bounds := known([domain.lower, domain.upper])) is not None:
        return np.sort(bounds.reshape(2, -1), axis=0)
    if domain is not None and not traced_as_endless:
        return None
    low = thing._lower_end if isinstance(thing, AbstractDistribution) else -np.inf
    return np.repeat([[low], [np.inf]], math.prod(thing.shape), axis=1)
