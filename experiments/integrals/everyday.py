"""Integrals of the kind that users bring: simulators, prices and likelihoods."""

import math

import numpy as np
from scipy import special

from .base import PI, Problem


def inputs(x, *ranges):
    return [low + (high - low) * x[..., k] for k, (low, high) in enumerate(ranges)]


def ishigami(xp, x):
    a, b, c = inputs(x, *3 * [(-PI, PI)])
    return (xp.sin(a) * (1 + 0.1 * c**4) + 7 * xp.sin(b) ** 2 - 3.5) ** 2


def borehole(xp, x):
    radii, upper = [(0.05, 0.15), (100, 50000)], [(63070, 115600), (990, 1110)]
    lower, rest = [(63.1, 116), (700, 820)], [(1120, 1680), (9855, 12045)]
    rw, r, tu, hu, tl, hl, length, kw = inputs(x, *radii, *upper, *lower, *rest)
    resistance = xp.log(r / rw) * (1 + tu / tl) + 2 * length * tu / (rw * rw * kw)
    return 2 * PI * tu * (hu - hl) / resistance


def circuit(xp, x):
    ranges = (50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)
    rb1, rb2, rf, rc1, rc2, beta = inputs(x, *ranges)
    bias, gain = 12 * rb2 / (rb1 + rb2), beta * (rc2 + 9)
    return ((bias + 0.74) * gain + 11.35 * rf + 0.74 * rf * gain / rc1) / (gain + rf)


def piston(xp, x):
    ranges = (30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (9e4, 11e4), (290, 296)
    mass, area, start, spring, pressure, ambient, filling = inputs(x, *ranges, (340, 360))
    force = pressure * area + 19.62 * mass - spring * start / area
    energy = pressure * start * ambient / filling
    volume = area / (2 * spring) * (xp.sqrt(force**2 + 4 * spring * energy) - force)
    return 2 * PI * xp.sqrt(mass / (spring + area**2 * energy / volume**2))


def friedman(xp, x):
    a, b, c, d, e = (x[..., k] for k in range(5))
    return (10 * xp.sin(PI * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e) ** 2


def spread(xp, z):
    first = 100 * xp.exp(0.03 + 0.2 * z[..., 0])
    second = 96 * xp.exp(0.045 + 0.1 * (0.5 * z[..., 0] + 0.75**0.5 * z[..., 1]))
    return math.exp(-0.1) * xp.maximum(first - second - 4, 0)


BASKET = 0.4 * 5**0.5 * np.linalg.cholesky(0.5 + 0.5 * np.eye(4))


def basket(xp, z):
    return xp.maximum(100 * xp.exp(z @ BASKET.T - 0.4).mean(-1) - 100, 0)


ANNUITY = np.cumsum(1.007 ** -np.arange(360.0))[::-1].copy()


def mortgage(xp, z):
    rate = 0.007 * xp.exp(xp.cumsum(0.02 * z - 0.0002, -1))
    prepaid = 0.04 + 0.0222 * xp.arctan(7 - 1500 * rate)
    carry = (1 - prepaid) / (1 + rate)
    return (xp.cumprod(carry, -1) / carry * (1 - prepaid + prepaid * ANNUITY)).sum(-1) / 1.007


def digital(xp, z):
    path = xp.exp(xp.cumsum(0.095 / 64 + 0.1 / 8 * z, -1))
    return math.exp(-0.1) * (path.mean(-1) > 1)


CASES = np.array([
    2, 3, 4, 0, 3, 1, 1, 8, 2, 0, 2, 2, 0, 2, 0, 5, 0, 0, 1, 3, 0, 0, 1, 8, 1, 3, 0, 12,
    2, 0, 0, 0, 1, 1, 0, 2, 0, 5, 3, 1, 2, 1, 0, 0, 1, 2, 0, 0, 11, 0, 0, 0, 1, 1, 1, 0.0,
])  # fmt: skip
SIZES = np.array([
    14, 12, 9, 5, 22, 18, 21, 22, 16, 16, 20, 10, 10, 9, 6, 18, 25, 24, 4, 17, 17, 18, 20, 16, 10,
    9, 5, 34, 9, 6, 8, 6, 22, 22, 18, 22, 25, 27, 22, 22, 10, 8, 6, 5, 21, 24, 19, 23, 19, 2, 3, 2,
    19, 15, 15, 15.0,
])  # fmt: skip
VISITS = [4, 3, 4, 4, 4, 4, 4, 1, 4, 4, 4, 4, 4, 4, 4]
HERD, PERIOD = np.repeat(np.arange(15), VISITS), np.concatenate([np.arange(k) for k in VISITS])
DESIGN = np.hstack([0.65 * np.eye(15)[HERD], 0.55 * np.eye(4)[PERIOD]])
LOG_CHOOSE = float(np.log(special.comb(SIZES, CASES)).sum())


def cbpp(xp, z):
    eta = z @ DESIGN.T - 2.3
    return xp.exp(LOG_CHOOSE + (CASES * eta - SIZES * xp.log1p(xp.exp(eta))).sum(-1))


PROBLEMS = [
    # Ishigami and Homma (1990), a = 7, b = 0.1: the variance, in closed form (recalled).
    Problem("ishigami3", ishigami, 3, 49 / 8 + 0.1 * PI**4 / 5 + 0.01 * PI**8 / 18 + 0.5),
    # Harper and Gupta (1983), with uniform inputs (recalled). A tensor Gauss rule.
    Problem("borehole8", borehole, 8, 77.65131652052474),
    # Ben-Ari and Steinberg (2007): a circuit's voltage, and a piston's cycle (recalled). The same.
    Problem("circuit6", circuit, 6, 5.434054096164641),
    Problem("piston7", piston, 7, 0.46249623620103736),
    # Friedman (1991): the second moment (recalled). The same.
    Problem("friedman5", friedman, 5, 231.5696040523882),
    # Hurd and Zhou's spread call, K = 4, which is set S1 of Choi (2018) (recalled). A 1-D rule.
    Problem("spread2", spread, 2, 6.653065107468382, gaussian=True),
    # Krekel and others (2004), 28.0074 (recalled). Exact along the common factor, Gauss across it.
    Problem("basket4", basket, 4, 28.007369544500783, gaussian=True),
    # Caflisch, Morokoff and Owen (1997), the nonlinear mortgage-backed security, 130.712
    # (recalled). Backward recursion.
    Problem("mortgage360", mortgage, 360, 130.71237538300073, gaussian=True),
    # Griewank, Kuo, Leovey and Sloan (2018), a digital Asian (recalled), here with 64 dates.
    # Density recursion.
    Problem("digital64", digital, 64, 0.7222427084692923, gaussian=True),
    # lme4's cbpp data (Lesnoff and others, 2004), with crossed effects of herd and period, and
    # parameters chosen here. A 4-D rule of products of 1-D rules.
    Problem("cbpp19", cbpp, 19, 8.401224551649816e-43, gaussian=True),
]
