"""Integrands that are infinite, or nearly so, at a point, an edge or a face."""

import itertools
import math

import numpy as np
from scipy import special

from .base import INF, PI, Problem, gaps, held_out, norm2, power_of_plane, quad, side

ZETA3 = float(special.zeta(3))


def random_walk():
    """Watson's integral. Its variance under uniform sampling is infinite."""
    f = lambda xp, x: 1 / (1 - xp.cos(x).prod(-1)) / math.pi**3
    return Problem("walk3", f, 3, math.gamma(0.25) ** 4 / (4 * math.pi**3), upper=math.pi)


def cuba2(xp, x):
    return xp.cos(x[..., 1]) * xp.exp(x[..., 2]) / ((x[..., 0] + x[..., 1]) ** 2 + 0.003)


def form_factor(xp, x):
    rest = xp.cumprod(1 - x, -1)  # stick-breaking onto the simplex, without cancellation
    a, b, c, d, e = [x[..., 0]] + [rest[..., k - 1] * x[..., k] for k in range(1, 5)]
    g = rest[..., 4]
    first = (a + c) * (d + e) + (b + g) * (a + c + d + e)
    second = c * (b * e + a * (b + d + e)) + a * g * (c + d)
    bottom = (first * second) ** 2
    return rest[..., :4].prod(-1) * a * b * c * d / xp.where(bottom > 0, bottom, xp.inf)


def corner():
    """A pole at the corner (0, 1, 0, 1), with infinite variance."""
    slope, pole = np.array([1.0, 2.0, 0.75, 1.5]), np.array([0.0, 1.0, 0.0, 1.0])
    f = lambda xp, x: (slope * xp.abs(x - pole)).sum(-1) ** -2.5
    return Problem("corner_pole4", f, 4, power_of_plane(slope, 0.0, -2.5))


def beukers():
    """1 / (1 - (1 - xy) z), infinite on two edges. Integrating z and expanding gives 2 zeta(3)."""
    f = lambda xp, x: 1 / (1 - x[..., 2] + x.prod(-1))
    return Problem("beukers3", f, 3, float(2 * special.zeta(3)))


def box_integrals():
    """Mean powers of distance in a cube (Bailey, Borwein and Crandall), by Gaussian transforms."""

    def transform(g):
        return quad(lambda s: math.exp(s) * g(math.exp(s)), -30, 30) * 2 / math.sqrt(PI)

    inverse = transform(lambda t: side(0.0, t * t) ** 5)
    robbins = (4 + 17 * 2**0.5 - 6 * 3**0.5 - 7 * PI) / 105
    robbins += math.log(1 + 2**0.5) / 5 + 2 * math.log(2 + 3**0.5) / 5
    distance = lambda xp, x: xp.sqrt(norm2(x[..., :3] - x[..., 3:]))
    return [
        Problem("inverse_radius5", lambda xp, x: norm2(x) ** -0.5, 5, inverse),
        Problem("robbins6", distance, 6, robbins),
    ]


def helium():
    """Coulomb repulsion of helium's two 1s electrons, a textbook integral. Legendre expansion."""
    pair = lambda xp, a, b: xp.exp(-4 * (norm2(a) ** 0.5 + norm2(b) ** 0.5)) / norm2(a - b) ** 0.5
    f = lambda xp, x: pair(xp, x[..., :3], x[..., 3:])
    return Problem("helium6", f, 6, 5 * PI**2 / 256, -INF, INF)


def view_factor():
    """Radiosity between squares at right angles on one edge (Howell's catalogue). Closed form."""
    apart = lambda x: norm2(x[..., :2]) + (x[..., 2] - x[..., 3]) ** 2
    f = lambda xp, x: x[..., 0] * x[..., 1] / (PI * apart(x) ** 2)
    exact = 0.5 + (math.log(0.75) / 4 - 2**0.5 * math.atan(2**-0.5)) / PI
    return Problem("view_factor4", f, 4, exact)


def selberg(d=4, a=0.6, b=0.75):
    """Selberg's integral (1944), infinite on every face. A product of gamma functions."""
    j, g = np.arange(d), special.gamma
    exact = (g(a + j) * g(b + j) * g(j + 2) / g(a + b + d + j - 1)).prod()
    f = lambda xp, x: (x ** (a - 1) * (1 - x) ** (b - 1)).prod(-1) * gaps(xp, x) ** 2
    return Problem(f"selberg{d}", f, d, float(exact))


def wheel():
    """The Feynman period of the three-spoke wheel (Broadhurst and Kreimer). It is 6 zeta(3)."""
    edges = list(itertools.combinations(range(4), 2))
    trees = [t for t in itertools.combinations(edges, 3) if len(set(sum(t, ()))) == 4]
    used = np.array([[e in t for e in edges[:5]] for t in trees])  # the sixth parameter is 1
    f = lambda xp, x: xp.where(used, 1 - x[..., None, :], x[..., None, :]).prod(-1).sum(-1) ** -2
    return Problem("wheel5", f, 5, 6 * ZETA3)


def mahler():
    """The Mahler measure of 1 + x + y + z, with logarithmic singular lines. Smyth's closed form."""
    square = lambda xp, t: (1 + xp.cos(t).sum(-1)) ** 2 + xp.sin(t).sum(-1) ** 2
    f = lambda xp, x: xp.log(square(xp, 2 * PI * x)) / 2
    return Problem("mahler3", f, 3, 7 * ZETA3 / (2 * PI**2))


PROBLEMS = [
    random_walk(),
    # Cuba demo/demo-c.c, no. 2. Two axes in closed form, then a 1-D rule.
    Problem("cuba2_edge3", cuba2, 3, 5.268520088375838),
    # mppmu/qmc examples/README.md, 102_ff2_demo: a two-loop form factor with its published value.
    Problem("form_factor5", form_factor, 5, 0.27621049702196548),
    Problem("singular3", lambda xp, x: (x**-0.7).prod(-1), 3, 0.3**-3),
    corner(),
    beukers(),
    *box_integrals(),
    held_out(helium()),
    held_out(view_factor()),
    held_out(selberg()),
    held_out(wheel()),
    held_out(mahler()),
]
