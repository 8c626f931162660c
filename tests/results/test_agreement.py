"""Points that agree and are wrong: on a floor, beside a rise, or short of a tail."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.nn import relu, sigmoid
from jax.scipy.special import erf
from scipy import stats

import jaxmc
from jaxmc import IID, Box, Lattice, Normal, Sobol, Status
from jaxmc.engine.integral import Integral
from tests.helpers import KEY, UNIT, assert_sound, for_each_key, keys, warns

LINE = Normal(0, 1)
EDGE = 0.50005


def assert_seldom(happened, rate):
    """No more often than at this rate, 999 times in 1000."""
    assert np.count_nonzero(np.asarray(happened)) <= stats.binom.isf(1e-3, len(happened), rate)


def assert_seldom_wrong(estimates, exact):
    wrong = estimates.ok & (np.abs(estimates.value - exact) > 4 * estimates.stderr)
    assert_seldom(wrong, 0.05)


def output_of(f, shape=(), args=()):
    return Integral.of(f, Normal(np.zeros(shape), 1), args=args).integrand.f.output


def floored(z):
    return jnp.maximum(1000 * (z - 3), 1)


@pytest.mark.usefixtures("lenient")
def test_floors_are_read_from_the_trace():
    on_floor = [
        lambda z, a: floored(z),
        lambda z, a: jnp.minimum(z, a),
        lambda z, a: a * jnp.clip(z, 1, 9),
        lambda z, a: jnp.where(z > 3.5, 1e4, 1),
        lambda z, a: jnp.where(z > 3.5, a, 1),
        lambda z, a: 1 + a * relu(z - 3),
        lambda z, a: 1 + a * (z > 3),
        lambda z, a: jnp.exp(jnp.maximum(z, -100)),
        lambda z, a: jax.lax.cond(z > 3, lambda: z, lambda: a),
        lambda z, a: jax.lax.fori_loop(0, 9, lambda i, s: s + relu(z - 3), 1.0),
    ]
    on_none = [
        lambda z, a: 1.0,
        lambda z, a: 0 * z + 1,
        lambda z, a: jnp.exp(-a * jnp.abs(z)) * jnp.sinc(a * z),
        lambda z, a: jnp.maximum(a, 1) * z,
        lambda z, a: a * relu(z - 3),
        lambda z, a: a * jnp.where(z < a, 1.0, 0.0) * (1 - (z > 9)),
        lambda z, a: jnp.where(z > 0, jnp.exp(-z), 0),
        lambda z, a: jnp.exp(jnp.where(z > 0, a, -jnp.inf)),
        lambda z, a: jnp.where(z < 9, 1.0, 2.0),  # an error of one point's worth covers it
    ]
    for cases, expected in ((on_floor, True), (on_none, False)):
        for number, f in enumerate(cases):
            assert output_of(f, args=(0.0,)).has_floor(False).item() == expected, number
    rows = output_of(lambda z: (jnp.array([z, 1.0, floored(z)]), 1j * z)).has_floor(False)
    assert rows.tolist() == [False, False, True, False, False]
    assert output_of(relu).has_floor(True).item()
    assert not output_of(lambda z: jnp.where(z > 0, -z, -jnp.inf)).has_floor(True).item()


@pytest.mark.short("iid")
@pytest.mark.parametrize("sampler", [IID(), Sobol(), Lattice()], ids=["iid", "sobol", "lattice"])
def test_a_floor_changes_no_verdict(sampler):
    f = lambda z, start, floor: jnp.maximum(1000 * (z - start), floor)
    run = lambda key, *args: jaxmc.expectation(f, LINE, key=key, n=1024, args=args, sampler=sampler)
    # 1.4 points are expected past 3, and 10 have a chance of 1 in 500,000. 160 are past 1.
    for floor in (0.0, 1.0, -1.0):
        assert not for_each_key(run, 20, 3.0, floor).ok.any()
        assert for_each_key(run, 5, 1.0, floor).ok.all()


def test_points_that_fall_from_a_ceiling_widen_the_bar():
    f = lambda x: jnp.clip(200 * (1 - x), 0, 1)
    estimates = for_each_key(lambda key: jaxmc.integrate(f, UNIT, key=key, n=1000), 20)
    has_fallen = estimates.value < 0.999
    assert estimates.ok[has_fallen].all() and (estimates.stderr[has_fallen] > 0.999e-3).all()


@pytest.mark.long
def test_a_floor_in_one_component_under_jit():
    f = lambda z, start: jnp.array([z[0], 1.0, floored(z[1] + 3 - start)])
    run = lambda key, t: jaxmc.expectation(f, Normal(np.zeros(2), 1), key=key, n=1000, args=(t,))
    batch = jax.jit(jax.vmap(run, (0, None)))
    assert (batch(keys(20), 3.0).status == Status.few_hits).all()
    assert batch(keys(20), 1.0).ok.all()


@pytest.mark.long
def test_a_run_on_a_floor_goes_on_to_its_hits_and_merges_as_flagged():
    exact = 1 + 1000 * (stats.norm.pdf(3.001) - 3.001 * stats.norm.sf(3.001))
    assert_sound(jaxmc.expectation(floored, LINE, key=KEY, n=10**6, rtol=0.1), exact)
    with warns("few_hits"):
        runs = [jaxmc.expectation(floored, LINE, key=key, n=100) for key in keys(2)]
        assert not jaxmc.merge(*runs).ok


@pytest.mark.long
def test_a_search_is_flagged_on_a_floor_and_not_for_a_perfect_fit():
    peak = lambda x: jnp.maximum(jax.scipy.stats.norm.logpdf(x, 0.3, 0.001).sum(), -100)
    run = lambda key: jaxmc.auto_integrate(peak, Box(0, 1, 5), key=key, n=2**15, log=True)
    estimates = for_each_key(run, 3)
    assert (np.abs(estimates.value - 1) < 0.01)[estimates.ok].all()
    tilt = lambda z: jnp.maximum(z, -100)
    assert_sound(jaxmc.auto_integrate(tilt, LINE, key=KEY, n=2**14, log=True), math.exp(0.5))


@pytest.mark.long
def test_a_perfect_proposal_for_a_function_with_a_floor():
    f = lambda x: jnp.maximum(jnp.exp(-x), 1e-30)
    estimate = jaxmc.integrate(
        f, Box(0, 5), key=KEY, n=1000, proposal=jaxmc.TruncatedExponential(1, Box(0, 5))
    )
    assert_sound(estimate, -math.expm1(-5))


STEPS = {
    "sigmoid": sigmoid,
    "tanh": lambda t: (1 + jnp.tanh(t)) / 2,
    "erf": lambda t: (1 + erf(t)) / 2,
    "logistic": lambda t: 1 / (1 + jnp.exp(-t)),
    "root": lambda t: (1 + t / jnp.sqrt(t * t + 1)) / 2,
    "ramp": lambda t: jnp.clip(t + 0.5, 0, 1),
    "kinks": lambda t: relu(t + 0.5) - relu(t - 0.5),
}


def test_rises_are_read_from_the_trace():
    assert all(output_of(step).rises for step in STEPS.values())
    gentle = jnp.sin, relu, lambda x: jnp.exp(-x * x), lambda x: 1 / (1 + x * x), lambda x: x**-0.3
    assert not any(output_of(f).rises for f in gentle)


@pytest.mark.short("sigmoid")
@pytest.mark.parametrize("name", STEPS)
def test_a_steep_rise_has_the_error_of_a_step_and_a_gentle_one_has_not(name):
    f = lambda x, k, place: jnp.exp(x) + STEPS[name](k * (x - place))
    run = lambda key, *args: jaxmc.integrate(f, UNIT, key=key, n=1024, args=args, sampler=Lattice())
    for k, place in ((1e6, EDGE), (1e4, 0.2502), (1e6, 0.001)):
        assert_seldom_wrong(for_each_key(run, 20, k, place), math.e - place)
    # Each lattice has 128 points, and an error of about 128^-2. A step's would be 1/1024.
    assert run(KEY, 10.0, EDGE).stderr < 128**-2


@pytest.mark.long
@pytest.mark.parametrize("sampler", [Lattice(), Sobol()], ids=["lattice", "sobol"])
def test_a_steep_rise_along_an_axis_under_jit(sampler):
    f = lambda x: x[0] * x[1] + sigmoid(1e6 * (x[2] - 0.25005))
    run = lambda key: jaxmc.integrate(f, Box(0, 1, 3), key=key, n=4096, sampler=sampler)
    assert_seldom_wrong(jax.jit(jax.vmap(run))(keys(100)), 0.25 + 0.74995)


@pytest.mark.short("iid")
@pytest.mark.parametrize("sampler", [IID(), Sobol()], ids=["iid", "sobol"])
def test_infinite_variance_in_a_short_run(sampler):
    f = lambda x, k: x**-k
    run = lambda key, k: jaxmc.integrate(f, UNIT, key=key, n=1000, args=(k,), sampler=sampler)
    for k in (0.8, 0.9, 0.99):
        assert_seldom_wrong(for_each_key(run, 100, k), 1 / (1 - k))
    assert_seldom(~for_each_key(run, 100, 0.3).ok, 0.01)


@pytest.mark.long
def test_the_flank_of_a_narrow_peak_is_no_tail():
    f = lambda x: jnp.exp(-200 * ((x - 0.5) ** 2).sum())
    estimates = for_each_key(lambda key: jaxmc.integrate(f, Box(0, 1, 2), key=key, n=1000), 100)
    assert_seldom(~estimates.ok, 0.01)


def decayed(rate):
    return odeint(lambda y, t, k: -k * y, 1.0, jnp.arange(2.0), rate, rtol=1e-6, atol=1e-6)[1]


@pytest.mark.short("added")
@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize(
    "f", [lambda x: jnp.exp(-x) + 1e-6 * jnp.sin(1e5 * x), decayed], ids=["added", "ode"]
)
def test_a_solvers_noise_is_no_heavy_tail(f):
    box = Box(0, 15)
    proposal = jaxmc.TruncatedExponential(1, box)
    for key in keys(5):
        estimate = jaxmc.integrate(f, box, key=key, n=2**13, proposal=proposal)
        assert_sound(estimate, -math.expm1(-15), within=1e-3)


def test_a_faint_divergence_is_still_a_heavy_tail():
    with warns("heavy_tail"):
        jaxmc.integrate(lambda x: 1 + 1e-3 / x, UNIT, key=KEY, n=2**14)
