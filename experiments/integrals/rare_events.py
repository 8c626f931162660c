"""Small probabilities under a standard normal or a uniform distribution."""

import math
from fractions import Fraction

import numpy as np
from scipy import special, stats

from .base import PI, Problem, held_out, norm2, quad


def four_branch(xp, z):
    along, across = z.sum(-1) / 2**0.5, (z[..., 0] - z[..., 1]) / 2**0.5
    return 1.0 * ((xp.abs(along) > 3 + across**2 / 5) | (xp.abs(across) > 3.5))


def half_space(d, depth):
    def f(xp, z):
        return 1.0 * (z.sum(-1) / math.sqrt(d) > depth)

    return Problem(f"half_space{d}", f, d, special.ndtr(-depth), gaussian=True)


def paraboloid():
    """Failure inside an oblique paraboloid. A 1-D rule over the squared distance off its axis."""
    axis = np.array([3.0, -1, 2, 0.5, -2, 1, -0.5, 1.5])
    axis /= np.linalg.norm(axis)

    def f(xp, z):
        along = (axis * z).sum(-1)
        return 1.0 * (along > 3 + 0.12 * (norm2(z) - along**2))

    exact = quad(lambda s: stats.chi2.pdf(s, 7) * special.ndtr(-3 - 0.12 * s), 0, 120)
    return Problem("paraboloid8", f, 8, exact, gaussian=True)


def tie_rod():
    """Strength times area falls below the load. Given the strength, the margin is normal."""

    def f(xp, z):
        return 1.0 * ((1 + 0.16 * z[..., 0]) * (1 + 0.14 * z[..., 1]) < 0.25 + 0.04 * z[..., 2])

    fails = lambda strength: special.ndtr((0.25 - strength) / math.hypot(0.14 * strength, 0.04))
    exact = quad(lambda z: stats.norm.pdf(z) * fails(1 + 0.16 * z), -12, 12)
    return Problem("tie_rod3", f, 3, exact, gaussian=True)


def reliability():
    """Numbers 111 and 54 of TNO's black-box challenge: four hyperbolas, and a sum of lifetimes."""
    hyperbolas = lambda xp, z: 1.0 * (xp.abs(z.prod(-1)) > 12.5)
    lifetimes = lambda xp, u: 1.0 * (-xp.log(u).sum(-1) < 8.951)
    return [
        Problem("rp111_2", hyperbolas, 2, 2 / PI * quad(special.k0, 12.5, 60), gaussian=True),
        Problem("rp54_20", lifetimes, 20, float(special.gammainc(20, 8.951))),
    ]


def daniels(d=10, load=5.5, spread=0.2):
    """Failure of Daniels's bundle of fibres (1945). Bolshev's recursion, in exact fractions."""
    limit, held = (load / np.arange(d, 0, -1) - 1) / spread, [1]
    above = [1 - Fraction(p) for p in special.ndtr(limit)]
    for m in range(1, d + 1):
        held.append(1 - sum(math.comb(m, k) * held[k] * above[k] ** (m - k) for k in range(m)))
    f = lambda xp, z: 1.0 * (xp.sort(z, axis=-1) < limit).all(-1)
    return Problem(f"daniels{d}", f, d, float(held[-1]), gaussian=True)


def credit_loss(n=40):
    """Ten or more defaults in a one-factor copula, after Glasserman and Li (2005). A 1-D rule."""
    level = -special.ndtri(0.02)
    f = lambda xp, z: 1.0 * ((0.6 * z[..., :1] + 0.8 * z[..., 1:] > level).sum(-1) >= 10)
    given = lambda z: special.bdtrc(9, n, special.ndtr((0.6 * z - level) / 0.8))
    exact = quad(lambda z: stats.norm.pdf(z) * given(z), -10, 10)
    return Problem(f"credit_loss{n + 1}", f, n + 1, exact, gaussian=True)


PROBLEMS = [
    # otbenchmark FourBranchSerialSystemReliability.py with its published value, checked by a 1-D
    # rule.
    Problem("four_branch2", four_branch, 2, 0.00222279506619444, gaussian=True),
    # otbenchmark ReliabilityProblem107.py, which gives 2.92e-7. A normal tail.
    Problem(
        "rp107_10",
        lambda xp, z: 1.0 * (z.sum(-1) > 5 * 10**0.5),
        10,
        float(special.ndtr(-5)),
        gaussian=True,
    ),
    half_space(50, 5.0),
    half_space(1, 6.0),
    Problem(
        "two_tails10",
        lambda xp, z: 1.0 * (abs(z[..., 0]) > 4),
        10,
        2 * special.ndtr(-4),
        gaussian=True,
    ),
    Problem(
        "outside_ball8",
        lambda xp, z: 1.0 * ((z * z).sum(-1) > 40),
        8,
        stats.chi2.sf(40, 8),
        gaussian=True,
    ),
    paraboloid(),
    tie_rod(),
    *reliability(),
    held_out(daniels()),
    held_out(credit_loss()),
]
