"""Rare events under a standard normal, each where a limit-state function is negative."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from .base import PI, norm2, quad


class LimitState(NamedTuple):
    g: Callable  # of an array module and points. It returns one number, or a last axis of them
    dim: int
    exact: float


def rotation(dim):
    return np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]


def shell(axes):
    """Between two paraboloids 0.02 apart. A 1-D rule over the squared distance off their axis."""

    def g(xp, u):
        u = u @ axes
        return xp.abs(u[..., 4] - norm2(u[..., :4]) - 3.51) - 0.01

    within = lambda s: special.ndtr(-3.5 - s) - special.ndtr(-3.52 - s)
    return LimitState(g, 5, quad(lambda s: stats.chi2.pdf(s, 4) * within(s), 0, 30))


def island(dim, centre, radius):
    """The probability of a ball about a point of the diagonal."""
    return stats.ncx2.cdf(radius**2, dim, dim * centre**2)


def bands(centres, half):
    exact = np.prod(special.ndtr(centres + half) - special.ndtr(centres - half))
    return LimitState(
        lambda xp, u: xp.abs(u - centres.reshape((1,) * (u.ndim - 1) + (-1,))) - half,
        len(centres),
        exact,
    )


def four_branch(xp, u):
    along, across = u.sum(-1) / 2**0.5, (u[..., 0] - u[..., 1]) / 2**0.5
    return xp.minimum(3 + across**2 / 5 - xp.abs(along), 3.5 - xp.abs(across))


LIMIT_STATES = {
    "thin_shell5": shell(np.eye(5)),
    "tilted_shell5": shell(rotation(5)),
    "far_island6": LimitState(lambda xp, u: norm2(u - 2) - 0.09, 6, island(6, 2, 0.3)),
    "two_islands4": LimitState(
        lambda xp, u: xp.minimum(norm2(u - 2) - 0.04, 3 * (norm2(u + 2) - 0.04)),
        4,
        2 * island(4, 2, 0.2),
    ),
    "eight_islands3": LimitState(
        lambda xp, u: norm2(xp.abs(u) - 2.5) - 0.04, 3, 8 * island(3, 2.5, 0.2)
    ),
    "eight_bands8": bands(np.linspace(-1.5, 2, 8), 0.01),
    "forty_ways20": LimitState(
        lambda xp, u: 5.5 - xp.abs(u).max(-1), 20, -np.expm1(20 * np.log1p(-2 * special.ndtr(-5.5)))
    ),
    # These are in rare_events.py too, as indicators.
    "four_branch2": LimitState(four_branch, 2, 0.00222279506619444),
    "rp107_10": LimitState(lambda xp, u: 5 * 10**0.5 - u.sum(-1), 10, special.ndtr(-5)),
    "rp111_2": LimitState(
        lambda xp, u: 12.5 - xp.abs(u.prod(-1)), 2, 2 / PI * quad(special.k0, 12.5, 60)
    ),
    "half_space50": LimitState(lambda xp, u: 5 - u.sum(-1) / 50**0.5, 50, special.ndtr(-5)),
    "outside_ball8": LimitState(lambda xp, u: 40 - norm2(u), 8, stats.chi2.sf(40, 8)),
}
