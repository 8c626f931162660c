"""Throughput, small calls and memory, in float32, beside other ways to do the same."""

import argparse
import ctypes
import math
import pathlib
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

import jaxmc
from experiments.common import header, machine, race, row, seconds

KEY, D, N, RATE = jax.random.key(0), 20, 2**22, 5.263
CUBE = jaxmc.Box(0, 1, dim=D)


def gaussian(x):
    return jnp.exp(-(x * x).sum())


def inside(x):
    return x @ x < 1


@jax.jit
def one_shot(key):
    w = jax.vmap(gaussian)(jax.random.uniform(key, (N, D)))
    return w.mean(), w.std() / math.sqrt(N)


@jax.jit
def one_shot_ball(key):
    mass = -math.expm1(-RATE)
    x = -jnp.log1p(-mass * jax.random.uniform(key, (N, D))) / RATE
    w = jax.vmap(inside)(x) * jnp.exp(RATE * x.sum(axis=1) + D * math.log(mass / RATE))
    return w.mean(), w.std() / math.sqrt(N)


def in_chunks(draw, n=N, chunk=2**13):
    total = square = 0.0
    for _ in range(n // chunk):
        x = draw(chunk)
        w = np.exp(-np.einsum("ij,ij->i", x, x))
        total, square = total + float(w.sum()), square + float(w @ w)
    return total / n, math.sqrt((square / n - (total / n) ** 2) / n)


def qmcpy_lattice(d, n, chunk):
    """None if QMCPy is not installed. Its lattice has 2^20 points, so it goes round again."""
    try:
        import qmcpy
    except ImportError:
        return None
    lattice, starts = qmcpy.Lattice(d, seed=0, order="GRAY"), iter(range(0, n, chunk))
    draw = lambda m: lattice(n_min=(start := next(starts) % 2**20), n_max=start + m, warn=False)
    return in_chunks(draw, n, chunk)


def dimensions(sizes=(2, 3, 6, 20, 150)):
    samplers = {"NumPy": jaxmc.IID(), "SciPy": jaxmc.Sobol(), "QMCPy": jaxmc.Lattice()}
    columns = "Plain (on NumPy)", "Sobol (on SciPy)", "Lattice (on QMCPy)"
    header("Million points/s (speed-up)", *columns, "Plain's time inside `jit`, over outside")
    for d in sizes:
        n, chunk = (2**23, 2**13) if d < 10 else (2**22, 2**13) if d < 100 else (2**19, 2**10)
        cube, rng = jaxmc.Box(0, 1, dim=d), np.random.default_rng(0)
        calls = {
            sampler: partial(jaxmc.integrate, gaussian, cube, key=KEY, n=n, sampler=sampler)
            for sampler in samplers.values()
        }
        inside_jit = jax.jit(lambda key, run=calls[samplers["NumPy"]]: run(key=key))
        calls["jit"] = partial(inside_jit, KEY)
        calls["NumPy"] = partial(
            in_chunks, lambda m, d=d, rng=rng: rng.random((m, d), np.float32), n, chunk
        )
        calls["SciPy"] = lambda d=d, n=n, chunk=chunk: in_chunks(
            qmc.Sobol(d, seed=0).random, n, chunk
        )
        if qmcpy_lattice(d, chunk, chunk):
            calls["QMCPy"] = partial(qmcpy_lattice, d, n, chunk)
        with warnings.catch_warnings(action="ignore"):  # in 150 dimensions the tail is heavy
            warm = {name: times[1] for name, times in race(calls).items()}
        cell = lambda ours, theirs, n=n: f"{n / ours / 1e6:.3g} ({theirs / ours:.1f}×)"
        cells = (cell(warm[s], warm.get(peer, math.nan)) for peer, s in samplers.items())
        row(f"d = {d}", *cells, f"{warm['jit'] / warm[samplers['NumPy']]:.2f}")


def c_loop(bits):
    """The same generator in C, with vectors so wide, or None where there is no compiler."""
    source, library = pathlib.Path(__file__).with_name("loop.c"), tempfile.mkdtemp() + "/loop.so"
    flags = f"-Ofast -march=native -mprefer-vector-width={bits} -fopenmp -fPIC"
    try:
        subprocess.run(["gcc", *flags.split(), "-c", source, "-o", library + ".o"], check=True)
        subprocess.run(
            ["gcc", "-shared", "-fopenmp", library + ".o", "-o", library, "-lm"], check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return None
    mean = ctypes.CDLL(library).mean
    mean.restype = ctypes.c_double
    return lambda: mean(N, ctypes.byref(ctypes.c_double()))


def peers():
    """vegas and torchquad, if the `bench` extra is installed."""
    try:
        import torchquad
        import vegas
    except ImportError:
        return {}
    batch = vegas.lbatchintegrand(lambda x: np.exp(-np.einsum("ij,ij->i", x, x)))
    on_jax = dict(dim=D, N=N, integration_domain=[[0, 1]] * D, backend="jax", seed=0)
    return {
        "vegas (float64)": lambda: vegas.Integrator([[0, 1]] * D)(batch, nitn=1, neval=N).mean,
        "torchquad on JAX": lambda: torchquad.MonteCarlo().integrate(
            jax.jit(jax.vmap(gaussian)), **on_jax
        ),
    }


def against_others():
    proposal = jaxmc.TruncatedExponential(RATE, CUBE)
    races = {
        "exp(-x·x)": {
            "jaxmc": lambda: jaxmc.integrate(gaussian, CUBE, key=KEY, n=N),
            "one-shot JAX": lambda: one_shot(KEY),
            "jaxmc inside jit": partial(
                jax.jit(lambda key: jaxmc.integrate(gaussian, CUBE, key=key, n=N)), KEY
            ),
            **{f"C, {bits}-bit vectors": loop for bits in (256, 512) if (loop := c_loop(bits))},
            **peers(),
        },
        "the ball, exponential proposal": {
            "jaxmc": lambda: jaxmc.integrate(inside, CUBE, key=KEY, n=N, proposal=proposal),
            "one-shot JAX": lambda: one_shot_ball(KEY),
        },
    }
    header(f"d = {D}", "Method", "Million points/s", "jaxmc's speed-up")
    for problem, calls in races.items():
        times = race(calls, rounds=9)
        for name, (_, warm) in times.items():
            row(problem, name, f"{N / warm / 1e6:.1f}", f"{warm / times['jaxmc'][1]:.2f}")


def overheads():
    square, keys = jaxmc.Box(0, 1, dim=2), jax.random.split(KEY, 8192)
    small = lambda key, domain: jaxmc.integrate(gaussian, domain, key=key, n=1024)
    warm = np.median([seconds(lambda: small(KEY, square)) for _ in range(500)])
    batch = jax.jit(jax.vmap(lambda key: small(key, CUBE)))
    whole = jax.jit(lambda key: jaxmc.integrate(gaussian, CUBE, key=key, n=2**23))
    times = race({"batch": lambda: batch(keys), "whole": lambda: whole(KEY)}, rounds=3)
    header("Overhead", "Measured")
    row("A warm call at n = 1,024, d = 2", f"{warm * 1e3:.2f} ms")
    row(
        "vmap over 8,192 integrals of n = 1,024, against one of 2^23",
        f"{times['whole'][1] / times['batch'][1]:.2f} of its speed",
    )
    row("A histogram of 1,000 bins, against one of 10", f"{cost_of_bins():.2f} of its time")
    row("The diagnostics' share of the time", f"{diagnostics_share():.0%}")


def cost_of_bins():
    run = partial(jaxmc.histogram, jnp.mean, gaussian, jaxmc.Box(0, 1, dim=3), key=KEY, n=N)
    times = race({bins: partial(run, bins=np.linspace(0, 1, bins + 1)) for bins in (10, 1000)})
    return times[1000][1] / times[10][1]


def diagnostics_share():
    """Under `jit`, XLA removes whatever an unused status would have needed."""
    run = lambda key: jaxmc.integrate(gaussian, CUBE, key=key, n=N)
    bare, full = jax.jit(lambda key: run(key).value), jax.jit(run)
    times = race({"bare": lambda: bare(KEY), "full": lambda: full(KEY)}, rounds=15)
    return 1 - times["bare"][1] / times["full"][1]


MEMORY = """
import resource, sys, jax, jaxmc
f, cube = lambda x, rate: jax.numpy.exp(-rate * (x * x).sum()), jaxmc.Box(0, 1, dim=6)
run = lambda rate=1.0, **options: jaxmc.integrate(
    f, cube, key=jax.random.key(0), n=int(sys.argv[1]), args=(rate,), **options).value
calls = {"plain": run, "with a tolerance": lambda: run(rtol=1e-9),
         "under grad": lambda: jax.grad(run)(1.0)}
calls[sys.argv[2]]().block_until_ready()
on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
try:  # on Linux, `getrusage` would report the parent's peak
    on_host = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
except OSError:
    on_host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(on_device or on_host)
"""


def memory(exponents):
    header("Peak memory of a new process (MiB)", *(f"n = 10^{e}" for e in exponents))
    for way in ("plain", "with a tolerance", "under grad"):
        commands = ([sys.executable, "-Wignore", "-c", MEMORY, str(10**e), way] for e in exponents)
        row(way, *(round(int(subprocess.check_output(command)) / 2**20) for command in commands))


def paths():
    """Every main path, per coordinate, so that linear scaling in d shows as a flat row."""
    header("ns per coordinate (first call, s)", "d = 2", "d = 20", "d = 200")
    columns = []
    for d in (2, 20, 200):
        cube, n = jaxmc.Box(0, 1, dim=d), 2 ** round(math.log2(2**25 / d))
        start, vegas = jaxmc.TruncatedExponential(0.1, cube), jaxmc.Vegas(cube)
        f = lambda x: jnp.exp(-(x * x).mean())
        run = lambda f=f, cube=cube, n=n, **options: (
            lambda: jaxmc.integrate(f, cube, key=KEY, n=n, **options)
        )
        calls = {
            "plain": run(),
            "importance": run(proposal=start),
            "Sobol": run(sampler=jaxmc.Sobol()),
            "Vegas": run(proposal=vegas),
            "tune": lambda f=f, cube=cube, n=n, start=start: jaxmc.tune(
                f, cube, start, key=KEY, steps=n // 2**13, n=2**13
            ),
            "auto_integrate": lambda f=f, cube=cube, n=n: jaxmc.auto_integrate(
                f, cube, key=KEY, n=n
            ),
        }
        columns.append(
            {
                name: f"{warm / n / d * 1e9:.1f} ({first:.0f})"
                for name, (first, warm) in race(calls, 2).items()
            }
        )
    for name in columns[0]:
        row(name, *(column[name] for column in columns))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", action="store_true", help="time every path in d = 2, 20 and 200")
    print(machine())
    if parser.parse_args().paths:
        paths()
    else:
        dimensions()
        against_others()
        overheads()
        memory((7, 9))
