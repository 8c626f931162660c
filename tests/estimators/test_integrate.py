import math
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy import stats

import jaxmc
from tests.helpers import (
    KEY,
    UNIT,
    Compilations,
    approx,
    assert_sound,
    ball_share,
    for_each_key,
    in_ball,
    keys,
    quick_collections,
    warns,
)

pytestmark = pytest.mark.device
SQUARE = jaxmc.Box(0, 2, dim=2)


@pytest.mark.short("float32")
@pytest.mark.optimised
def test_the_30_ball_and_nothing_recompiles(precision):
    cube = jaxmc.Box(0, 1, dim=30)
    inside = lambda x, radius: x @ x < radius**2
    run = lambda key, q, radius: jaxmc.integrate(
        inside, cube, key=key, n=2**18, proposal=q, args=(radius,)
    )
    first, second = (jaxmc.TruncatedExponential(rate, cube) for rate in (6.5, 7))
    other_key = jax.random.key(1)
    with Compilations() as compiled:
        estimate = run(KEY, first, 1.0)
    assert compiled.count > 0
    assert_sound(estimate, ball_share(30), within=0.02)
    with Compilations() as compiled:
        estimate = run(other_key, second, 0.9)
    assert compiled.count == 0
    assert_sound(estimate, ball_share(30) * 0.9**30, within=0.03)


@pytest.mark.long
def test_the_100_ball_is_below_float32s_range():
    cube = jaxmc.Box(0, 1, dim=100)
    estimate = jaxmc.integrate(
        in_ball, cube, key=KEY, n=2**16, proposal=jaxmc.TruncatedNormal(0, 0.1, cube)
    )
    assert estimate.ok and 0.005 < estimate.rel_error < 0.02
    assert abs(estimate.log_value - math.log(ball_share(100))) < 5 * estimate.rel_error
    assert "e-70" in str(estimate)


SAMPLERS = [
    jaxmc.IID(),
    jaxmc.Antithetic(),
    jaxmc.Stratified(),
    jaxmc.LatinHypercube(),
    jaxmc.Sobol(),
]


@pytest.mark.short("IID", "Sobol")
@pytest.mark.parametrize("sampler", SAMPLERS, ids=lambda sampler: type(sampler).__name__)
def test_every_sampler_with_proposals_and_controls(sampler):
    """A mixture's weights pick each proposal in turn, and a zero control switches itself off."""
    f = lambda x: jnp.exp(-x.sum())
    parts = [
        jaxmc.Uniform(SQUARE),
        jaxmc.TruncatedExponential(0.5, SQUARE),
        jaxmc.Normal([1, 1], 1),
    ]

    def run(weights, on):
        control = jaxmc.Control(Partial(jnp.multiply, np.float32(on)), on * 4)
        q = jaxmc.Mixture(parts, weights)
        return jaxmc.integrate(
            f, SQUARE, key=KEY, n=20_011, proposal=q, sampler=sampler, controls=[control]
        )

    for weights in (*np.eye(3), np.ones(3)):
        for on in (0.0, 1.0):
            assert_sound(run(weights, on), (1 - math.exp(-2)) ** 2, within=0.02)


def test_pytrees_complex_numbers_and_covariance(precision):
    f = lambda x: {
        "wave": jnp.exp(jax.lax.complex(0.0 * x, x)),
        "powers": (x, jnp.array([x**2, x**3])),
    }
    n = 50_000
    estimate = jaxmc.integrate(f, jaxmc.Box(0, 1), key=KEY, n=n, covariance=True)
    wave, error = estimate.value["wave"].item(), estimate.stderr["wave"].item()
    assert abs(wave.real - math.sin(1)) < 5 * error.real < 0.004
    assert abs(wave.imag - (1 - math.cos(1))) < 5 * error.imag < 0.007
    assert estimate.rel_error["wave"] == approx(abs(error) / abs(wave), rel=1e-4)
    powers = np.arange(1, 4)
    exact = 1 / (powers[:, None] + powers + 1) - 1 / np.outer(powers + 1, powers + 1)
    np.testing.assert_allclose(n * np.asarray(estimate.covariance)[:3, :3], exact, rtol=0.04)


def test_vmap_over_keys_args_and_proposals():
    def run(key, power, rate):
        q = jaxmc.TruncatedExponential(rate, UNIT)
        return jaxmc.integrate(lambda x, p: x**p, UNIT, key=key, n=5000, args=(power,), proposal=q)

    batch = jax.jit(jax.vmap(run))(keys(3), jnp.array([1.0, 2.0, 3.0]), jnp.array([0.0, 1.0, -3.0]))
    assert batch.n.tolist() == [5000] * 3 and "±" in str(batch)
    for i in range(3):
        assert_sound(jax.tree.map(lambda leaf, i=i: leaf[i], batch), 1 / (i + 2), within=0.03)


def cubic(x, a, b):
    return jnp.stack([x, x**3, a * x + b * x**3])


@given(st.floats(-100, 100), st.floats(-100, 100), st.integers(0, 1000))
def test_linearity(a, b, seed):
    one, other, both = jaxmc.integrate(
        cubic, UNIT, key=jax.random.key(seed), n=999, args=(a, b)
    ).value
    assert both == approx(a * one + b * other, abs=1e-6 * (abs(a) + abs(b)) + 1e-30)


def bump(x, start, width):
    return jnp.exp(-(((x - start) / width) ** 2))


@given(st.floats(-10, 10), st.floats(0.1, 100))
def test_affine_change_of_the_domain(start, width):
    run = lambda a, w: jaxmc.integrate(bump, jaxmc.Box(a, a + w), key=KEY, n=999, args=(a, w))
    moved, unit = run(start, width), run(0.0, 1.0)
    assert moved.value == approx(width * unit.value, rel=1e-4)
    assert moved.stderr == approx(width * unit.stderr, rel=1e-3)


@given(st.sampled_from([7, 100, None]), st.integers(0, 1000))
def test_independence_of_the_chunk_size(chunk_size, seed):
    run = lambda size: jaxmc.integrate(
        bump, UNIT, key=jax.random.key(seed), n=999, args=(0.0, 1.0), chunk_size=size
    )
    chunked, whole = run(chunk_size), run(None)
    assert chunked.value == approx(whole.value, rel=1e-6)
    assert chunked.stderr == approx(whole.stderr, rel=1e-5)


def test_expectation_with_a_proposal_reaches_the_known_error():
    estimate = jaxmc.expectation(
        lambda z: z > 3, jaxmc.Normal(0, 1), key=KEY, n=1e6, proposal=jaxmc.Normal(4, 1)
    )
    assert_sound(estimate, stats.norm.sf(3))
    assert estimate.stderr == approx(3.09e-6, rel=0.02)


def test_self_normalised_expectation_reaches_the_known_error():
    target, q = jaxmc.Unnormalized(lambda x: -1000 - (x - 1) ** 2 / 2), jaxmc.Normal(0, 2)
    estimate = jaxmc.expectation(jnp.square, target, key=KEY, n=2**18, proposal=q)
    p = stats.norm(1, 1)
    variance = p.expect(
        lambda x: (x * x - 2) ** 2 * p.pdf(x) / stats.norm.pdf(x, 0, 2), lb=-9, ub=9
    )
    assert_sound(estimate, 2)
    assert estimate.stderr == approx(math.sqrt(variance / 2**18), rel=0.02)


@pytest.mark.long
def test_self_normalised_expectation_is_calibrated():
    target, q = jaxmc.Unnormalized(lambda x: -1000 - (x - 1) ** 2 / 2), jaxmc.Normal(0, 2)
    run = lambda key: jaxmc.expectation(jnp.square, target, key=key, n=2000, proposal=q)
    low, high = jax.jit(jax.vmap(run))(keys(2000)).interval()
    assert 0.93 < np.mean((low < 2) & (high > 2)) < 0.97


def test_tolerances_stop_early_or_say_why_not():
    f = lambda x, scale: scale * x**2
    run = lambda key, rtol, atol, scale: jaxmc.integrate(
        f, UNIT, key=key, n=2**16, rtol=rtol, atol=atol, args=(scale,)
    )
    for rtol, atol in ((0.01, 0.0), (0.0, 0.01 / 3)):
        early = for_each_key(run, 10, rtol, atol, 1.0)
        assert early.ok.all() and early.rel_error.max() < 0.0105
        assert 7000 < early.n.min() and early.n.max() <= 12_288  # 8000 are needed
        assert np.abs(3 * early.value - 1).max() < 5 * 0.0105
    with warns("not_converged"):
        assert run(KEY, 1e-5, 0.0, 1.0).status == jaxmc.Status.not_converged
    with warns("no_hits"):
        unseen = run(KEY, 0.1, 0.1, 0.0)
    assert unseen.status == jaxmc.Status.no_hits and unseen.n == 2**16


@pytest.mark.long
@pytest.mark.optimised
def test_tolerances_stop_early_and_stay_calibrated():
    f = lambda x, scale: scale * x**2
    run = jax.jit(
        jax.vmap(
            lambda key, rtol, atol, scale: jaxmc.integrate(
                f, UNIT, key=key, n=2**16, rtol=rtol, atol=atol, args=(scale,)
            ),
            (0, None, None, None),
        )
    )
    for rtol, atol in ((0.01, 0.0), (0.0, 0.01 / 3)):
        early = run(keys(2000), rtol, atol, 1.0)
        assert early.ok.all() and early.rel_error.max() < 0.0105
        assert 7000 < early.n.min() and early.n.max() <= 12_288  # 8000 are needed
        low, high = early.interval()
        assert 0.93 < np.mean((low < 1 / 3) & (high > 1 / 3)) < 0.97
    assert (run(keys(2000), 1e-5, 0.0, 1.0).status == jaxmc.Status.not_converged).all()
    unseen = run(keys(2000), 0.1, 0.1, 0.0)
    assert (unseen.status == jaxmc.Status.no_hits).all() and np.all(unseen.n == 2**16)


def test_hit_or_miss():
    f, exact, n = lambda x: jnp.sin(1 / (x * (2 - x))) ** 2, 1.451401485, 100_000
    estimate = jaxmc.hit_or_miss(f, jaxmc.Box(0, 2), height=1, key=KEY, n=n)
    assert_sound(estimate, exact)
    assert estimate.stderr == approx(math.sqrt(exact * (2 - exact) / n), rel=0.01)
    with warns("out_of_range"):
        jaxmc.hit_or_miss(f, jaxmc.Box(0, 2), height=0.9, key=KEY, n=n)


def test_empirical_cdf():
    samples, at = np.random.default_rng(0).standard_normal(5000), np.array([-9, -1, 0, 2, 9])
    estimate = jaxmc.empirical_cdf(samples, at)
    share = (samples[:, None] <= at).mean(0)
    np.testing.assert_allclose(estimate.value, share, atol=1e-6)
    errors = np.maximum(np.sqrt(share * (1 - share) / 4999), 1 / 5000)
    np.testing.assert_allclose(estimate.stderr, errors, rtol=1e-3)


def test_rejection_from_a_region():
    square, inside = jaxmc.Box(-1, 1, dim=2), lambda x, r: x @ x < r
    draw = jax.jit(lambda r: jaxmc.rejection_sample(inside, square, key=KEY, n=5000, args=(r,)))
    disc = draw(1.0)
    assert disc.ok and disc.acceptance_rate == approx(math.pi / 4, abs=0.025)
    assert stats.kstest((np.asarray(disc.points) ** 2).sum(1), "uniform").pvalue > 1e-5
    assert draw(0.0).status == jaxmc.Status.few_accepted and draw(0.0).count == 0


def test_rejection_under_an_envelope():
    f, cauchy = lambda x: jnp.exp(-(x**2) / 2), jaxmc.Cauchy(0, 1)
    least = 2 * math.pi / math.sqrt(math.e)
    normal = jaxmc.rejection_sample(f, cauchy, key=KEY, n=5000, bound=least)
    assert normal.ok and stats.kstest(normal.points, "norm").pvalue > 1e-5
    with warns("low_envelope"):
        low = jaxmc.rejection_sample(f, cauchy, key=KEY, n=5000, bound=3.5)
    assert low.largest_ratio == approx(least, rel=1e-3)


def test_merging_weights_by_n_and_outgrows_an_empty_run():
    f = lambda x, edge: x < edge
    run = lambda key, edge: jaxmc.integrate(f, UNIT, key=key, n=1000, args=(edge,))
    a, b = (run(key, 0.3) for key in keys(2))
    with warns("no_hits"):
        empty = run(KEY, 0.0)
    merged = jaxmc.merge(jaxmc.merge(a, b), empty)
    assert merged.n == 3000 and merged.ok
    assert merged.value == approx((a.value + b.value) / 3, rel=1e-6)
    assert merged.variance == approx((a.variance + b.variance) / 9, rel=1e-5)


class Gaussian(eqx.Module):
    width: jax.Array

    def __call__(self, x):
        return jnp.exp(-(x**2) / self.width)


def overhanging(width):
    f, q = lambda x: Gaussian(width)(x) - 2, jaxmc.Normal(0.5, 1)
    estimate = jaxmc.integrate(f, UNIT, key=KEY, n=20_000, proposal=q, chunk_size=4096)
    return estimate.value, estimate


def test_clean_under_the_leak_check():
    with quick_collections(), jax.checking_leaks():  # it collects garbage after every trace
        slope, _ = jax.eval_shape(jax.grad(overhanging, has_aux=True), 1.0)
    assert slope.shape == ()


def test_clean_under_the_nan_check():
    with jax.debug_nans(True):
        slope, estimate = jax.grad(overhanging, has_aux=True)(1.0)
        assert_sound(estimate, 0.746824133 - 2, within=0.02)
        assert np.isfinite([estimate.log_value, estimate.rel_error, slope]).all()


def test_importing_changes_no_setting_and_starts_no_backend():
    check = (
        "import jax; before = dict(jax.config.values); import jaxmc;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "jax.config.update('jax_num_cpu_devices', 2)"  # an error once a backend has started
    )
    subprocess.run([sys.executable, "-c", check], check=True)
