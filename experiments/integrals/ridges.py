"""Curved ridges, shells and funnels."""

import math

import numpy as np
from scipy import stats

from .base import INF, LOG_ROOT_2PI, PI, Problem, log_normal, norm2, quad, side


def ridge():
    t, w = np.polynomial.legendre.leggauss(16)
    centre, w = 0.5 + t / 10, w / 2 * (100 / PI) ** 2
    f = lambda xp, x: (w * xp.exp(-100 * norm2(x[..., None, :] - centre[:, None]))).sum(-1)
    return Problem("vegas_ridge4", f, 4, float(w @ side(centre, 100.0) ** 4))


def circles(xp, x):
    one = lambda p: p[..., 1] ** 3 * xp.exp(-250 * xp.abs(norm2(p - np.array([0.4, 0.6])) - 0.0625))
    return one(x) + one(1 - x)


def funnel(xp, x):
    """v is standard normal; the rest have variance exp(v) and correlation 0.95."""
    v, y, k = x[..., 0], x[..., 1:], x.shape[-1] - 1
    mean, large = y.mean(-1), 0.05 + 0.95 * k
    form = norm2(y - mean[..., None]) / 0.05 + k * mean**2 / large
    log_det = k * v + (k - 1) * math.log(0.05) + math.log(large)
    return xp.exp(-(v * v + form * xp.exp(-v) + log_det) / 2 - (k + 1) * LOG_ROOT_2PI)


def rosenbrock(xp, x):
    head, tail = x[..., :-1], x[..., 1:]
    return xp.exp(-100 * norm2(tail - head**2) - norm2(1 - head)) / 10.0 ** x.shape[-1]


def schools(xp, z):
    effect = 10 * z[..., :1] + xp.exp(5 + z[..., 1:2]) * z[..., 2:]
    seen, sd = (
        np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
        np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
    )
    return xp.exp(log_normal(effect, seen, sd).sum(-1))


def banana(xp, x):
    a, b = x[..., 0], x[..., 1] - x[..., 0] ** 2
    return xp.exp(-(a**2) / 2 - b**2 / 0.08) / (2 * math.pi * 0.2)


def rosenbrock_chain(d):
    """Each axis is integrated out in turn, on Gauss-Legendre panels."""
    t, w = np.polynomial.legendre.leggauss(8)
    x, w = (np.arange(-5, 5, 0.05)[:, None] + (t + 1) / 40).ravel(), np.tile(w / 40, 200)
    link, rest = np.exp(-100 * (x - x[:, None] ** 2) ** 2 - (1 - x[:, None]) ** 2), w / 10
    for _ in range(d - 1):
        rest = w / 10 * (link @ rest)
    return Problem(f"rosenbrock{d}", rosenbrock, d, float(rest.sum()), -5.0, 5.0)


def twin_shells():
    """Two thin spherical shells, 15 widths from the walls. A normal's fourth moment in radius."""
    centre = np.array([0, 0, 3.5, 0, 0])
    shell = lambda xp, x: xp.exp(log_normal(xp.sqrt(norm2(x)), 2.0, 0.1))
    exact = 2 * (8 * PI**2 / 3) * (2**4 + 6 * 2**2 * 0.1**2 + 3 * 0.1**4)
    f = lambda xp, x: shell(xp, x - centre) + shell(xp, x + centre)
    return Problem("shells5", f, 5, exact, -7.0, 7.0)


def late_funnel():
    """The fifth coordinate sets the others' scales. A 1-D rule over it takes in the walls."""
    mean, rate = np.array([1.0, -2, 0.5, 0, 3, -1]), np.array([0.5, 0.5, 0.3, 0.7, 0.5, -0.4])

    def f(xp, x):
        v, y = x[..., 4], x[..., np.array([0, 1, 2, 3, 5, 6])]
        log_sd = rate * v[..., None]
        rest = -norm2((y - mean) * xp.exp(-log_sd)) / 2 - log_sd.sum(-1) - 6 * LOG_ROOT_2PI
        return xp.exp(log_normal(v, -0.5, 1.5) + rest)

    def marginal(v):
        each = stats.norm.cdf([[-12], [12]], mean, np.exp(rate * v))
        return stats.norm.pdf(v, -0.5, 1.5) * (each[1] - each[0]).prod()

    return Problem("late_funnel7", f, 7, quad(marginal, -12, 12), -12.0, 12.0)


def bent_ridge():
    """A chain of conditional normal densities, out of order, so the integral is 1."""

    def f(xp, x):
        a, b, c, d, e, g = (x[..., k] for k in (3, 0, 5, 1, 4, 2))
        return xp.exp(
            log_normal(a, 0.5, 0.8)
            + log_normal(b, a * a - 1, 0.2)
            + log_normal(c, xp.sin(2 * a), 0.15)
            + log_normal(d, 0.5 * b - c, 0.4)
            + log_normal(e, -0.5, 1.0)
            + log_normal(g, 0.6 * a * e, 0.25)
        )

    return Problem("bent_ridge6", f, 6, 1.0, -math.inf, math.inf)


def breit_wigner():
    """A resonance in a product of fractions."""
    line = lambda s: 1 / ((s - 0.3) ** 2 + 0.02**2)
    resonance = lambda xp, x: line(x[..., 0] * x[..., 1]) * (1 + (2 * x[..., 2] - 1) ** 2)
    peak = quad(lambda s: -math.log(s) * line(s), 0, 0.3) + quad(
        lambda s: -math.log(s) * line(s), 0.3, 1
    )
    return Problem("resonance3", resonance, 3, 4 / 3 * peak)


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


PROBLEMS = [
    # vegas examples/ridge.py, with 16 Gauss nodes for its 1000 equally spaced centres. Products of
    # erf.
    ridge(),
    # i-flow (arXiv:2001.05486), entangled circles, published as 0.0136848. A 2-D polar rule.
    Problem("iflow_circles2", circles, 2, 0.013684776724937968),
    # The funnel of nautilus's paper. A 2-D rule over v and the common factor.
    Problem("funnel10", funnel, 10, 0.999683293650256, -10.0, 10.0),
    # Rosenbrock, from the same paper, d = 2: log Z = -5.804. A transfer matrix.
    Problem("rosenbrock2", rosenbrock, 2, 0.00301506960210406, -5.0, 5.0),
    # Rubin's eight schools, non-centred, with Inference Gym's priors (recalled). A 1-D rule over
    # the scale.
    Problem("schools10", schools, 10, 2.0351012595898717e-16, gaussian=True),
    rosenbrock_chain(5),
    rosenbrock_chain(10),
    Problem("banana2", banana, 2, 1.0, lower=-INF, upper=INF),
    twin_shells(),
    late_funnel(),
    bent_ridge(),
    breit_wigner(),
    *evidences(),
]
