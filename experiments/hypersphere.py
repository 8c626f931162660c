"""The volume of the unit ball in 2 to 30 dimensions, by plain and by tuned importance sampling.

The part of the ball in the unit cube is estimated, and multiplied by 2^d.
"""

import itertools
import math
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

import jaxmc

from .common import header, row, save

DIMS, N, FIXED_RATE = range(2, 31), 2**20, 3.0
SLOPE_DIMS = (3, 20, 30)
CUBE = jaxmc.Box(0, 1, dim=DIMS[-1])


def volume(d):
    return math.pi ** (d / 2) / math.gamma(d / 2 + 1)


def inside(x, used):
    return (used * x) @ x < 1


class Exponential(jaxmc.AbstractDistribution):
    """One rate on the axes in use, and uniform on the others, which then change nothing.

    So every dimension runs as a problem in 30, and all share one compiled program.
    """

    shared: jaxmc.TruncatedExponential
    used: jax.Array
    shape = CUBE.shape

    def on_cube(self):
        return jaxmc.TruncatedExponential(jnp.where(self.used, self.shared.rate, 0), CUBE)

    def map(self, u):
        return self.on_cube().map(u)

    def log_density(self, x):
        return self.on_cube().log_density(x)


def axes(d):
    return np.arange(DIMS[-1]) < d


@jax.jit
def measure(key, used, rate):
    proposal = jaxmc.TruncatedExponential(used * rate, CUBE)
    return jaxmc.integrate(inside, CUBE, key=key, n=N, proposal=proposal, args=(used,))


def tuned(key, d, rate=1.0):
    start = Exponential(jaxmc.TruncatedExponential(rate, jaxmc.Box(0, 1)), axes(d))
    return jaxmc.tune(inside, CUBE, start, key=key, steps=40, n=2**12, args=(axes(d),))


@jax.jit
def slope(key, used, rate):
    """The derivative in the radius, at 1. jaxmc reads the edge from the comparison."""
    ball = lambda x, radius: (used * x) @ x < radius**2
    how = dict(key=key, n=N, proposal=jaxmc.TruncatedExponential(used * rate, CUBE))
    return jax.grad(lambda r: jaxmc.integrate(ball, CUBE, args=(r,), **how).value)(1.0)


def cells(estimate, d):
    """The volume with its error, and the evaluations that 1% would take."""
    if estimate.status == jaxmc.Status.no_hits:
        return "saw nothing", "-"
    text = f"{estimate.value * 2.0**d:.4g} ± {estimate.stderr * 2.0**d:.2g}"
    needed = f"{N * (estimate.rel_error / 0.01) ** 2:.1e}"
    return (text, needed) if estimate.ok else (text + " (not ok)", "-")


def draw_dimensions(results):
    figure, ax = plt.subplots(layout="constrained")
    for i, name in enumerate(["plain sampling", f"fixed λ = {FIXED_RATE:g}", "tuned λ"]):
        errors = [float(runs[i].rel_error) for _, runs in results.values()]
        ax.semilogy(DIMS, errors, "o-", markersize=4, label=name)
    blind = min(d for d, (_, runs) in results.items() if runs[0].value == 0)
    ax.axvline(blind, color="C0", linestyle=":", label="plain sampling goes blind")
    ax.set(xlabel="dimension", ylabel="relative standard error", title=f"The unit ball, n = {N:,}")
    ax.legend(loc="lower right")
    save(figure, "hypersphere_dimensions")


def draw_descent(key, d):
    # From a start that sees nothing, the search lands so near the best rate that no path shows.
    descent = tuned(key, d, rate=7.5)
    figure, ax = plt.subplots(layout="constrained")
    rates = np.linspace(2, 10, 17)
    ax.semilogy(rates, [N * measure(key, axes(d), rate).rel_error ** 2 for rate in rates], "k")
    steps = np.arange(len(descent.history))
    ax.plot(descent.path.shared.rate, descent.history, color="0.7", linewidth=0.8)
    path = ax.scatter(descent.path.shared.rate, descent.history, c=steps, s=14, zorder=2)
    ax.axvline(descent.proposal.shared.rate, linestyle=":", label="tuned λ")
    ax.set(xlabel="λ", ylabel="relative variance of one point", title=f"Descent in d = {d}")
    ax.legend()
    figure.colorbar(path, label="step (each dot is that step's own estimate)")
    save(figure, "hypersphere_descent")


def draw_convergence(key, rate, d):
    cube, sizes = jaxmc.Box(0, 1, dim=d), 2 ** np.arange(14, 23)
    proposal, f = jaxmc.TruncatedExponential(rate, cube), lambda x: x @ x < 1
    run = lambda key: jaxmc.integrate(f, cube, key=key, n=sizes[0], proposal=proposal)
    runs = map(run, jax.random.split(key, sizes[-1] // sizes[0]))
    with warnings.catch_warnings(action="ignore"):  # a short run may doubt its own tail
        estimates = [total for total in itertools.accumulate(runs, jaxmc.merge) if total.n in sizes]
    ax = jaxmc.plot.convergence(estimates, exact=volume(d) / 2**d)
    ax.set_title(f"The ball's share of the cube in d = {d}, tuned λ")
    save(ax.figure, "hypersphere_convergence")


def main():
    results = {}
    for d in tqdm(DIMS, desc="Tuning and measuring", unit=" dimensions"):
        tune_key, *keys = jax.random.split(jax.random.key(d), 4)
        descent = tuned(tune_key, d)
        rates = (0.0, FIXED_RATE, float(descent.proposal.shared.rate))
        results[d] = descent, [measure(k, axes(d), r) for k, r in zip(keys, rates, strict=True)]

    print(f"\nThe volume of the unit ball, from {N:,} evaluations each")
    methods = ["plain", "n for 1%", f"λ = {FIXED_RATE:g}", "n for 1%", "tuned", "n for 1%"]
    header("d", "exact", *methods, "tuned λ")
    for d, (descent, runs) in results.items():
        estimates = [cell for run in runs for cell in cells(run, d)]
        row(d, f"{volume(d):.5g}", *estimates, f"{descent.proposal.shared.rate:.2f}")
    print("\nIts slope in the radius, by `jax.grad` through the edge, with the tuned λ")
    header("d", "exact, d V", "estimated")
    for d in SLOPE_DIMS:
        found = slope(jax.random.key(d), axes(d), results[d][0].proposal.shared.rate) * 2.0**d
        row(d, f"{d * volume(d):.4g}", f"{found:.4g}")
    print()
    draw_dimensions(results)
    draw_descent(jax.random.key(0), 20)
    draw_convergence(jax.random.key(1), float(results[20][0].proposal.shared.rate), 20)


if __name__ == "__main__":
    main()
