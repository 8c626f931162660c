"""Error against seconds, for `auto_integrate` and the peers, on a cheap and a costly integrand."""

import argparse
import functools
import math
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np

from experiments.common import header, machine, row, save, seconds
from experiments.integrals import PROBLEMS
from experiments.integrals.base import Problem
from experiments.peers import runner
from experiments.rivals import RIVALS, rmse

STEPS, DURATION = 200, 6.0
PEERS = ("SciPy", "vegas", "QMCPy BAKER", "cubature")
ROUNDING = 1e-16  # an error of zero is drawn here


def pendulum(xp, x):
    """A damped pendulum's last squared angle, by Runge and Kutta's method of order four."""
    angle, speed = 0.5 + x[..., 0], x[..., 1] - 0.5
    stiffness, damping, h = 1 + x[..., 2], 0.1 + 0.2 * x[..., 3], DURATION / STEPS
    slope = lambda y: xp.stack([y[1], -stiffness * xp.sin(y[0]) - damping * y[1]])

    def step(_, y):
        a = slope(y)
        b = slope(y + h / 2 * a)
        c = slope(y + h / 2 * b)
        return y + h / 6 * (a + 2 * b + 2 * c + slope(y + h * c))

    y = xp.stack([angle, speed])
    if xp is np:
        return functools.reduce(lambda y, i: step(i, y), range(STEPS), y)[0] ** 2
    return jax.lax.fori_loop(0, STEPS, step, y)[0] ** 2


def by_gauss_legendre(f, dim, order=20):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    grid = lambda values: np.stack(np.meshgrid(*[values] * dim), -1).reshape(-1, dim)
    return math.fsum(f(np, grid((nodes + 1) / 2)) * grid(weights / 2).prod(axis=1))


def point(problem, run, seeds):
    """The error, a call's seconds with nothing compiled, and with everything compiled."""
    jax.clear_caches()
    first = seconds(functools.partial(run, 0))
    error = rmse(problem, [run(seed) for seed in range(seeds)])
    warm = np.median([seconds(functools.partial(run, seed)) for seed in range(min(seeds, 3))])
    return max(error, ROUNDING), first, warm


def with_jaxmc(problem, n):
    run = runner(problem, n)
    return lambda seed: run(seed).value


def curves(problem, powers, seeds):
    runs = {"jaxmc": functools.partial(with_jaxmc, problem)}
    for name in PEERS:
        runs[name] = lambda n, name=name: functools.partial(RIVALS[name][0], problem, n)
    header(problem.name, "n", "Relative RMSE", "First call (s)", "Warm (s)")
    table = {}
    for name, run in runs.items():
        run(2 ** powers[0])(0)  # so that importing is not timed
        table[name] = np.array([point(problem, run(2**power), seeds) for power in powers])
        for power, (error, first, warm) in zip(powers, table[name], strict=True):
            row(name, f"2^{power}", f"{error:.1e}", f"{first:.3f}", f"{warm:.3f}")
    return table


def draw(ax, title, table):
    for name, (errors, first, warm) in ((name, rows.T) for name, rows in table.items()):
        if name == "jaxmc":
            ax.loglog(first, errors, "o--", color="black", mfc="white", label="jaxmc, first call")
            ax.loglog(warm, errors, "o-", color="black", label="jaxmc, warm")
        else:
            ax.loglog(warm, errors, ".-", label=name)
    ax.set(title=title, xlabel="Seconds")
    ax.grid(alpha=0.3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = parser.parse_args().seeds
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore")
    print(machine())
    costly = Problem("pendulum4", pendulum, 4, by_gauss_legendre(pendulum, 4))
    panels = {
        "Cheap: a bridge network, n = $2^{12}$ to $2^{22}$": (PROBLEMS["bridge_network5"], 22),
        "Costly: a pendulum's ODE, n = $2^{12}$ to $2^{18}$": (costly, 18),
    }
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    for ax, (title, (problem, last)) in zip(axes, panels.items(), strict=True):
        draw(ax, title, curves(problem, range(12, last + 1, 2), seeds))
    axes[0].set_ylabel("Relative RMSE")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    save(figure, "error_against_seconds")


if __name__ == "__main__":
    main()
