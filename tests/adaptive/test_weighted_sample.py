import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxmc
from tests.helpers import KEY, UNIT, approx, assert_sound, keys, warns

pytestmark = pytest.mark.device

log_bump = lambda x: -((x - 3) ** 2) / 8 - 500
ramp = lambda x: 2 * x


@pytest.fixture(scope="module")
def ramp_sample():
    return jaxmc.weighted_sample(ramp, UNIT, key=KEY, n=20_000, proposal=jaxmc.Uniform(UNIT))


def follows(points, cdf):
    return scipy.stats.kstest(np.asarray(points), cdf).pvalue > 1e-5


@pytest.mark.short("float32")
def test_a_posterior_and_its_evidence(precision):
    sample = jaxmc.weighted_sample(log_bump, jaxmc.Box(-np.inf, np.inf), key=KEY, n=2**15, log=True)
    log_evidence = math.log(8 * math.pi) / 2 - 500
    assert sample.estimate.ok and sample.estimate.n <= 2**15
    assert sample.estimate.log_value == approx(
        log_evidence, abs=5 * float(sample.estimate.rel_error)
    )
    assert sample.estimate.ess > len(sample.points) / 2
    assert follows(sample.resample(keys(1)[0], 2000), scipy.stats.norm(3, 2).cdf)


@pytest.mark.short("Stratified")
@pytest.mark.parametrize(
    "sampler",
    [jaxmc.IID(), jaxmc.Sobol(), jaxmc.Stratified(allocation="optimal")],
    ids=lambda sampler: type(sampler).__name__,
)
def test_the_weights_average_to_the_estimate(sampler):
    options = dict(key=KEY, n=5001, sampler=sampler, proposal=jaxmc.Normal(1, 2))
    f, reversed_box = lambda x: x * jnp.exp(-x * x), jaxmc.Box(2, -1)
    sample = jaxmc.weighted_sample(f, reversed_box, **options)
    weights = np.asarray(sample.signs) * np.exp(np.asarray(sample.log_weights, float))
    assert weights.mean() == approx(sample.estimate.value, rel=1e-4)
    assert sample.estimate.value == approx(
        jaxmc.integrate(f, reversed_box, **options).value, rel=1e-5
    )
    assert_sound(sample.estimate, (math.exp(-4) - math.exp(-1)) / 2)


def test_the_weights_include_the_volume():
    sample = jaxmc.weighted_sample(lambda x: x, jaxmc.Box(0, 3), key=KEY, n=500)
    assert np.exp(sample.log_weights) == approx(3 * np.asarray(sample.points), rel=1e-5)


def test_events(ramp_sample):
    exact = ramp_sample.unweighted(keys(1)[0], overweight=0)
    assert exact.efficiency == approx(0.5, abs=0.02) and exact.overweight == 0
    assert len(np.unique(exact.points)) > 0.99 * int(exact.count)
    assert follows(exact.points, lambda x: x**2)

    loose = ramp_sample.unweighted(keys(1)[0], overweight=0.2)
    assert loose.overweight == approx(0.2, abs=0.02) and loose.efficiency > exact.efficiency
    assert np.average(loose.points, weights=loose.weights) == approx(2 / 3, abs=0.012)


@pytest.mark.long
def test_under_transformations(ramp_sample):
    def run(key, slope):
        f = lambda x: slope * x
        sample = jaxmc.weighted_sample(f, UNIT, key=key, n=20_000, proposal=jaxmc.Uniform(UNIT))
        return sample.estimate.value, (sample.resample(key, 50), sample.unweighted(key))

    batched = jax.vmap(jax.value_and_grad(run, 1, has_aux=True), (None, 0))
    (_, (points, events)), slopes = jax.jit(batched)(KEY, jnp.array([2.0, 4.0]))
    expected = ramp_sample.unweighted(KEY)
    assert slopes.tolist() == approx([ramp_sample.estimate.value / 2] * 2, rel=1e-4)
    assert events.count[0] == approx(expected.count, abs=2)
    assert events.weights[0].sum() == approx(expected.weights.sum(), abs=3)
    assert points[0].tolist() == approx(ramp_sample.resample(KEY, 50), abs=1e-6)


def test_too_many_resampled_points_warn(ramp_sample):
    with warns("effective sample size"):
        ramp_sample.resample(KEY, 100_000)


def test_it_can_be_saved(ramp_sample, tmp_path):
    jaxmc.save(tmp_path / "sample.npz", ramp_sample)
    loaded = jaxmc.load(tmp_path / "sample.npz")
    assert np.array_equal(loaded.resample(KEY, 10), ramp_sample.resample(KEY, 10))


def test_mistakes():
    with pytest.raises(ValueError, match="one real number"):
        jaxmc.weighted_sample(lambda x: jnp.stack([x, x]), UNIT, key=KEY, n=100)
    signed = jaxmc.weighted_sample(lambda x: x - 0.5, UNIT, key=KEY, n=100)
    with pytest.raises(ValueError, match="one sign"):
        signed.resample(KEY, 10)


@pytest.mark.short("float64")
def test_means_and_quantiles(precision):
    prior = jaxmc.Product({"a": jaxmc.Normal(np.zeros(2), 1), "b": jaxmc.Exponential(1.0)})
    tilt = lambda x: x["a"][0] / 2 - x["b"]
    sample = jaxmc.weighted_sample(tilt, prior, key=KEY, n=2**16, log=True, proposal=prior)
    error, mean = 5 / math.sqrt(sample.estimate.ess), sample.mean()
    assert [*mean["a"], mean["b"]] == approx([0.5, 0, 0.5], abs=1.5 * error)
    assert sample.mean(lambda x: x["b"] > 1) == approx(math.exp(-2), abs=error)

    shares = np.array([0.1, 0.5, 0.9])
    quantiles = sample.quantile(shares)
    assert quantiles["a"].shape == (3, 2) and sample.quantile(0.5)["b"].shape == ()
    assert (-np.expm1(-2 * quantiles["b"])).tolist() == approx(shares, abs=error)
    assert jax.scipy.special.ndtr(quantiles["a"][:, 0] - 0.5).tolist() == approx(shares, abs=error)
    traced = jax.jit(lambda sample: (sample.mean(), sample.quantile(shares)))(sample)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=2e-3), traced, (mean, quantiles)
    )


def test_points_with_no_weight_are_in_no_summary():
    box = jaxmc.Box(-1, 1)
    how = dict(key=KEY, n=2**14, proposal=jaxmc.Uniform(box))
    sample = jaxmc.weighted_sample(lambda x: x > 0, box, **how)
    assert sample.mean(jnp.sqrt) == approx(2 / 3, abs=0.015)  # six standard errors
    assert sample.quantile([0, 1]).tolist() == approx([0, 1], abs=0.002)
    with pytest.raises(ValueError, match=r"`q` must be in \[0, 1\]"):
        sample.quantile(95)

    signed = jaxmc.weighted_sample(lambda x: x + 0.5, box, **how)
    assert signed.mean() == approx(2 / 3, abs=0.06)
    with pytest.raises(ValueError, match="Quantiles need weights of one sign"):
        signed.quantile(0.5)
