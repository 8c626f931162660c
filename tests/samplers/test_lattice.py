import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc
from jaxmc import Box, Lattice
from jaxmc._core.numerics import epsilon
from jaxmc.samplers.lattice import generating_vector
from tests.helpers import KEY, UNIT, approx, assert_sound, for_each_key, keys

pytestmark = pytest.mark.device


def smooth(x):
    return jnp.exp(x[0] * x[1])


@pytest.mark.short("tent-2", "sine-3")
@pytest.mark.parametrize("periodize, order", [(None, 1), ("tent", 2), ("sine", 3)])
def test_order_of_convergence(periodize, order, float64):
    """The error is about n^-order times a logarithm, and each size of lattice has its own luck."""

    def error(bits):
        sampler = Lattice(periodize=periodize)
        run = lambda key: jaxmc.integrate(
            smooth, Box(0, 1, dim=2), key=key, n=8 << bits, sampler=sampler
        )
        return np.std(for_each_key(run, 16).value - 1.3179021514544038)

    slope = math.log2(error(4) / error(13)) / 9
    assert 0.8 * order < slope < 1.2 * order


def test_a_periodic_integrand_is_exact_and_says_so(precision):
    f, sampler = lambda x: jnp.exp(jnp.cos(2 * math.pi * x).sum()), Lattice(periodize=None)
    estimate = jaxmc.integrate(f, Box(0, 1, dim=2), key=KEY, n=2**15, sampler=sampler)
    assert_sound(estimate, special.i0(1) ** 2, within=16 * epsilon())


@pytest.mark.parametrize("adapted", [False, True])
def test_a_reweighted_proposal_keeps_the_density_of_the_sine_map(adapted):
    square, how = Box(0, 1, dim=2), dict(key=KEY, n=2**12)
    q = jaxmc.adapt(smooth, square, methods=["Separable"], **how).proposal if adapted else None
    sampler, q = Lattice(periodize="sine"), q or jaxmc.Vegas(square)
    estimate = jaxmc.integrate(smooth, square, sampler=sampler, proposal=q, **how)
    assert_sound(estimate, 1.3179021514544038, within=1e-3)


def test_proposal_controls_tolerance_and_gradient_together():
    def run(a):
        return jaxmc.integrate(
            lambda x, a: jnp.exp(-a * x),
            UNIT,
            key=KEY,
            n=2**20,
            args=(a,),
            sampler=Lattice(periodize="sine"),
            proposal=jaxmc.TruncatedExponential(1.0, UNIT),
            controls=[jaxmc.Control(lambda x, a: x, 0.5)],
            rtol=1e-4,
            chunk_size=2**12,  # an accelerator would first check after a far larger one
        )

    change, estimate = jax.jit(jax.grad(lambda a: ((e := run(a)).value, e), has_aux=True))(2.0)
    assert_sound(estimate, -math.expm1(-2) / 2, within=1e-4)
    assert estimate.n <= 2**12 and change == approx((3 * math.exp(-2) - 1) / 4, rel=1e-4)


@pytest.mark.long
def test_a_step_that_the_trace_hides_seldom_fools_the_replicates():
    """All 8 agree 2/9 of the time over places of the step, and at three sizes about 2% of it."""
    f, places = lambda x, a: 2 + jnp.tanh(1e12 * (x - a)), np.random.default_rng(0).random(1000)
    run = lambda key, a: jaxmc.integrate(
        f, UNIT, key=key, n=2**13, args=(a,), sampler=Lattice(periodize=None)
    )
    low, high = jax.vmap(run)(keys(1000), jnp.asarray(places, float)).interval(0.999)
    assert np.mean((3 - 2 * places < low) | (3 - 2 * places > high)) < 0.05


@pytest.mark.short("float32")
def test_mass_past_the_last_float_before_a_face_is_in_the_error_bar(precision):
    f, sampler = lambda x, power: (1 - x) ** -power, Lattice(periodize="sine")
    for power in (0.3, 0.5):
        estimate = jaxmc.integrate(f, Box(0, 1), key=KEY, n=2**20, args=(power,), sampler=sampler)
        assert_sound(estimate, 1 / (1 - power), within=1e-3)


def test_no_two_axes_are_alike_even_past_the_stored_ones():
    vector = generating_vector(1000) % 2**22
    assert (vector % 2 == 1).all()
    assert len(set(np.minimum(vector, 2**22 - vector)[:256])) == 256


def test_an_unknown_map_is_named():
    with pytest.raises(ValueError, match="`periodize` must be"):
        Lattice(periodize="baker")
