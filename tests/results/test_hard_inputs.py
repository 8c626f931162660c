"""Inputs that trouble integrators. Each gives the right value or a clear message."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Box, Status
from tests.helpers import KEY, UNIT, approx, assert_sound, for_each_key, in_ball, warns

pytestmark = pytest.mark.device


def test_plain_sampling_of_the_30_ball_sees_nothing():
    with warns("Saw nothing"):
        estimate = jaxmc.integrate(in_ball, Box(0, 1, dim=30), key=KEY, n=10**5)
    assert estimate.value == 0 and estimate.status == Status.no_hits and not estimate.ok
    assert estimate.rel_error == math.inf


def test_a_constant_has_an_error_at_rounding_level(precision):
    box, eps = Box(-8.3666, 8.3666, dim=4), np.finfo(precision).eps
    estimate = jaxmc.integrate(lambda x: 1, box, key=KEY, n=1e5)
    assert_sound(estimate, (2 * 8.3666) ** 4, within=4 * eps)
    assert estimate.stderr > 0


def test_each_component_has_its_own_scale():
    scales = np.array([1, 1e30, 1e-30, 0], "float32")
    estimate = jaxmc.integrate(lambda x: scales * x, UNIT, key=jax.random.PRNGKey(0), n=10**4)
    assert_sound(estimate, scales / 2, within=0.007)
    assert "1 of 4 components saw nothing" in str(estimate)


@pytest.mark.long
def test_histogram_bins_do_not_disturb_the_total():
    total = lambda x: jnp.exp(-x)
    binned = lambda x: (total(x), jnp.where(jnp.floor(80 * x**4) == jnp.arange(100.0), total(x), 0))
    alone, beside = (jaxmc.integrate(f, UNIT, key=KEY, n=10**4) for f in (total, binned))
    assert beside.ok
    assert beside.value[0] == approx(alone.value, rel=1e-5)
    assert beside.stderr[0] == approx(alone.stderr, rel=1e-5)


@pytest.mark.long
@pytest.mark.optimised
def test_a_large_output():
    grid = np.linspace(1, 2, 250_000, dtype="float32").reshape(500, 500)
    f = lambda x: grid * x
    assert_sound(jaxmc.integrate(f, UNIT, key=KEY, n=200), grid / 2, within=0.06)
    with pytest.raises(ValueError, match="250000 × 250000"):
        jaxmc.integrate(f, UNIT, key=KEY, n=200, covariance=True)


def test_a_logarithm_far_below_the_range_of_floats():
    estimate = jaxmc.integrate(
        lambda x: -1000 - 50 * x**2, Box(-1, 1), key=KEY, n=2**16, log=True, sampler=jaxmc.Sobol()
    )
    assert estimate.ok and estimate.log_value == approx(-1001.3836, abs=3e-4)
    assert 1e-5 < estimate.rel_error < 1e-3  # float32 rounds 1000 to 3e-5


@pytest.mark.parametrize("n", [1, 3])
def test_tiny_n(n):
    with warns("at least 10"):
        estimate = jaxmc.integrate(lambda x: x, UNIT, key=KEY, n=n)
    assert estimate.n == n and 0 < estimate.value < 1 and (estimate.stderr == math.inf) == (n == 1)


def test_nan_is_counted_and_located():
    with warns("non_finite"):
        estimate = jaxmc.integrate(
            lambda x: jnp.log(x - 0.5), UNIT, key=KEY, n=10_007, chunk_size=1024
        )
    assert np.isnan(estimate.value) and 0 < estimate.non_finite_point <= 0.5
    assert abs(estimate.non_finite_count - 10_007 / 2) < 250


@pytest.mark.optimised
def test_heavy_tails_are_flagged_and_bounded_ones_are_not():
    def f(x, which):
        z = 0.4 * jax.scipy.special.ndtri(x)
        ratio = 0.4 * jnp.exp(z**2 * (1 / 0.16 - 1) / 2)  # of N(0, 1) over N(0, 0.4²)
        return jnp.stack([x**-0.8, ratio, x**2, jnp.exp(-500 * x**2), jnp.floor(1 / (x + 0.01))])[
            which
        ]

    run = lambda key, which: jaxmc.integrate(f, UNIT, key=key, n=10**5, args=(which,))
    for which in range(5):
        estimates = for_each_key(run, 100, which)
        flagged = np.mean(estimates.status == Status.heavy_tail)
        assert flagged >= 0.9 if which < 2 else flagged <= 0.02
        if which == 0:
            assert np.mean(estimates.tail_index) == approx(0.8, abs=0.1)


def test_a_proposal_must_cover_the_integrand_but_not_the_domain():
    f = lambda x, end: jnp.where(x < end, 1 + x, 0)
    run = lambda end, reach: jaxmc.integrate(
        f, Box(0, 2), key=KEY, n=10**5, args=(end,), proposal=jaxmc.Uniform(Box(0, reach))
    )
    assert_sound(run(1.0, 1.0), 1.5, within=0.001)
    for reach in (1.0, 1.995):
        with warns("uncovered"):
            run(2.0, reach)


@pytest.mark.long
def test_sobol_never_claims_more_than_float32_or_its_grid_can_give():
    f = lambda x, step: jnp.exp(x) + jnp.where(x < step, 1, 0)
    steps = np.random.default_rng(0).random(300).astype("float32") * (np.arange(300) > 50)
    each = iter(steps.tolist())
    run = lambda key: jaxmc.integrate(
        f, UNIT, key=key, n=2**16, args=(next(each),), sampler=jaxmc.Sobol()
    )
    estimates = for_each_key(run, 300)
    low, high = estimates.interval(0.999)
    exact = math.e - 1 + steps.astype(float)
    # Without the floors, replicates agree by chance on a fifth of these steps.
    assert np.mean((np.asarray(low) <= exact) & (exact <= np.asarray(high))) > 0.97
    assert estimates.rel_error.min() > np.finfo("float32").eps
