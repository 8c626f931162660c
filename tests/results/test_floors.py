"""Errors that a sample's spread does not show."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Box, Sobol
from tests.helpers import KEY, UNIT, assert_sound, for_each_key, warns

pytestmark = pytest.mark.device


def one(x):
    return 1.0


@pytest.mark.parametrize("ends", [(1.7e9, 1.7e9 + 60), (656.27, 656.29), (10.2, 10.1)])
def test_python_floats_give_the_true_width(ends):
    assert_sound(jaxmc.integrate(one, Box(*ends), key=KEY, n=1000), ends[1] - ends[0], 1e-6)


def test_a_function_on_a_box_of_few_floats():
    box, exact = Box(656.27, 656.29), math.cos(656.27) - math.cos(656.29)
    for proposal in (None, jaxmc.TruncatedExponential(1, box)):
        estimate = jaxmc.integrate(
            jnp.sin, box, key=KEY, n=2**14, proposal=proposal, sampler=Sobol()
        )
        assert_sound(estimate, exact, within=0.01)
    with warns("unresolved"):
        jaxmc.integrate(jnp.sin, Box(1.7e9, 1.7e9 + 60), key=KEY, n=1000)


def test_values_that_flush_to_zero():
    f = lambda x, height: height * jnp.exp(-x / 1e9)
    for height, within in ((1e-37, 0.3), (1e-30, 1e-3)):
        estimate = jaxmc.integrate(
            f, Box(0, 1e10), key=KEY, n=2**14, args=(height,), sampler=Sobol()
        )
        assert_sound(estimate, -1e9 * height * math.expm1(-10), within)


def test_a_large_offset_costs_two_units_in_the_last_place():
    estimate = jaxmc.integrate(lambda x: 3e4 + x, UNIT, key=KEY, n=2**14, sampler=Sobol())
    assert_sound(estimate, 30000.5, within=2 * 2**-9 / 3e4)


def test_an_estimate_loaded_with_less_precision(tmp_path):
    with jax.enable_x64(True):
        estimate = jaxmc.integrate(jnp.exp, Box(0, 1), key=KEY, n=2**18, sampler=Sobol())
        jaxmc.save(tmp_path / "run", (estimate, Box(656.27, 656.29)))
    loaded, box = jaxmc.load(tmp_path / "run")
    assert_sound(loaded, math.e - 1, within=1e-6)
    assert abs(box.volume / 0.02 - 1) < 1e-6


def confidently_wrong(estimates, exact):
    low, high = (np.asarray(end, float) for end in estimates.interval(0.999))
    return np.sum(estimates.ok & ((exact < low) | (exact > high)))


def test_runs_that_miss_a_singularity_have_an_error_bar_for_it():
    f = lambda x: jnp.log(x) / jnp.sqrt(x)
    run = lambda key: jaxmc.integrate(f, UNIT, key=key, n=2**17, sampler=Sobol())
    assert confidently_wrong(for_each_key(run, 150), -4) <= 2  # 3 have a chance of 1 in 2000


@pytest.mark.short("1")
@pytest.mark.parametrize("dim", [1, 2])
def test_one_jump_between_two_values(dim):
    # Just past a power of two, every replicate misplaces the jump alike.
    f, step = lambda x: jnp.where(x[0] < step, 1.0, 2.0), 0.5 + 2**-17
    run = lambda key: jaxmc.integrate(f, Box(0, 1, dim), key=key, n=2**15, sampler=Sobol())
    assert confidently_wrong(for_each_key(run, 50), 2 - step) == 0
