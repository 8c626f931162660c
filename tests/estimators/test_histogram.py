import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxmc
from tests.helpers import KEY, UNIT, approx, assert_sound, warns

pytestmark = pytest.mark.device

EDGES = np.linspace(0, 1, 5)
itself = lambda x: x
ramp = lambda x: 2 * x


@pytest.mark.short("IID", "Stratified", "Sobol")
@pytest.mark.parametrize(
    "sampler",
    [jaxmc.IID(), jaxmc.Antithetic(), jaxmc.Stratified(90), jaxmc.Sobol()],
    ids=lambda sampler: type(sampler).__name__,
)
def test_it_is_a_vector_of_indicators(sampler):
    """The strata get two or three pairs each, so their weights differ."""
    options = dict(key=KEY, n=40_000, sampler=sampler)
    observable = lambda x: x[0] * x[1]
    f, square = lambda x: x[0] - 0.3, jaxmc.Box(0, 1, dim=2)
    dense = lambda x: jnp.where(jnp.floor(4 * observable(x)) == jnp.arange(4.0), f(x), 0)
    binned = jaxmc.histogram(observable, f, square, bins=EDGES, **options)
    expected = jaxmc.integrate(dense, square, **options)
    assert binned.value.tolist() == approx(expected.value, abs=1e-6)
    assert binned.stderr.tolist() == approx(expected.stderr, rel=0.05)


@pytest.mark.short("float32")
def test_far_tails_and_what_is_outside(precision):
    edges, normal = np.array([-np.inf, 0, 5, 10, 15, np.inf]), scipy.stats.norm
    options = dict(bins=edges, key=KEY, n=2**17, proposal=jaxmc.Normal(0, 10), log=True)
    estimate = jaxmc.histogram(itself, lambda x: 0.0, jaxmc.Normal(0, 1), **options)
    exact = -np.diff(normal.sf(edges))
    assert estimate.ok and np.all(np.asarray(estimate.rel_error) < 0.1)
    assert np.all(np.abs(estimate.log_value - np.log(exact)) < 5 * np.asarray(estimate.rel_error))


def test_two_axes_of_a_vector_integrand():
    f, square = lambda x: jnp.stack([2 * x[0], 1.0]), jaxmc.Box(0, 1, dim=2)
    estimate = jaxmc.histogram(itself, f, square, bins=[EDGES, [0, 0.1, 0.5]], key=KEY, n=2**16)
    exact = np.stack([np.diff(EDGES**2), np.diff(EDGES)])[..., None] * np.array([0.1, 0.4])
    assert_sound(estimate, exact, within=0.05)


def test_an_adapted_proposal_and_merging():
    f = lambda x: jnp.exp(-(((x - 0.5) / 0.01) ** 2) / 2)
    found, edges = jaxmc.adapt(f, UNIT, key=KEY, n=2**12), 0.5 + 0.01 * np.arange(-2.0, 3)
    run = lambda seed: jaxmc.histogram(
        itself, f, UNIT, bins=edges, key=jax.random.key(seed), n=2**14, proposal=found.proposal
    )
    exact = np.diff(scipy.stats.norm(0.5, 0.01).cdf(edges)) * 0.01 * np.sqrt(2 * np.pi)
    assert_sound(jaxmc.merge(run(1), run(2)), exact, within=0.03)


@pytest.mark.long
def test_under_transformations_and_on_a_mesh():
    run = lambda slope, **options: (
        jaxmc.histogram(
            itself, lambda x, a: a * x, UNIT, bins=EDGES, key=KEY, n=4096, args=(slope,), **options
        ).value
    )
    expected, mesh = run(1.0), jax.make_mesh((min(4, jax.device_count()),), ("points",))
    slopes = jax.jit(jax.vmap(jax.jacfwd(run)))(np.float32([1, 3]))
    assert slopes[1].tolist() == approx(expected, rel=1e-5)
    assert run(1.0, mesh=mesh).tolist() == approx(expected, rel=1e-5)


def test_a_nan_observable_is_a_fault():
    with warns("non_finite"):
        jaxmc.histogram(lambda x: jnp.sqrt(x - 0.5), ramp, UNIT, bins=EDGES, key=KEY, n=1000)


@pytest.mark.parametrize(
    ("bins", "message"),
    [(10, "edges"), ([0, 1, 1], "increase"), ([EDGES, EDGES], "returns 1 where")],
)
def test_mistakes(bins, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.histogram(itself, ramp, UNIT, bins=bins, key=KEY, n=100)
