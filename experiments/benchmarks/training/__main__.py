"""What a training step costs with jaxmc, over the same step written by hand."""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm

import jaxmc
from experiments.common import header, machine, race, row

from .programs import KEY, PROGRAMS


def build(step, args):
    """The compiled step, and the CPU seconds that tracing and compiling took."""
    jax.clear_caches()
    start = time.process_time()
    return jax.jit(step).lower(*args).compile(), time.process_time() - start


def time_ratio(hand, ours, args, rounds=15):
    """The median ratio of CPU time, in rounds of a tenth of a second that take turns."""

    def timed(step, calls):
        start = time.process_time()
        for _ in range(calls):
            jax.block_until_ready(step(*args))
        return (time.process_time() - start) / calls

    calls = max(int(0.1 / min(timed(step, 2) for step in (hand, ours, hand))), 1)
    return np.median([timed(ours, calls) / timed(hand, calls) for _ in range(rounds)])


def gradient_variance(step, args, keys=40):
    runs = [ravel_pytree(step(key, *args[1:])[1])[0] for key in jax.random.split(KEY, keys)]
    return np.var(np.asarray(runs, float), axis=0).sum()


def steps(names):
    header("Over the hand-written", "Compile", "Step", "Memory", "Variance, with `Sobol(1)`")
    jax.jit(lambda key: jax.random.normal(key, (3,)).sum())(KEY)  # start the compiler
    table = []
    for name in names:
        *pair, args = PROGRAMS[name]()
        built = [[build(step, args) for step in pair] for _ in range(3)]
        (hand, _), (ours, _) = built[0]
        memory = [step.memory_analysis().temp_size_in_bytes for step in (hand, ours)]
        compiling = np.median([second[1] / first[1] for first, second in built])
        table.append([compiling, time_ratio(hand, ours, args), memory[1] / memory[0]])
        net = jax.jit(PROGRAMS[name](jaxmc.Sobol(1))[1])
        variance = gradient_variance(net, args) / gradient_variance(hand, args)
        row(name, *(f"{ratio:.2f}" for ratio in table[-1]), f"{variance:.1g}")
    row("Geometric mean", *(f"{ratio:.2f}" for ratio in np.exp(np.log(table).mean(axis=0))), "")


def costly(rows=100_000, n=4096):
    y, q = jnp.asarray(np.random.default_rng(0).normal(size=rows), float), jaxmc.Normal(0, 1)
    f, points = lambda m: norm.logpdf(y, m).sum(), q.sample(KEY, n)
    mapped = jax.jit(lambda points: jax.lax.map(f, points).mean())
    calls = {"map": lambda: mapped(points), "ours": lambda: jaxmc.expectation(f, q, key=KEY, n=n)}
    times = race(calls)
    print(f"\nA likelihood of {rows:,} rows: {times['ours'][1] / times['map'][1]:.1f} × lax.map")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of {', '.join(PROGRAMS)}")
    print(machine())
    steps(parser.parse_args().names or PROGRAMS)
    costly()
