"""The volume of the unit ball, as the README finds it: `tune`, and then `integrate`."""

import math
from functools import partial

import jax

import jaxmc
from experiments.common import race, seconds

from .answers import holds
from .worker import on_cpu

TUNE_KEY, KEY = jax.random.split(jax.random.key(0))


def inside(x):
    return x @ x < 1


def volume(d):
    return math.pi ** (d / 2) / math.gamma(d / 2 + 1)


def against_exact(estimate, d):
    """The cube holds one of the ball's 2^d orthants."""
    return dict(
        passed=holds(estimate, volume(d) / 2**d),
        exact=volume(d),
        found=float(estimate.value) * 2**d,
        rel_error=float(estimate.rel_error),
        n=estimate.n,
    )


def tune_and_integrate():
    for d in (20, 30):
        cube, n, tuned = jaxmc.Box(0, 1, dim=d), 2**20 if on_cpu() else 2**28, []
        tune = partial(
            jaxmc.tune, inside, cube, jaxmc.TruncatedExponential(1.0, cube), key=TUNE_KEY
        )
        first = seconds(lambda tune=tune, tuned=tuned: tuned.append(tune()))
        rate, how = float(tuned[0].proposal.rate), dict(first_s=first, warm_s=seconds(tune))
        yield dict(name=f"tune, d = {d}", passed=bool(tuned[0].ok), rate=rate, **how)

        run = partial(jaxmc.integrate, inside, cube, key=KEY, n=n, proposal=tuned[0].proposal)
        first, warm = race({"run": run}, rounds=1)["run"]
        yield dict(
            name=f"integrate, d = {d}", **against_exact(run(), d), first_s=first, warm_s=warm
        )


def to_a_tolerance(d=30):
    """The aim on a GPU is 0.01% within a second, warm."""
    cube, rtol = jaxmc.Box(0, 1, dim=d), 3e-3 if on_cpu() else 1e-4
    tuned = jaxmc.tune(inside, cube, jaxmc.TruncatedNormal(0.0, 0.3, cube), key=TUNE_KEY)
    run = partial(
        jaxmc.integrate, inside, cube, key=KEY, n=2**33, proposal=tuned.proposal, rtol=rtol
    )
    estimate, warm = run(), seconds(run)
    aim = {} if on_cpu() else dict(aim_met=warm <= 1)
    yield dict(name=f"The {d}-ball to {rtol:.2%}", **against_exact(estimate, d), warm_s=warm, **aim)
