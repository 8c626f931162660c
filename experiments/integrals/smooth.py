"""Smooth and oscillating integrands with no sharp peak."""

import math

import numpy as np
from scipy import integrate, special, stats

from .base import PI, Problem, genz, held_out, quad


def keister(d):
    """The mean of cos(|z| / sqrt 2); Keister's integral is this times pi^(d/2)."""
    exact = integrate.quad(
        lambda r: math.cos(r / math.sqrt(2)) * stats.chi.pdf(r, d), 0, 40, limit=200
    )[0]
    return Problem(
        f"keister{d}", lambda xp, z: xp.cos(xp.sqrt((z * z).sum(-1) / 2)), d, exact, gaussian=True
    )


def waves(xp, x):
    """Periodic on every axis. Shifting each axis by the last shows it to be a product."""
    return xp.exp(xp.cos(2 * math.pi * xp.diff(x)).sum(-1))


def chirp():
    """A wave that quickens towards a corner. The integral over x is elementary."""
    f = lambda xp, x: xp.exp(-x[..., 0]) * (1 + xp.cos(30 * x[..., 0] * x[..., 1] + x[..., 1] ** 2))
    wave = lambda y: (np.exp(1j * y * y) * np.expm1(30j * y - 1) / (30j * y - 1)).real
    return Problem("chirp2", f, 2, quad(lambda y: wave(y) - math.expm1(-1), 0, 1))


def ising():
    """The Ising-class integral C_6, which is also 2^6 / 6! times the integral of t K0(t)^6."""

    def f(xp, x):
        return 2 / ((1 + xp.cumprod(x, -1).sum(-1)) * (1 + xp.cumprod(x[..., ::-1], -1).sum(-1)))

    moment = quad(lambda s: math.exp(2 * s) * special.k0(math.exp(s)) ** 6, -40, 4)
    return Problem("ising5", f, 5, 2**6 / math.factorial(6) * moment)


def cuba9():
    """Number 9 of Cuba's demo. A tensor Gauss rule."""
    cosine = lambda xp, x: x[..., 0] ** 2 / (xp.cos(x.sum(-1) + 1) + 5)
    nodes, weights = special.roots_sh_legendre(20)
    grid = np.stack(np.meshgrid(nodes, nodes, nodes, indexing="ij"), -1)
    return Problem(
        "cuba9_smooth3", cosine, 3, float(cosine(np, grid) @ weights @ weights @ weights)
    )


def ising_d():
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


def franke():
    """Franke's surface (1979), common in cubature papers. A tensor Gauss rule."""

    def f(xp, x):
        a, b = 9 * x[..., 0], 9 * x[..., 1]
        bump = lambda p, q, w: xp.exp(-((a - p) ** 2 + (b - q) ** 2) / w)
        slope = xp.exp(-((a + 1) ** 2) / 49 - (b + 1) / 10)
        return 0.75 * (bump(2, 2, 4) + slope) + 0.5 * bump(7, 3, 4) - 0.2 * bump(4, 7, 1)

    t, w = special.roots_sh_legendre(60)
    return Problem("franke2", f, 2, float(w @ f(np, np.stack(np.meshgrid(t, t), -1)) @ w))


def wing_weight():
    """The light aircraft wing of Forrester, Sobester and Keane. Products of 1-D means."""
    low = np.array([150, 220, 6, -PI / 18, 16, 0.5, 0.08, 2.5, 1700, 0.025])
    span = np.array([200, 300, 10, PI / 18, 45, 1, 0.18, 6, 2500, 0.08]) - low
    power, scale = np.array([0.758, 0.0035, 0.6, -0.9, 0.006, 0.04, -0.3, 0.49, 0.49, 0]), 0.036
    factors = lambda xp, v: xp.where(np.arange(10) == 3, xp.cos(v), v) ** power
    weight = lambda xp, v: scale * 100**-0.3 * factors(xp, v).prod(-1) + v[..., 0] * v[..., 9]
    f = lambda xp, x: weight(xp, low + span * x)
    t, w = special.roots_sh_legendre(30)
    means = w @ factors(np, low + span * t[:, None])
    return Problem("wing_weight10", f, 10, float(scale * 100**-0.3 * means.prod() + 175 * 0.0525))


def diffusion(d=32):
    """The inverse of an affine diffusivity (Dick, Kuo, Le Gia, Schwab). A Laplace transform."""
    a = np.arange(1, d + 1) ** -2.0
    exact = quad(lambda t: math.exp(-t * (1 - a.sum() / 2)) * special.exprel(-t * a).prod(), 0, 250)
    return Problem(f"diffusion{d}", lambda xp, x: 1 / (1 + (a * (x - 0.5)).sum(-1)), d, exact)


PROBLEMS = [
    genz("oscillatory", 10, 9.0, 1),
    genz("product", 10, 18.0, 2),
    genz("corner", 10, 1.85, 3),
    keister(25),
    # Cuba demo/demo-c.c, no. 3. The Laplace transform of I0^3 at 3.75.
    Problem(
        "cuba3_smooth3", lambda xp, x: 1 / (3.75 - xp.cos(PI * x).sum(-1)), 3, 0.3078074096213373
    ),
    Problem("waves8", waves, 8, float(special.i0(1.0) ** 7)),
    Problem("smooth1", lambda xp, x: 4 / (1 + x[..., 0] ** 2), 1, math.pi),
    Problem("sum100", lambda xp, x: x.sum(-1) ** 2, 100, 2500 + 100 / 12),
    genz("oscillatory", 4, 15.0, 7),
    chirp(),
    ising(),
    cuba9(),
    # i-flow's polynomial.
    Problem("polynomial54", lambda xp, x: (x - x * x).sum(-1), 54, 9.0),
    ising_d(),
    tsuda(),
    held_out(franke()),
    held_out(wing_weight()),
    held_out(diffusion()),
]
