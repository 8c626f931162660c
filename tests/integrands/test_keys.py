import jax
import numpy as np
import pytest

import jaxmc
from tests.helpers import KEY, UNIT, assert_sound, for_each_key, warns


def inner(x, key):
    return jaxmc.integrate(lambda y: x * y, jaxmc.Box(0, x), key=key, n=16).value


def noisy(x, key, mean):
    return mean + jax.random.normal(key)


@pytest.mark.long
def test_a_nested_integral_is_honest():
    estimate = jaxmc.integrate(inner, UNIT, key=KEY, n=2**14, sampler=jaxmc.Sobol(), pass_key=True)
    assert_sound(estimate, 1 / 8, within=0.01)


def test_a_shared_key_warns():
    with warns("same key at every point"):
        jaxmc.integrate(lambda x: inner(x, KEY), UNIT, key=KEY, n=100)


@pytest.mark.short("Antithetic()")
@pytest.mark.parametrize(
    "sampler", [jaxmc.Antithetic(), jaxmc.Stratified(), jaxmc.Lattice()], ids=repr
)
def test_every_point_has_its_own_noise(sampler):
    n, runs = 1024, 200
    run = lambda key: jaxmc.integrate(
        noisy, UNIT, key=key, n=n, sampler=sampler, args=(3.0,), pass_key=True
    )
    estimates = for_each_key(run, runs)
    # Each is a mean of χ² variables over their degrees of freedom, with a spread of at most 0.1.
    assert 0.6 < n * np.mean((estimates.value - 3) ** 2) < 1.5
    assert 0.8 < n * np.mean(estimates.stderr**2) < 1.25


@pytest.mark.long
def test_keys_do_not_depend_on_chunks_or_jit():
    run = lambda key, **options: (
        jaxmc.integrate(
            noisy,
            UNIT,
            key=key,
            n=1024,
            sampler=jaxmc.Sobol(),
            args=(0.0,),
            pass_key=True,
            **options,
        ).value
    )
    assert run(KEY, chunk_size=64) == pytest.approx(float(jax.jit(run)(KEY)), abs=1e-6)


def test_auto_integrate_of_a_simulator():
    simulate = lambda x, key: x + np.random.default_rng(key).normal()
    estimate = jaxmc.auto_integrate(jaxmc.black_box(simulate), UNIT, key=KEY, n=4096, pass_key=True)
    assert_sound(estimate, 1 / 2, within=0.15)
