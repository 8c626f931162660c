"""`auto_integrate` beside vegas and SciPy, with the same defaults for every problem."""

import argparse
import math
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import jaxmc

from .common import header, machine, row
from .more_problems import MORE
from .problems import SUITE
from .published import PUBLISHED

N = 2**20


def on_cube(problem):
    """The problem as the peers take it: a batch function on the unit cube."""
    if problem.gaussian:
        return lambda u: problem.f(np, special.ndtri(u))
    if math.isinf(problem.upper):
        return lambda u: (
            problem.f(np, np.tan(math.pi * (u - 0.5)))
            / np.prod(np.sin(math.pi * u) ** 2 / math.pi, axis=-1)
        )
    width = problem.upper - problem.lower
    return lambda u: problem.f(np, problem.lower + width * u) * width**problem.dim


def run_scipy(problem, seed):
    f, points = on_cube(problem), stats.qmc.Sobol(problem.dim, seed=seed)
    bounds = np.zeros(problem.dim), np.ones(problem.dim)
    return integrate.qmc_quad(
        lambda u: f(u.T), *bounds, n_estimates=8, n_points=N // 8, qrng=points
    ).integral


def run_vegas(problem, seed):
    """Ten warm-up iterations on 30% of the budget, and ten that are kept."""
    import vegas

    f = vegas.lbatchintegrand(on_cube(problem))
    integrator = vegas.Integrator(
        [[0, 1]] * problem.dim, ran_array_generator=np.random.default_rng(seed).random
    )
    try:
        integrator(f, nitn=10, neval=0.03 * N)
        return integrator(f, nitn=10, neval=0.07 * N).mean
    except (ValueError, ZeroDivisionError):
        return 0.0


def timed(run, seeds):
    results, times = [], []
    for seed in range(seeds):
        start = time.perf_counter()
        results.append(run(seed))
        times.append(time.perf_counter() - start)
    return results, times[0], np.median(times[1:])


def compare(problem, seeds, with_peers):
    over = jaxmc.Box(problem.lower, problem.upper, dim=problem.dim)
    if problem.gaussian:
        over = jaxmc.Normal(np.zeros(problem.dim), 1)
    f = lambda x: problem.f(jnp, x)
    runs, first, warm = timed(
        lambda s: jaxmc.auto_integrate(f, over, key=jax.random.key(s), n=N), seeds
    )
    rmse = lambda values: math.sqrt(np.mean((np.array(values, float) / problem.exact - 1) ** 2))
    error, ok = rmse([run.value for run in runs]), [run for run in runs if run.ok]
    wrong = sum(
        not float(low) <= problem.exact <= float(high)
        for low, high in (run.interval(0.999) for run in ok)
    )
    cells = [f"{error:.1e}", len(ok), wrong, f"{first:.0f}", f"{warm:.2f}"]
    gain = pace = math.nan
    if with_peers:
        by_scipy, _, _ = timed(lambda seed: run_scipy(problem, seed), seeds)
        by_vegas, _, vegas_time = timed(lambda seed: run_vegas(problem, seed), seeds)
        gain, pace = min(rmse(by_scipy), rmse(by_vegas)) / error, vegas_time / warm
        cells += [
            f"{rmse(by_scipy):.1e}",
            f"{rmse(by_vegas):.1e}",
            f"{vegas_time:.2f}",
            f"{gain:.3g}",
        ]
    row(problem.name, *cells)
    return len(ok), wrong, gain, pace


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true", help="jaxmc alone, in float32")
    parser.add_argument("--alone", action="store_true", help="jaxmc alone, in float64")
    parser.add_argument("--more", action="store_true", help="the problems of more_problems.py")
    parser.add_argument("--seeds", type=int, default=16)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    warnings.simplefilter("ignore")
    with_peers = not (options.float32 or options.alone)
    problems = MORE if options.more else SUITE if with_peers else SUITE + PUBLISHED

    print(f"{machine()}. Relative RMSE over {options.seeds} seeds of {N:,} evaluations.")
    theirs = ["SciPy", "vegas", "vegas (s)", "Gain"] * with_peers
    header("Problem", "jaxmc", "ok", "ok but wrong", "First (s)", "Warm (s)", *theirs)
    ok, wrong, gains, paces = np.transpose(
        [compare(p, options.seeds, with_peers) for p in problems]
    )
    runs = len(problems) * options.seeds
    print(
        f"\nok: {ok.sum() / runs:.1%}. ok and outside the 99.9% interval: {wrong.sum() / runs:.1%}."
    )
    if with_peers:
        print(f"Gain on the best peer: geomean {stats.gmean(gains):.1f}, least {gains.min():.2f}.")
        print(f"Warm speed over vegas's: geometric mean {stats.gmean(paces):.2f}.")


if __name__ == "__main__":
    main()
