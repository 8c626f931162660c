"""Prices of options and bonds."""

import math

import numpy as np
from scipy import special

from .base import Problem, held_out, norm2, quad


def asian(d, strike, spot=100.0, rate=0.05, vol=0.2):
    """A one-year call on the geometric mean of d equally spaced prices."""
    t = np.arange(1, d + 1) / d
    mean = math.log(spot) + (rate - vol**2 / 2) * t.mean()
    load = vol * np.arange(d, 0, -1) / d**1.5
    sd = math.sqrt(load @ load)
    z0 = (mean - math.log(strike)) / sd
    exact = math.exp(-rate) * (
        math.exp(mean + sd**2 / 2) * special.ndtr(z0 + sd) - strike * special.ndtr(z0)
    )

    def f(xp, z):
        return math.exp(-rate) * xp.maximum(xp.exp(mean + (load * z).sum(-1)) - strike, 0)

    return Problem(f"asian{d}_k{strike}", f, d, float(exact), gaussian=True)


def prices(xp, z, spot, rate, vol, years):
    step = years / z.shape[-1]
    return spot * xp.exp(xp.cumsum((rate - vol**2 / 2) * step + vol * step**0.5 * z, -1))


def arithmetic_asian(xp, z):
    return math.exp(-0.05) * xp.maximum(prices(xp, z, 50, 0.05, 0.3, 1).mean(-1) - 55, 0)


def lookback(d=32, spot=100.0, rate=0.04, vol=0.25):
    """A one-year put struck at the highest price, the first included. Spitzer's recursion."""
    drift, t = rate - vol**2 / 2, np.arange(1, d + 1) / d
    z = drift * np.sqrt(t) / vol
    gain = special.ndtr(-z) + np.exp(rate * t) * special.ndtr(z + vol * np.sqrt(t))
    highest = [1.0]  # the mean of the highest price over the first, after 0, 1, ... steps
    for k in range(1, d + 1):
        highest.append(gain[:k] @ highest[::-1] / k)

    def f(xp, z):
        path = xp.exp(xp.cumsum(drift / d + vol / d**0.5 * z, -1))
        return spot * math.exp(-rate) * (xp.maximum(path.max(-1), 1) - path[..., -1])

    exact = spot * (math.exp(-rate) * highest[-1] - 1)
    return Problem(f"lookback{d}", f, d, float(exact), gaussian=True)


def options(d=12, vol=0.3, strike=1.1):
    """A call on the best of independent assets, and a walk that stays above its start."""
    best = lambda xp, z: xp.maximum(xp.exp(vol * z.max(-1)) - strike, 0)
    above = lambda z: vol * math.exp(vol * z) * -math.expm1(5 * special.log_ndtr(z))
    survives = lambda xp, z: 1.0 * (xp.cumsum(z, -1).min(-1) > 0)
    return [
        Problem("best_of5", best, 5, quad(above, math.log(strike) / vol, 12), gaussian=True),
        Problem(f"barrier{d}", survives, d, math.comb(2 * d, d) / 4**d, gaussian=True),
    ]


def coupon_bond(d=50, step=0.5, pull=0.32, level=0.07, start=0.12, vol=0.02):
    """A bond under Vasicek rates, after Ninomiya and Tezuka (1996). A sum of lognormal means."""
    k, keep = np.arange(d + 1), math.exp(-pull * step)
    shocks = np.tril(keep ** (k[:, None] - k[1:]), -1) * vol * math.sqrt((1 - keep**2) / (2 * pull))
    load, mean = step * shocks.cumsum(0), step * (level + (start - level) * keep**k).cumsum()
    cash = 4.0 + 100 * (k == d)
    f = lambda xp, z: (cash * xp.exp(-mean - z @ load.T)).sum(-1)
    exact = float(cash @ np.exp(norm2(load) / 2 - mean))
    return Problem(f"coupon_bond{d}", f, d, exact, gaussian=True)


PROBLEMS = [
    asian(16, 100),
    asian(16, 160),
    # Glasserman, Heidelberger and Shahabuddin (1999), an arithmetic Asian call (recalled). Density
    # recursion.
    Problem("asian_arith16", arithmetic_asian, 16, 2.211742650608227, gaussian=True),
    lookback(),
    *options(),
    held_out(coupon_bond()),
]
