"""Points a second, beside what a user might write instead, and beside the generator alone."""

import importlib.util
import math
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from experiments.common import race
from jaxmc._core.threefry import threefry

from .worker import on_cpu

KEY = jax.random.key(0)
# Numbers in a run, in a chunk of a hand-written loop, and held at once by one-shot JAX.
NUMBERS, CHUNK, AT_ONCE = (2**25, 2**17, 2**24) if on_cpu() else (2**33, 2**26, 2**30)
AIMS = {"a chunked JAX loop": 0.8, "chunked PyTorch": 3}  # for jaxmc's speed over theirs


def bell(x):
    return jnp.exp(-(x * x).mean())


def sums(key, n, d):
    w = jax.vmap(bell)(jax.random.uniform(key, (n, d)))
    return jnp.stack([w.sum(), (w * w).sum()])


def by_hand(key, n, d, chunk):
    add = lambda total, key: (total + sums(key, chunk, d), None)
    return jax.lax.scan(add, jnp.zeros(2), jax.random.split(key, n // chunk))[0]


def generator_alone(words, n, d, chunk):
    """As many random bits as the points need, from the same generator, and nothing else."""
    counter = jnp.arange(chunk * d // 2, dtype=np.uint32)

    def add(total, turn):
        first, second = threefry(words, (counter, turn))
        return total + (first ^ second).sum(dtype=np.uint32), None

    return jax.lax.scan(add, np.uint32(0), jnp.arange(n // chunk, dtype=np.uint32))[0]


def in_pytorch(n, d, chunk):
    import torch

    total = torch.zeros(2, device="cpu" if on_cpu() else "cuda")
    for _ in range(n // chunk):
        x = torch.rand(chunk, d, device=total.device)
        w = torch.exp(-(x * x).mean(dim=1))
        total += torch.stack([w.sum(), (w * w).sum()])
    return total.tolist()


def throughput(d):
    n, chunk, at_once = (2 ** round(math.log2(count / d)) for count in (NUMBERS, CHUNK, AT_ONCE))
    ours = partial(jaxmc.integrate, bell, jaxmc.Box(0, 1, dim=d), n=n)
    compiled = lambda f, first, *sizes: partial(jax.jit(lambda first: f(first, *sizes)), first)
    # Each is reported as it comes, the most wanted first.
    calls = {
        "jaxmc": (partial(ours, key=KEY), n),
        "a chunked JAX loop": (compiled(by_hand, KEY, n, d, chunk), n),
        "jaxmc inside jit": (partial(jax.jit(ours), key=KEY), n),
        "the generator alone": (
            compiled(generator_alone, tuple(np.uint32([1, 2])), n, d, chunk),
            n,
        ),
        "one-shot JAX": (compiled(sums, KEY, at_once, d), at_once),
        "jaxmc with Sobol points": (partial(ours, key=KEY, sampler=jaxmc.Sobol()), n),
    }
    if importlib.util.find_spec("torch") and jax.default_backend() != "tpu":
        calls["chunked PyTorch"] = partial(in_pytorch, n, d, chunk), n
    rates = {}
    for name, (call, points) in calls.items():
        with warnings.catch_warnings(action="ignore", category=jaxmc.EstimateWarning):
            first, warm = race({name: call}, rounds=3)[name]
        rates[name] = points / warm
        result = dict(name=name, million_points_a_second=rates[name] / 1e6, first_s=first)
        if name != "jaxmc":
            result["jaxmc_speed_up"] = rates["jaxmc"] / rates[name]
        if name in AIMS and not on_cpu():
            result["aim_met"] = result["jaxmc_speed_up"] >= AIMS[name]
        yield result
