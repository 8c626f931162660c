"""The cross section from its three channels: jaxmc against vegas, in error and in CPU seconds.

vegas gets one map for each channel, equal weights, and the same compiled Jacobians.
"""

import argparse
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import vegas

import jaxmc
from experiments.common import header, machine, race, row
from experiments.integrals.base import Problem
from experiments.integrals.cross_section import CROSS_SECTION, PAIRINGS, channel, rate
from experiments.rivals import run_vegas

N, BATCH, ITERATIONS = 2**18, 2048, 5
CUBE, MAPS = jaxmc.Box(0, 1, dim=8), [channel(jnp, *pairing) for pairing in PAIRINGS]


def f(x):
    return rate(jnp, x)


def by_channels(verb, seed):
    start = jaxmc.Mixture([jaxmc.Transformed(CUBE, *pair) for pair in MAPS])
    return verb(f, CUBE, key=jax.random.key(seed), n=N, start=start)


def with_jaxmc(seed):
    estimate = by_channels(jaxmc.auto_integrate, seed)
    return float(estimate.value), float(estimate.stderr), bool(estimate.ok)


@jax.jit
@jax.vmap
def weight(x):
    jacobians = jnp.stack([jax.jacfwd(inverse)(x) for _, inverse in MAPS])
    return jnp.nan_to_num(f(x) / abs(jnp.linalg.det(jacobians)).sum(), posinf=0)


FORWARDS = [jax.jit(jax.vmap(forward)) for forward, _ in MAPS]


def with_vegas(seed):
    """A quarter of the evaluations adapt, as in jaxmc."""
    results, rng = [], np.random.default_rng(seed)
    for forward in FORWARDS:

        @vegas.lbatchintegrand
        def term(u, forward=forward):
            batches = np.resize(u, (-(-len(u) // BATCH), BATCH, 8))
            return np.concatenate([weight(forward(b)) for b in batches], dtype=float)[: len(u)]

        integrator = vegas.Integrator([[0, 1]] * 8, ran_array_generator=rng.random)
        integrator(term, nitn=ITERATIONS, neval=N // 4 // len(MAPS) // ITERATIONS)
        results.append(integrator(term, nitn=1, neval=3 * N // 4 // len(MAPS), adapt=False))
    total = sum(results)
    return total.mean, total.sdev, True


def without_channels(n=2**20):
    """vegas has NumPy's integrand, and the times are by the clock."""
    problem = Problem("cross_section8", lambda xp, x: rate(xp, x.T), 8, CROSS_SECTION)
    by_vegas = lambda: run_vegas(problem, n, seed=0)
    ours = lambda: jaxmc.auto_integrate(f, CUBE, key=jax.random.key(0), n=n)
    with warnings.catch_warnings(action="ignore"):
        (_, warm), (_, theirs) = race({"jaxmc": ours, "vegas": by_vegas}, rounds=3).values()
    print(f"With no channels at n = {n:,}: {warm:.2f} s, {warm / theirs:.1f} times vegas's.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=16)
    seeds = range(parser.parse_args().seeds)
    print(machine())
    header("", "RMS error", "Median error bar", "Not `ok`", "First call (s)", "Median call (s)")
    for name, run in {"jaxmc": with_jaxmc, "vegas": with_vegas}.items():
        runs = []
        for seed in seeds:
            began = time.process_time()
            runs.append((*run(seed), time.process_time() - began))
            print(name, seed, *runs[-1], file=sys.stderr)
        values, bars, oks, seconds = np.array(runs).T
        # A run that met a NaN has no error, and is counted as not `ok`.
        rms = np.sqrt(np.nanmean((values / CROSS_SECTION - 1) ** 2))
        bar = np.nanmedian(bars / values)
        times = (f"{t:.1f}" for t in (seconds[0], np.median(seconds)))
        row(name, f"{rms:.3%}", f"{bar:.3%}", int((oks == 0).sum()), *times)
    for seed in seeds[:4]:
        events = by_channels(jaxmc.weighted_sample, seed).unweighted(jax.random.key(N + seed))
        print(f"Unweighted events: efficiency {events.efficiency:.1%}", flush=True)
    without_channels()


if __name__ == "__main__":
    main()
