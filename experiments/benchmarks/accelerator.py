"""Check answers, error bars and speed on whatever device JAX finds. Exits with 1 on a fault."""

import argparse
import math
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from experiments.common import header, machine, race, row

KEY, CUBE = jax.random.key(0), jaxmc.Box(0, 1, dim=3)
SIDE = math.sqrt(math.pi) / 2 * math.erf(1)
SAMPLERS = (jaxmc.IID(), jaxmc.Sobol(), jaxmc.Lattice())
FALSE_ALARM = 1e-4  # the chance that one check fails on a sound device


def gaussian(x, rate=1.0):
    return jnp.exp(-rate * (x * x).sum())


def cases():
    """Each name's estimator and exact value."""
    on_cube = partial(jaxmc.integrate, gaussian, CUBE, n=2**22)
    others = (jaxmc.Antithetic(), jaxmc.Stratified(), jaxmc.LatinHypercube())
    found = {type(s).__name__: (partial(on_cube, sampler=s), SIDE**3) for s in SAMPLERS + others}
    found["To a tolerance"] = partial(on_cube, rtol=1e-3), SIDE**3

    # TF32 and bfloat16 round these entries to 1, which takes 0.02% from the answer.
    matrix, cube = np.full((16, 16), 1 + 2**-12, np.float32), jaxmc.Box(0, 1, dim=16)
    product = lambda x: (matrix @ x).mean()
    options = dict(n=2**20, sampler=jaxmc.Sobol())
    found["A matrix product"] = partial(jaxmc.integrate, product, cube, **options), 8 + 2**-9

    # Among so many points are the first and last floats of (0, 1), where a quantile may overflow.
    found["A normal's tails"] = (
        partial(jaxmc.expectation, jnp.square, jaxmc.Normal(0, 1), n=2**25),
        1,
    )
    ball = partial(jaxmc.auto_integrate, lambda x: x @ x < 1, jaxmc.Box(-1, 1, dim=20), n=2**20)
    found["The 20-ball, adapted"] = ball, math.pi**10 / math.factorial(10)
    return found


def answers():
    header("Answer", "Exact", "Outside jit", "Inside jit", "")
    for name, (run, exact) in cases().items():
        estimates = run(key=KEY), jax.jit(run)(key=KEY)
        intervals = [estimate.interval(1 - FALSE_ALARM) for estimate in estimates]
        passed = all(e.ok for e in estimates) and all(a <= exact <= b for a, b in intervals)
        yield verdict(passed, name, f"{exact:.7g}", *estimates)
    value = lambda rate: (
        jaxmc.integrate(gaussian, CUBE, key=KEY, n=2**20, args=(rate,), sampler=jaxmc.Sobol()).value
    )
    slope, exact = jax.grad(value)(1.0), 1.5 * SIDE**2 * (1 / math.e - SIDE)
    yield verdict(abs(slope / exact - 1) < 1e-4, "A gradient", f"{exact:.7g}", f"{slope:.7g}", "")


def calibration(count=2000):
    """Intervals from a few replicates are not exact, so 93% is enough."""
    least = stats.binom.ppf(FALSE_ALARM, count, 0.93) / count
    header("95% intervals", "Cover", "")
    for sampler in SAMPLERS:
        run = lambda key, s=sampler: jaxmc.integrate(gaussian, CUBE, key=key, n=4096, sampler=s)
        low, high = jax.jit(jax.vmap(lambda key, run=run: run(key).interval()))(
            jax.random.split(KEY, count)
        )
        share = float(((low <= SIDE**3) & (high >= SIDE**3)).mean())
        yield verdict(share >= least, type(sampler).__name__, f"{share:.1%}")


def speed(numbers):
    header("Million points/s, outside jit (inside)", *(type(s).__name__ for s in SAMPLERS))
    for d in (2, 3, 6, 20, 150):
        n, cube, cells = 2 ** round(math.log2(numbers / d)), jaxmc.Box(0, 1, dim=d), []
        for sampler in SAMPLERS:
            run = partial(jaxmc.integrate, gaussian, cube, n=n, args=(1 / d,), sampler=sampler)
            calls = {"outside": partial(run, key=KEY), "inside": partial(jax.jit(run), key=KEY)}
            cells.append(
                "{:.3g} ({:.3g})".format(*(n / t / 1e6 for _, t in race(calls, 3).values()))
            )
        row(f"d = {d}", *cells)


def verdict(passed, *cells):
    row(*cells, "passed" if passed else "FAILED")
    return bool(passed)


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(machine())
    failures = [*answers(), *calibration()].count(False)
    speed(2**25 if jax.default_backend() == "cpu" else 2**31)
    print(f"\n{failures} checks failed.")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
