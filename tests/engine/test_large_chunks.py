"""An accelerator's chunk is millions of points, and no sum over it may lose its digits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests.helpers import KEY, UNIT, approx, assert_sound

pytestmark = [pytest.mark.optimised, pytest.mark.device]
N, CUBE = 2**22, jaxmc.Box(0, 1, dim=3)
IN_A_BLOCK = 2**-24 * 4096 / 2  # the most that adding equal terms in turn can lose
WHOLE = dict(key=KEY, n=N, chunk_size=N)


@pytest.mark.short("1000-options0")
@pytest.mark.parametrize(
    "bins, options",
    [
        (1000, {}),
        (1000, dict(chunk_size=2**12)),
        (50, dict(sampler=jaxmc.Sobol())),
        (2**18, dict(sampler=jaxmc.Antithetic(), n=2**20)),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")  # the upper bins are empty
def test_a_bin_that_holds_half_of_the_points(bins, options):
    observable, edges = lambda x: jnp.maximum(x - 0.5, 0), np.linspace(0, 1, bins + 1)
    how = WHOLE | options
    found = jaxmc.histogram(observable, lambda x: 0.6 + 0 * x, UNIT, bins=edges, **how)
    assert abs(found.value[0] - 0.6 * (0.5 + 1 / bins)) < 6 * found.stderr[0]
    assert np.asarray(found.value, float).sum() == approx(0.6, rel=2e-6)
    if "sampler" not in options:
        assert found.stderr[0] == approx(0.3 / np.sqrt(N), rel=1e-3)


@pytest.mark.short("IID", "Antithetic", "Sobol", "Lattice")
@pytest.mark.parametrize(
    "sampler",
    [jaxmc.IID(), jaxmc.Antithetic(), jaxmc.Stratified(), jaxmc.Sobol(), jaxmc.Lattice()],
    ids=lambda sampler: type(sampler).__name__,
)
def test_a_mean_that_is_far_larger_than_its_spread(sampler):
    found = jaxmc.integrate(lambda x: 0.6 + 1e-3 * x * x, UNIT, sampler=sampler, **WHOLE)
    assert_sound(found, 0.6 + 1e-3 / 3, within=1e-6)


def test_products_of_columns_that_nearly_cancel():
    half = lambda x: jnp.where(x < 0.5, 1.0, 0.0)
    controls = [jaxmc.Control(half, 0.5)]
    found = jaxmc.integrate(lambda x: 0.6 * half(x) + 0.1 * x, UNIT, controls=controls, **WHOLE)
    assert_sound(found, 0.35)
    assert found.stderr == approx(0.1 / np.sqrt(48 * N), rel=5e-3)


def halves(x):
    return 0.6 * (x < 0.5), 0.7 * (x >= 0.5)


@pytest.mark.parametrize("f", [halves, jaxmc.black_box(halves, vectorized=True)])
@pytest.mark.usefixtures("lenient")
def test_a_covariance(f):
    c = np.asarray(jaxmc.integrate(f, UNIT, covariance=True, **WHOLE).covariance, float)
    assert c[0, 1] / np.sqrt(c[0, 0] * c[1, 1]) == approx(-1, rel=IN_A_BLOCK)


def test_gradients_through_a_product_and_a_table():
    def f(x, row, matrix, table):
        flat = 0.6 + 1e-6 * x
        return row @ flat + (matrix @ flat).sum() + 0.6 * table[(2 * x[0]).astype(int)]

    value = lambda args: jaxmc.integrate(f, CUBE, args=args, **WHOLE).value
    row, matrix, table = jax.jit(jax.grad(value))((jnp.ones(3), jnp.ones((2, 3)), jnp.ones(10**5)))
    np.testing.assert_allclose(np.vstack([row, matrix]), 0.6000005, rtol=2e-5)
    assert table.sum() == approx(0.6, rel=IN_A_BLOCK)
    assert table[0] == approx(0.3, abs=6 * 0.3 / np.sqrt(N))
