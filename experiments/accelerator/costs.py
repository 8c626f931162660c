"""First calls, peak memory, and a training step."""

import resource
import sys
from functools import partial

import jax
import jax.numpy as jnp

import jaxmc
from experiments.benchmarks.training.programs import PROGRAMS
from experiments.common import race, seconds

from .cases import bell
from .worker import on_cpu

KEY = jax.random.key(0)
_FLAT = 1.25  # the most that the peak may grow by, when `n` grows 64 times


def first_calls():
    seconds(lambda: jnp.ones(3) + 1)  # starts the compiler
    cube = jaxmc.Box(0, 1, dim=4)
    plain = partial(jaxmc.integrate, bell, cube, n=2**20)
    calls = {
        "integrate": plain,
        "integrate inside jit": jax.jit(plain),
        "tune": partial(jaxmc.tune, bell, cube, jaxmc.TruncatedExponential(1.0, cube)),
        "auto_integrate": partial(jaxmc.auto_integrate, bell, cube, n=2**20),
    }
    for name, call in calls.items():
        first, warm = race({name: partial(call, key=KEY)}, rounds=2)[name]
        yield dict(name=name, first_s=first, warm_s=warm)


def peak_mib():
    """So far: of the device, or on a CPU of the process."""
    if not on_cpu():
        return jax.devices()[0].memory_stats()["peak_bytes_in_use"] / 2**20
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


def peak_memory():
    n, cube = 2**19 if on_cpu() else 2**26, jaxmc.Box(0, 1, dim=20)
    value = lambda rate, n: jaxmc.integrate(bell, cube, key=KEY, n=n, args=(rate,)).value

    def peak_after(call):
        jax.block_until_ready(call())
        return peak_mib()

    short, long = (peak_after(partial(value, 0.1, size)) for size in (n, 64 * n))
    yield dict(name="integrate", passed=long <= _FLAT * short, n=n, mib=short, mib_at_64n=long)
    slope = partial(jax.jit(jax.grad(partial(value, n=8 * n))), 0.1)
    yield dict(name="and then its gradient", n=8 * n, mib=peak_after(slope))


def training_step(name="elbo", steps=50):
    hand, ours, args = PROGRAMS[name]()
    hand, ours = jax.jit(hand), jax.jit(ours)
    many = lambda step: lambda: [step(*args) for _ in range(steps)]
    times = race({"hand": many(hand), "ours": many(ours)})
    (hand_first, hand_warm), (first, warm) = times["hand"], times["ours"]
    yield dict(
        name=f"A step of `{name}`",
        ms=1e3 * warm / steps,
        over_hand_written=warm / hand_warm,
        first_s=first,
        hand_written_first_s=hand_first,
    )
