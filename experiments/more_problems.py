"""Integrals of other shapes, places, dimensions and tails, to keep `auto_integrate` general."""

import math

import numpy as np
from scipy import special, stats

from .problems import Problem, ball, genz, peaks
from .published import rosenbrock


def correlated(d, rho, width):
    """A normalised, equicorrelated Gaussian well inside the cube."""
    cov = width**2 * ((1 - rho) * np.eye(d) + rho)
    precision, centre = np.linalg.inv(cov), np.linspace(0.35, 0.6, d)
    log_norm = np.linalg.slogdet(2 * math.pi * cov)[1] / 2

    def f(xp, x):
        return xp.exp(-(((x - centre) @ precision) * (x - centre)).sum(-1) / 2 - log_norm)

    return Problem(f"correlated{d}", f, d, 1.0)


def half_space(d, depth):
    def f(xp, z):
        return 1.0 * (z.sum(-1) / math.sqrt(d) > depth)

    return Problem(f"half_space{d}", f, d, special.ndtr(-depth), gaussian=True)


def banana(xp, x):
    a, b = x[..., 0], x[..., 1] - x[..., 0] ** 2
    return xp.exp(-(a**2) / 2 - b**2 / 0.08) / (2 * math.pi * 0.2)


def uneven_peaks(xp, x):
    """A broad peak, and a narrow one with a twentieth of its mass."""
    bump = lambda c, w: xp.exp(-((x - c) ** 2).sum(-1) / w**2) / (w * math.sqrt(math.pi)) ** 3
    return bump(0.4, 0.08) + 0.05 * bump(0.8, 0.025)


_RANDOM = np.random.default_rng(0)
INF = math.inf


def rosenbrock_chain(d):
    """Each axis is integrated out in turn, on Gauss-Legendre panels."""
    t, w = np.polynomial.legendre.leggauss(8)
    x, w = (np.arange(-5, 5, 0.05)[:, None] + (t + 1) / 40).ravel(), np.tile(w / 40, 200)
    link, rest = np.exp(-100 * (x - x[:, None] ** 2) ** 2 - (1 - x[:, None]) ** 2), w / 10
    for _ in range(d - 1):
        rest = w / 10 * (link @ rest)
    return Problem(f"rosenbrock{d}", rosenbrock, d, float(rest.sum()), -5.0, 5.0)


def log_equicorrelated(xp, x):
    """The log density of a normal whose correlations are all 1/2."""
    d = x.shape[-1]
    form = (x * x).sum(-1) - x.sum(-1) ** 2 / (d + 1)
    return -form - (d * math.log(math.pi) + math.log(d + 1)) / 2


def waves(xp, x):
    """Periodic on every axis. Shifting each axis by the last shows it to be a product."""
    return xp.exp(xp.cos(2 * math.pi * xp.diff(x)).sum(-1))


MORE = [
    rosenbrock_chain(5),
    rosenbrock_chain(10),
    Problem("orthant100", lambda xp, x: xp.exp(log_equicorrelated(xp, x)), 100, 1 / 101, -INF, 0.0),
    Problem("waves8", waves, 8, float(special.i0(1.0) ** 7)),
    peaks("narrow_peak8", _RANDOM.uniform(0.1, 0.9, (1, 8)), 0.01),
    peaks("five_peaks4", _RANDOM.uniform(0.1, 0.9, (5, 4)), 0.05),
    peaks("twelve_peaks2", _RANDOM.uniform(0.1, 0.9, (12, 2)), 0.01),
    peaks("two_peaks20", [[0.35] * 20, [0.7] * 20], 0.12),
    peaks("peak100", _RANDOM.uniform(0.3, 0.7, (1, 100)), 0.3),
    Problem("uneven_peaks3", uneven_peaks, 3, 1.05),
    correlated(10, 0.9, 0.04),
    correlated(24, 0.6, 0.03),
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
    Problem("centred_ball20", ball(20).f, 20, ball(20).exact * 2**20, lower=-1),
    Problem("far_corner15", lambda xp, x: 1.0 * ((1 - x).sum(-1) < 1), 15, 1 / math.factorial(15)),
    Problem("banana2", banana, 2, 1.0, lower=-INF, upper=INF),
    Problem("lorentz4", lambda xp, x: (1 / (1 + (x - 3) ** 2)).prod(-1), 4, math.pi**4, -INF, INF),
    Problem(
        "far_peak3", lambda xp, x: xp.exp(-((x - 20) ** 2).sum(-1)), 3, math.pi**1.5, -INF, INF
    ),
    Problem("singular3", lambda xp, x: (x**-0.7).prod(-1), 3, 0.3**-3),
    Problem("step1", lambda xp, x: xp.exp(x[..., 0]) * (x[..., 0] < 0.37), 1, math.expm1(0.37)),
    Problem("smooth1", lambda xp, x: 4 / (1 + x[..., 0] ** 2), 1, math.pi),
    Problem("sum100", lambda xp, x: x.sum(-1) ** 2, 100, 2500 + 100 / 12),
    genz("oscillatory", 4, 15.0, 7),
]
