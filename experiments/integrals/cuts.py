"""Indicators, and integrands that drop to zero."""

import math

import numpy as np
from scipy import special

from .base import PI, Problem, genz, held_out, norm2


def ball(d):
    """The part of the unit ball inside the unit cube."""
    volume = math.pi ** (d / 2) / math.gamma(d / 2 + 1)
    return Problem(f"ball{d}", lambda xp, x: 1.0 * ((x * x).sum(-1) < 1), d, volume / 2**d)


def ring():
    def f(xp, x):
        r2 = ((x - 0.5) ** 2).sum(-1)
        return 1.0 * ((r2 > 0.2**2) & (r2 < 0.45**2))

    return Problem("ring2", f, 2, 0.1625 * math.pi)


def orthant(xp, z):
    """Correlation 1/2, through its Cholesky factor."""
    d = z.shape[-1]
    return 1.0 * (z @ np.linalg.cholesky((np.eye(d) + 1) / 2).T > 0).all(-1)


def hyperbolic_cut():
    """Each -log x is exponential, at its own rate, so their sum is hypoexponential."""
    rate, cut = np.array([1.5, 3.0, 1.0, 4.0, 2.0]), 0.04
    tail = sum(cut**a * math.prod(b / (b - a) for b in rate if b != a) for a in rate)
    f = lambda xp, x: (rate * x ** (rate - 1)).prod(-1) * (x.prod(-1) > cut)
    return Problem("hyperbolic_cut5", f, 5, float(1 - tail))


def torus():
    """The mass of a torus whose density grows along its axis. Pappus's theorem, and a Bessel I1."""

    def f(xp, x):
        height = x[..., 2] - 0.2
        inside = (xp.sqrt(norm2(x[..., :2] - np.array([0.05, -0.08]))) - 0.6) ** 2 + height**2
        return xp.exp(4 * height) * (inside < 0.25**2)

    return Problem("torus3", f, 3, float(PI**2 * 0.6 * 0.25 * special.i1(1.0)), -1.0, 1.0)


def virial():
    """Three overlapping hard spheres, the third virial cluster. Boltzmann's closed form."""
    near = lambda x: norm2(x) < 1
    f = lambda xp, x: 1.0 * (near(x[..., :3]) & near(x[..., 3:]) & near(x[..., :3] - x[..., 3:]))
    return Problem("virial6", f, 6, 5 * PI**2 / 6, -1.0, 1.0)


def glossy_light(edge=0.97):
    """A Phong lobe under a round light, after Veach and Guibas (1995). A rule about its axis."""
    frame = np.array([[0.48, 0.36, -0.8], [-0.6, 0.8, 0], [0.64, 0.48, 0.6]])  # last: the light
    shade = lambda w: (w * np.array([0.6, 0, 0.8])).sum(-1) ** 30 * w[..., 2] * 2 * PI

    def ray(xp, height, turn):
        r = xp.sqrt(1 - height**2)
        return xp.stack([r * xp.cos(2 * PI * turn), r * xp.sin(2 * PI * turn), height], -1)

    def f(xp, x):
        w = ray(xp, x[..., 0], x[..., 1])
        return shade(w) * ((w * frame[2]).sum(-1) > edge)

    t, w = special.roots_sh_legendre(20)
    rays = ray(np, *np.meshgrid(edge + (1 - edge) * t, np.arange(64) / 64)) @ frame
    return Problem("glossy_light2", f, 2, float((1 - edge) * shade(rays).mean(0) @ w))


PROBLEMS = [
    ball(10),
    ball(20),
    ball(30),
    genz("step", 10, 4.3, 6),
    ring(),
    # The equicorrelated orthant of Genz and Bretz (2009) (recalled): 1 / (d + 1).
    Problem("orthant20", orthant, 20, 1 / 21, gaussian=True),
    Problem("centred_ball20", ball(20).f, 20, ball(20).exact * 2**20, lower=-1),
    Problem("far_corner15", lambda xp, x: 1.0 * ((1 - x).sum(-1) < 1), 15, 1 / math.factorial(15)),
    Problem("step1", lambda xp, x: xp.exp(x[..., 0]) * (x[..., 0] < 0.37), 1, math.expm1(0.37)),
    hyperbolic_cut(),
    torus(),
    # Number 11 of Cuba's demo.
    Problem("cuba11_cut3", lambda xp, x: 1.0 * (norm2(x) < 1), 3, PI / 6),
    # i-flow's annulus.
    Problem(
        "annulus2",
        lambda xp, x: 1.0 * (xp.abs(xp.sqrt(norm2(x - 0.5)) - 0.325) < 0.125),
        2,
        PI * (0.45**2 - 0.2**2),
    ),
    held_out(virial()),
    held_out(glossy_light()),
]
