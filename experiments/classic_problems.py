"""Classic test integrals of the literature, with values good to 12 digits.

The sources are recalled and unchecked: each value is exact for the formula as written.
"""

import math

import numpy as np
from scipy import special, stats

from .fresh_problems import power_of_plane, quad
from .problems import Problem
from .published import PI, log_normal, norm2, side


def cuba():
    """Numbers 4, 6, 7, 9 and 11 of Cuba's demo."""
    cosine = lambda xp, x: x[..., 0] ** 2 / (xp.cos(x.sum(-1) + 1) + 5)
    nodes, weights = special.roots_sh_legendre(20)
    grid = np.stack(np.meshgrid(nodes, nodes, nodes, indexing="ij"), -1)
    plane = np.array([1.0, -1, -1])
    root = lambda xp, x: xp.sqrt(xp.abs((plane * x).sum(-1)))
    kink = 7 / 8 + PI * 2 / 15 * 8**-2.5
    return [
        Problem("cuba4_kink3", lambda xp, x: xp.abs(norm2(x) - 1 / 8), 3, kink),
        Problem("cuba6_pole3", lambda xp, x: 1 / (1 - x.prod(-1)), 3, float(special.zeta(3))),
        Problem("cuba7_cusp3", root, 3, power_of_plane(plane, 0.0, 0.5)),
        Problem("cuba9_smooth3", cosine, 3, float(cosine(np, grid) @ weights @ weights @ weights)),
        Problem("cuba11_cut3", lambda xp, x: 1.0 * (norm2(x) < 1), 3, PI / 6),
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


def diagonal_cusps(d=8, rate=50.0):
    """Lepage's three exponential peaks (2021). Each is a mixture of Gaussians."""
    centres = (0.23, 0.39, 0.74)
    density = lambda t: rate / (2 * math.sqrt(PI)) * t**-1.5 * math.exp(-(rate**2) / (4 * t))
    inside = lambda t: t * density(t) * sum(side(c, t) ** d for c in centres)
    f = lambda xp, x: sum(xp.exp(-rate * xp.sqrt(norm2(x - c))) for c in centres)
    return Problem(f"diagonal_cusps{d}", f, d, quad(lambda s: inside(math.exp(s)), 0, 25))


def particle_physics():
    """i-flow's annulus and polynomial, and a Breit-Wigner resonance in a product of fractions."""
    annulus = lambda xp, x: 1.0 * (xp.abs(xp.sqrt(norm2(x - 0.5)) - 0.325) < 0.125)
    line = lambda s: 1 / ((s - 0.3) ** 2 + 0.02**2)
    resonance = lambda xp, x: line(x[..., 0] * x[..., 1]) * (1 + (2 * x[..., 2] - 1) ** 2)
    peak = quad(lambda s: -math.log(s) * line(s), 0, 0.3) + quad(
        lambda s: -math.log(s) * line(s), 0.3, 1
    )
    return [
        Problem("annulus2", annulus, 2, PI * (0.45**2 - 0.2**2)),
        Problem("polynomial54", lambda xp, x: (x - x * x).sum(-1), 54, 9.0),
        Problem("resonance3", resonance, 3, 4 / 3 * peak),
    ]


def evidences():
    """Gaussian shells (Feroz and others), and log-gamma modes (Beaujean and Caldwell)."""

    def shells(d):
        centre = 3.5 * np.eye(d)[0]
        shell = lambda xp, x: xp.exp(log_normal(xp.sqrt(norm2(x)), 2.0, 0.1))
        moment = quad(lambda r: r ** (d - 1) * stats.norm.pdf(r, 2, 0.1), 1, 3)
        exact = 4 * PI ** (d / 2) / math.gamma(d / 2) * moment
        f = lambda xp, x: shell(xp, x - centre) + shell(xp, x + centre)
        return Problem(f"shells{d}", f, d, exact, -7.0, 7.0)

    def log_gamma(xp, x):
        skewed = lambda y: xp.exp(y - xp.exp(y))
        normal = lambda y: xp.exp(log_normal(y, 0.0, 1.0))
        both = lambda density, y: (density(y - 10) + density(y + 10)) / 2
        rest = skewed(x[..., 2:6] - 10).prod(-1) * normal(x[..., 6:] - 10).prod(-1)
        return both(skewed, x[..., 0]) * both(normal, x[..., 1]) * rest

    modes = Problem("log_gamma10", log_gamma, 10, 1 - math.exp(-20) / 2, -30.0, 30.0)
    return [shells(2), shells(10), modes]


def reliability():
    """Numbers 111 and 54 of TNO's black-box challenge: four hyperbolas, and a sum of lifetimes."""
    hyperbolas = lambda xp, z: 1.0 * (xp.abs(z.prod(-1)) > 12.5)
    lifetimes = lambda xp, u: 1.0 * (-xp.log(u).sum(-1) < 8.951)
    return [
        Problem("rp111_2", hyperbolas, 2, 2 / PI * quad(special.k0, 12.5, 60), gaussian=True),
        Problem("rp54_20", lifetimes, 20, float(special.gammainc(20, 8.951))),
    ]


def options(d=12, vol=0.3, strike=1.1):
    """A call on the best of independent assets, and a walk that stays above its start."""
    best = lambda xp, z: xp.maximum(xp.exp(vol * z.max(-1)) - strike, 0)
    above = lambda z: vol * math.exp(vol * z) * -math.expm1(5 * special.log_ndtr(z))
    survives = lambda xp, z: 1.0 * (xp.cumsum(z, -1).min(-1) > 0)
    return [
        Problem("best_of5", best, 5, quad(above, math.log(strike) / vol, 12), gaussian=True),
        Problem(f"barrier{d}", survives, d, math.comb(2 * d, d) / 4**d, gaussian=True),
    ]


def ising():
    """The Ising-class integral D_4 of Bailey, Borwein and Crandall."""

    def f(xp, x):
        products = (x[..., i:j].prod(-1) for i in range(3) for j in range(i + 1, 4))
        spins = math.prod(((1 - p) / (1 + p)) ** 2 for p in products)
        ends = (1 + xp.cumprod(x, -1).sum(-1)) * (1 + xp.cumprod(x[..., ::-1], -1).sum(-1))
        return 2 * spins / ends

    return Problem("ising_d3", f, 3, float(4 * PI**2 / 9 - 1 / 6 - 7 * special.zeta(3) / 2))


def tsuda(d=8, c=0.171):
    """A product of corner peaks (Tsuda, 1973)."""
    f = lambda xp, x: (c * (c + 1) / (c + x) ** 2).prod(-1)
    return Problem(f"tsuda{d}", f, d, 1.0)


CLASSIC = [
    *cuba(),
    *quasi_monte_carlo(),
    *box_integrals(),
    diagonal_cusps(),
    *particle_physics(),
    *evidences(),
    *reliability(),
    *options(),
    ising(),
    tsuda(),
]
