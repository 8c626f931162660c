"""Kinks and cusps."""

import math

import numpy as np
from scipy import special, stats

from .base import INF, PI, Problem, gaps, genz, held_out, norm2, power_of_plane, quad, side


def cone():
    """exp(-7 r) is a mixture over t of exp(-t r^2), whose integrals are products of erf."""
    centre = np.array([0.31, 0.58, 0.44, 0.73])
    density = lambda t: 7 / (2 * math.sqrt(PI)) * t**-1.5 * math.exp(-49 / (4 * t))
    exact = quad(
        lambda s: math.exp(s) * density(math.exp(s)) * side(centre, math.exp(s)).prod(), -4, 25
    )
    return Problem("cone4", lambda xp, x: xp.exp(-7 * xp.sqrt(norm2(x - centre))), 4, exact)


def crease():
    """A square-root cusp along an oblique plane."""
    slope = np.array([1.0, -0.7, 1.6])
    f = lambda xp, x: xp.sqrt(xp.abs((slope * x).sum(-1) - 0.65))
    return Problem("crease3", f, 3, power_of_plane(slope, 0.65, 0.5))


def cuba():
    """Numbers 4, 6 and 7 of Cuba's demo."""
    plane = np.array([1.0, -1, -1])
    root = lambda xp, x: xp.sqrt(xp.abs((plane * x).sum(-1)))
    kink = 7 / 8 + PI * 2 / 15 * 8**-2.5
    return [
        Problem("cuba4_kink3", lambda xp, x: xp.abs(norm2(x) - 1 / 8), 3, kink),
        Problem("cuba6_pole3", lambda xp, x: 1 / (1 - x.prod(-1)), 3, float(special.zeta(3))),
        Problem("cuba7_cusp3", root, 3, power_of_plane(plane, 0.0, 0.5)),
    ]


def quasi_monte_carlo():
    """Sobol's g, and those of Roos and Arnold, Bratley and others, and Morokoff and Caflisch."""
    damping, signs = np.arange(24) / 2, (-1.0) ** np.arange(1, 13)
    g = lambda xp, x: ((xp.abs(4 * x - 2) + damping) / (1 + damping)).prod(-1)
    bratley = lambda xp, x: (signs * xp.cumprod(x, -1)).sum(-1)
    return [
        Problem("sobol_g24", g, 24, 1.0),
        Problem("roos_arnold8", lambda xp, x: xp.abs(4 * x - 2).prod(-1), 8, 1.0),
        Problem("bratley12", bratley, 12, -(1 - 2.0**-12) / 3),
        Problem("morokoff30", lambda xp, x: (31 / 30 * x ** (1 / 30)).prod(-1), 30, 1.0),
        Problem("least10", lambda xp, x: x.min(-1), 10, 1 / 11),
    ]


def slater_overlap(bond=2.0):
    """The overlap of two hydrogen 1s orbitals (Heitler and London). Spheroidal coordinates."""
    nucleus = np.array([0, 0, bond / 2])
    f = lambda xp, x: xp.exp(-xp.sqrt(norm2(x - nucleus)) - xp.sqrt(norm2(x + nucleus))) / PI
    return Problem("slater_overlap3", f, 3, math.exp(-bond) * (1 + bond + bond**2 / 3), -INF, INF)


def mehta(d=6):
    """Mehta's integral for the Gaussian orthogonal ensemble. A product of gamma functions."""
    exact = math.prod(math.gamma(1 + j / 2) / math.gamma(1.5) for j in range(1, d + 1))
    return Problem(f"mehta{d}", gaps, d, exact, gaussian=True)


def tetrahedron():
    """The mean volume of a random tetrahedron in a cube. Zinani's closed form (2003)."""
    volume = lambda xp, a, b, c: xp.abs((a * xp.cross(b, c)).sum(-1)) / 6
    f = lambda xp, x: volume(xp, *(x[..., k : k + 3] - x[..., :3] for k in (3, 6, 9)))
    return Problem("tetrahedron12", f, 12, 3977 / 216000 - PI**2 / 2160)


def root_ridge(d=24):
    """A ridge function with a one-sided cusp, after Hoyt and Owen (2020). A 1-D rule."""
    f = lambda xp, z: xp.sqrt(xp.maximum(z.sum(-1) / d**0.5 - 1, 0))
    exact = quad(lambda s: 2 * s * s * stats.norm.pdf(1 + s * s), 0, 4)
    return Problem(f"root_ridge{d}", f, d, exact, gaussian=True)


PROBLEMS = [
    genz("kink", 10, 20.4, 5),
    cone(),
    crease(),
    *cuba(),
    *quasi_monte_carlo(),
    held_out(slater_overlap()),
    held_out(mehta()),
    held_out(tetrahedron()),
    held_out(root_ridge()),
]
