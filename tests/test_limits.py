"""An absurd size is refused before anything is allocated, and a large one is not."""

import pathlib
import re
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Box, Lattice, Normal, Sobol, Stratified
from tests.helpers import KEY, UNIT

NORMAL, START = Normal(0, 1), jaxmc.TruncatedExponential(1.0, UNIT)
EDGES = np.linspace(0, 1, 501)
cube = lambda dim: Box(0, 1, dim=dim)
zeros = lambda *shape: np.broadcast_to(np.float32(0), shape)


def run(over=UNIT, verb=jaxmc.integrate, **options):
    return verb(jnp.sum, over, **{"key": KEY, "n": 100, **options})


def binned(dim, **options):
    bins = [EDGES] * dim
    return jaxmc.histogram(lambda x: x, jnp.sum, cube(dim), bins=bins, key=KEY, n=10**6, **options)


def weighted(dim):
    return run(cube(dim), jaxmc.weighted_sample, proposal=jaxmc.Uniform(cube(dim)))


ABSURD = [
    ("shape", lambda: NORMAL.sample(KEY, 10**17)),
    ("shape", lambda: NORMAL.sample(KEY, (10**6, 10**6), sampler=Sobol())),
    ("shape", lambda: Normal(np.zeros(10**4), 1).sample(KEY, 10**8)),
    ("dim", lambda: cube(10**9)),
    ("dim", lambda: jaxmc.Ball(10**9)),
    ("dim", lambda: jaxmc.Sphere(10**9)),
    ("dim", lambda: jaxmc.Simplex(1e9)),
    ("lower", lambda: Box(zeros(10**12), 1)),
    ("scale", lambda: Normal(zeros(10**6, 1), np.ones(10**6))),
    ("n", lambda: run(n=10**19, sampler=Lattice())),
    ("n", lambda: run(n=10**5000)),
    ("n", lambda: run(n=1e300, verb=jaxmc.auto_integrate)),
    ("n", lambda: run(n=10**19, verb=jaxmc.adapt)),
    ("n", lambda: run(n=10**19, verb=jaxmc.hit_or_miss, height=1)),
    ("n", lambda: run(n=10**12, verb=jaxmc.weighted_sample)),
    ("n", lambda: run(cube(1000), jaxmc.weighted_sample, n=10**9)),
    ("n", lambda: run(n=10**10, verb=jaxmc.rejection_sample)),
    ("n", lambda: run(cube(1000), jaxmc.rejection_sample, n=10**9)),
    ("n", lambda: run(n=10**12, verb=jaxmc.tune, proposal=START)),
    ("n", lambda: run(cube(1000), jaxmc.tune, n=10**9, proposal=jaxmc.Vegas(cube(1000)))),
    ("steps", lambda: run(verb=jaxmc.tune, proposal=START, steps=10**9)),
    ("m", lambda: weighted(1).resample(KEY, 10**12)),
    ("m", lambda: weighted(100).resample(KEY, 10**9)),
    ("chunk_size", lambda: run(n=10**12, chunk_size=10**12)),
    ("chunk_size", lambda: run(cube(1000), jaxmc.auto_integrate, n=10**9, chunk_size=10**9)),
    ("replicates", lambda: Sobol(10**9)),
    ("replicates", lambda: Lattice(10**9)),
    ("replicates", lambda: jaxmc.LatinHypercube(10**9)),
    ("sampler", lambda: run(cube(10**6), n=10**15, sampler=Lattice())),
    ("strata", lambda: Stratified(10**9)),
    ("strata", lambda: run(cube(10**6), sampler=Stratified(2))),
    ("strata", lambda: run(cube(4), n=10**14, sampler=Stratified(1000, "optimal"))),
    ("bins", lambda: jaxmc.Vegas(UNIT, bins=10**9)),
    ("bins", lambda: jaxmc.Vegas(cube(10**6), bins=10**5)),
    ("bins", lambda: binned(4)),
    ("bins", lambda: binned(3, sampler=Sobol(1024))),
    ("over", lambda: run(cube(10**5), jaxmc.adapt, n=2**20)),
]


def refuse_all():
    resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9, 3 * 10**9))
    for name, call in ABSURD:
        with pytest.raises(ValueError, match=f"`{re.escape(name)}`.* the limit is "):
            call()


def test_absurd_sizes_are_refused_under_a_cap_on_memory():
    command = [sys.executable, "-c", "from tests.test_limits import refuse_all; refuse_all()"]
    subprocess.run(command, check=True, timeout=300, cwd=pathlib.Path(__file__).parents[1])


@pytest.mark.long
def test_what_a_large_machine_can_do_is_allowed():
    assert jax.eval_shape(lambda: NORMAL.sample(KEY, 10**10)).shape == (10**10,)
    assert jax.eval_shape(lambda: run(n=10**12, sampler=Sobol()).value).shape == ()


def test_a_sample_just_past_a_whole_net_is_laid_out_at_once():
    draw = lambda n, sampler: jax.eval_shape(lambda: NORMAL.sample(KEY, n, sampler=sampler))
    assert draw(2**33 + 1, Sobol()).shape == (2**33 + 1,)
    with pytest.raises(ValueError, match="cannot lay out"):
        draw(2**30 + 1, Sobol(1))
