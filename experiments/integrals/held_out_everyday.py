"""Published integrals of the kind that users bring, held out from development.

They were chosen by a model that had not seen the methods. Values are closed forms or deterministic
quadrature, good to 1e-10 relative. "(recalled)" marks an unchecked citation, whose parameters may
differ from those here; the value is always that of the code as written.
"""

import math

import numpy as np
from scipy import special

from .base import PI, Problem, held_out


def special_for(xp):
    """The special functions that go with xp."""
    if xp is np:
        return special
    from jax.scipy import special as jax_special

    return jax_special


def uniform(u, low, high):
    return low + (high - low) * u


def triangular(xp, u, mode, half_width):
    return mode + half_width * xp.where(u < 0.5, xp.sqrt(2 * u) - 1, 1 - xp.sqrt(2 - 2 * u))


def lognormal(xp, z, mean, sd):
    variance = math.log1p((sd / mean) ** 2)
    return mean * xp.exp(variance**0.5 * z - variance / 2)


def gumbel(xp, z, mean, sd):
    scale = sd * 6**0.5 / PI
    return mean - scale * (np.euler_gamma + xp.log(-special_for(xp).log_ndtr(z)))


def cantilever(xp, z, length=100.0, width=4.0, thickness=2.0):
    """The displacement of a beam's tip under two loads."""
    modulus = 2.9e7 + 1.45e6 * z[..., 0]
    horizontal, vertical = 500 + 100 * z[..., 1], 1000 + 100 * z[..., 2]
    load = xp.sqrt((vertical / thickness**2) ** 2 + (horizontal / width**2) ** 2)
    return 4 * length**3 / (modulus * width * thickness) * load


def spill(xp, x, place=1.5, time=36.0):
    """The squared concentration of a pollutant after two spills in a channel."""
    mass, diffusion = uniform(x[..., 0], 7, 13), uniform(x[..., 1], 0.02, 0.12)
    second_place, second_time = uniform(x[..., 2], 0.01, 3), uniform(x[..., 3], 30.01, 30.295)

    def plume(distance, age):
        return (
            mass
            / xp.sqrt(4 * PI * diffusion * age)
            * xp.exp(-(distance**2) / (4 * diffusion * age))
        )

    return (plume(place, time) + plume(place - second_place, time - second_time)) ** 2


def flood(xp, x):
    """The squared height of a river's yearly peak above its dyke."""
    low, high = (math.exp(-math.exp((1013 - q) / 558)) for q in (500, 3000))
    flow = 1013 - 558 * xp.log(-xp.log(uniform(x[..., 0], low, high)))
    strickler = 30 + 8 * special_for(xp).ndtri(uniform(x[..., 1], special.ndtr(-15 / 8), 1))
    downstream, upstream = triangular(xp, x[..., 2], 50, 1), triangular(xp, x[..., 3], 55, 1)
    dyke, bank = uniform(x[..., 4], 7, 9), triangular(xp, x[..., 5], 55.5, 0.5)
    length, width = triangular(xp, x[..., 6], 5000, 10), triangular(xp, x[..., 7], 300, 5)
    depth = (flow / (width * strickler * xp.sqrt((upstream - downstream) / length))) ** 0.6
    return (downstream + depth - dyke - bank) ** 2


# By virtual work: the deflection per unit load at each upper node, times the bars' stiffness EA.
CHORDS = np.array([36.0, 100, 140, 140, 100, 36])
DIAGONALS = 8**0.5 * np.array([1, 3, 5, 5, 3, 1])


def truss(xp, z):
    """The deflection at the middle of a 23-bar truss."""
    chord = lognormal(xp, z[..., 0], 2.1e11, 2.1e10) * lognormal(xp, z[..., 2], 2e-3, 2e-4)
    diagonal = lognormal(xp, z[..., 1], 2.1e11, 2.1e10) * lognormal(xp, z[..., 3], 1e-3, 1e-4)
    loads = gumbel(xp, z[..., 4:], 5e4, 7.5e3)
    return loads @ CHORDS / chord + loads @ DIAGONALS / diagonal


def log_returns(z, rate, vol, years):
    step = years / z.shape[-1]
    return (rate - vol**2 / 2) * step + vol * step**0.5 * z


def volatility_swap(xp, z):
    """The volatility realised over a year."""
    d = z.shape[-1]
    return xp.sqrt(d / (d - 1) * (log_returns(z, 0.0319, 0.13261, 1) ** 2).sum(-1))


def cliquet(xp, z):
    """Five yearly returns, each held between 0 and 8%, with a floor of 16% on their sum."""
    coupons = xp.clip(xp.exp(log_returns(z, 0.03, 0.25, 5)) - 1, 0, 0.08)
    return math.exp(-0.03 * 5) * xp.maximum(coupons.sum(-1), 0.16)


def hedging_error(xp, z, spot=100.0, strike=100.0, rate=0.05, vol=0.2, years=1 / 12):
    """The squared final profit from selling a call and hedging it at each step."""
    d, ndtr = z.shape[-1], special_for(xp).ndtr
    after = spot * xp.exp(xp.cumsum(log_returns(z, rate, vol, years), -1))
    before = xp.concatenate([xp.full_like(after[..., :1], spot), after[..., :-1]], -1)
    left = years * np.arange(d, 0, -1) / d
    d1 = (xp.log(before / strike) + (rate + vol**2 / 2) * left) / (vol * left**0.5)
    delta, growth = ndtr(d1), np.exp(rate * left)
    premium = spot * delta[..., 0] * growth[0] - strike * ndtr(d1[..., 0] - vol * years**0.5)
    gains = (delta * (after * math.exp(-rate * years / d) - before) * growth).sum(-1)
    return (premium + gains - xp.maximum(after[..., -1] - strike, 0)) ** 2


def down_and_out(xp, z):
    """A call struck at 100 that dies if a daily price is at or below 95."""
    path = 100 * xp.exp(xp.cumsum(log_returns(z, 0.1, 0.3, 0.2), -1))
    return math.exp(-0.1 * 0.2) * xp.maximum(path[..., -1] - 100, 0) * (path.min(-1) > 95)


DAYS = np.array([1.0, 2, 3, 4, 5, 7])
DEMAND = np.array([8.3, 10.3, 19, 16, 15.6, 19.8])


def oxygen_demand(xp, x):
    """The likelihood of a growth curve, with the noise sd integrated out under a 1/sd prior."""
    limit, rate = 60 * x[..., :1], 6 * x[..., 1:]
    return 1 / (PI * ((DEMAND - limit * (1 - xp.exp(-rate * DAYS))) ** 2).sum(-1)) ** 3


FAILURES = np.array([5.0, 1, 5, 14, 3, 19, 1, 1, 4, 22])
EXPOSURE = np.array([94.32, 15.72, 62.88, 125.76, 5.24, 31.44, 1.048, 1.048, 2.096, 10.48])
LOG_FACTORIALS = special.gammaln(FAILURES + 1)


def pumps(xp, z):
    """The likelihood of Poisson counts with lognormal rates."""
    expected = EXPOSURE * xp.exp(-1.18 + 1.29 * z)
    return xp.exp((FAILURES * xp.log(expected) - expected - LOG_FACTORIALS).sum(-1))


def three_jets(xp, x, coupling=0.118, cut=0.04):
    """The fraction of electron-positron annihilations into hadrons that give three jets."""
    quark, antiquark = x[..., 0], x[..., 1]
    resolved = (1 - quark > cut) & (1 - antiquark > cut) & (quark + antiquark - 1 > cut)
    weight = (quark**2 + antiquark**2) / ((1 - quark) * (1 - antiquark))
    return 2 * coupling / (3 * PI) * xp.where(resolved, weight, 0)


def ambient_occlusion(xp, x):
    """Whether a cosine-weighted ray from a patch of floor misses a unit ball resting on it."""
    east, north = uniform(x[..., 0], 0, 2), uniform(x[..., 1], -0.5, 1.5)
    radius, angle = xp.sqrt(x[..., 2]), 2 * PI * x[..., 3]
    along = xp.sqrt(1 - x[..., 2]) - radius * (east * xp.cos(angle) + north * xp.sin(angle))
    return xp.where((along > 0) & (along**2 > east**2 + north**2), 0.0, 1.0)


def bridge_network(xp, x):
    """The shortest path through five links of random length."""
    a, b, c, d, e = (scale * x[..., k] for k, scale in enumerate((1, 2, 3, 1, 2)))
    return xp.minimum(xp.minimum(a + d, a + c + e), xp.minimum(b + c + d, b + e))


def ruin(xp, x, capital=10.0, premium=1.1):
    """Whether an insurer is ruined. Waits and claims alternate, both exponential with mean 1."""
    waits, claims = -xp.log1p(-x[..., ::2]), -xp.log1p(-x[..., 1::2])
    return 1.0 * ((capital + xp.cumsum(premium * waits - claims, -1)).min(-1) < 0)


PROBLEMS = [
    # Wu, Shin, Sues and Cesare (2001), as in Surjanovic and Bingham's library (recalled). A tensor
    # Gauss rule, which leaves out the pole 20 sd away: the value is a principal value.
    held_out(Problem("cantilever3", cantilever, 3, 4.356501676025504, gaussian=True)),
    # Bliznyuk and others (2008), the environmental model (recalled), at a place and time chosen
    # here. A tensor Gauss rule.
    held_out(Problem("spill4", spill, 4, 22.38815185764443)),
    # Iooss and Lemaitre (2015), the flood model (recalled). Sums of products of 1-D and 2-D rules.
    held_out(Problem("flood8", flood, 8, 120.95641444496914)),
    # Lee and Kwak (2006); Blatman and Sudret (2011) (both recalled). Closed form.
    held_out(Problem("truss10", truss, 10, 0.07940062218551538, gaussian=True)),
    # Broadie and Jain (2008), the fair strike under Black-Scholes with weekly prices (recalled).
    # The mean of a noncentral chi variable.
    held_out(Problem("volatility_swap52", volatility_swap, 52, 0.13330050364310042, gaussian=True)),
    # Wilmott (2002), "Cliquet options and volatility models" (recalled). Convolution of piecewise
    # Chebyshev series.
    held_out(Problem("cliquet5", cliquet, 5, 0.17291215080227165, gaussian=True)),
    # Kamal and Derman (1999), 21 hedges in a month (recalled). The steps' errors are uncorrelated,
    # which leaves a 1-D rule for each.
    held_out(Problem("hedging_error21", hedging_error, 21, 0.18297594993343216, gaussian=True)),
    # Broadie, Glasserman and Kou (1997), 4.907 (recalled). Density recursion.
    held_out(Problem("down_and_out50", down_and_out, 50, 4.906789035411791, gaussian=True)),
    # Bates and Watts's (1988) biochemical oxygen demand data, with the priors of DiCiccio, Kass,
    # Raftery and Wasserman (1997) (both recalled). A composite tensor Gauss rule.
    held_out(Problem("oxygen_demand2", oxygen_demand, 2, 1.1423463368008066e-08)),
    # Gaver and O'Muircheartaigh (1987), failures of ten pumps (recalled). A product of 1-D rules.
    held_out(Problem("pumps10", pumps, 10, 1.2149660797245587e-14, gaussian=True)),
    # Ellis, Stirling and Webber (1996), the JADE rate at leading order (recalled), with the cut
    # chosen here. Closed form.
    held_out(Problem("three_jets2", three_jets, 2, 0.2673675269912772)),
    # Quilez, "Sphere ambient occlusion" (recalled), over a patch chosen here. Closed form: the
    # solid angle of the patch from the ball's centre.
    held_out(Problem("ambient_occlusion4", ambient_occlusion, 4, 0.6872835520981334)),
    # Kroese, Taimre and Botev (2011), Handbook of Monte Carlo Methods (recalled). Closed form.
    held_out(Problem("bridge_network5", bridge_network, 5, 1339 / 1440)),
    # The Cramer-Lundberg model with Seal's (1972) parameters (recalled), here stopped at the 50th
    # claim. A recursion on polynomials with rational coefficients.
    held_out(Problem("ruin100", ruin, 100, 0.1662266042840282)),
]
