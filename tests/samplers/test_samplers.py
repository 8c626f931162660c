import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import jaxmc
from jaxmc.samplers import sobol
from jaxmc.samplers.sobol import digits
from tests.helpers import KEY, UNIT, approx, for_each_key, keys

E = math.e
VARIANCE = (E**2 - 1) / 2 - (E - 1) ** 2  # of exp(U)
HALVES = [jaxmc.Box(0, 0.5), jaxmc.Box(0.5, 1)]


def spread_of_exp(a, b):
    mean = (math.exp(b) - math.exp(a)) / (b - a)
    return math.sqrt((math.exp(2 * b) - math.exp(2 * a)) / (2 * (b - a)) - mean**2)


def skewed(x):
    return jnp.where(x < 0.5, x, 9 * x)


# Options, an integrand on [0, 1], its integral, and n times the variance that theory predicts.
THEORY = {
    "iid": ({}, jnp.exp, E - 1, VARIANCE),
    "antithetic": (dict(sampler=jaxmc.Antithetic()), jnp.exp, E - 1, VARIANCE + E - (E - 1) ** 2),
    "grid": (
        dict(sampler=jaxmc.Stratified(4)),
        jnp.exp,
        E - 1,
        np.mean([spread_of_exp(j / 4, j / 4 + 0.25) ** 2 for j in range(4)]),
    ),
    "boxes": (
        dict(sampler=jaxmc.Stratified([jaxmc.Box(0, 0.3), jaxmc.Box(0.3, 1)])),
        jnp.exp,
        E - 1,
        0.3 * spread_of_exp(0, 0.3) ** 2 + 0.7 * spread_of_exp(0.3, 1) ** 2,
    ),
    # (Σ volume × σ)², and the pilot takes a sixteenth. Proportional allocation gives 41/48.
    "optimal": (dict(sampler=jaxmc.Stratified(HALVES, "optimal")), skewed, 3.5, 25 / 48 * 16 / 15),
    "latin": (dict(sampler=jaxmc.LatinHypercube()), jnp.exp, E - 1, (E**2 - 1) / 24 / 64**2),
    "sobol": (
        dict(sampler=jaxmc.Sobol()),
        lambda x: 1.0 * jnp.where(x < 1 / 3, 1, 0),
        1 / 3,
        2 / 9 / 128,
    ),
    "fitted control": (
        dict(controls=[jaxmc.Control(lambda x: x, 0.5)]),
        jnp.exp,
        E - 1,
        VARIANCE - 12 * (1 - (E - 1) / 2) ** 2,
    ),
    "given control": (
        dict(controls=[jaxmc.Control(lambda x: x, 0.5, 1)]),
        jnp.exp,
        E - 1,
        VARIANCE + 1 / 12 - 2 * (1 - (E - 1) / 2),
    ),
}


IN_FULL = ["antithetic", "optimal", "latin"]


@pytest.mark.short("iid", "grid", "sobol", "fitted control", "given control")
@pytest.mark.parametrize("name", [name for name in THEORY if name not in IN_FULL])
def test_variance_matches_theory(name):
    options, f, exact, predicted = THEORY[name]
    runs, n = 200, 1024
    estimates = for_each_key(lambda key: jaxmc.integrate(f, UNIT, key=key, n=n, **options), runs)
    errors = np.asarray(estimates.value, float) - exact
    assert np.all(estimates.n == n)
    assert abs(errors.mean()) < 5 * math.sqrt(predicted / n / runs)
    # The variance of 200 near-normal values has a relative error of 10%. The mean of their own
    # estimates, each with at least 7 degrees of freedom, has one of under 4%.
    assert n * errors.var() == approx(predicted, rel=0.5)
    assert n * np.mean(estimates.variance) == approx(predicted, rel=0.16)


@pytest.mark.short("antithetic", "latin")
@pytest.mark.parametrize("name", THEORY)
def test_variance_and_coverage_match_theory(name):
    options, f, exact, predicted = THEORY[name]
    runs, n = 2000, 1024
    estimates = jax.vmap(lambda key: jaxmc.integrate(f, UNIT, key=key, n=n, **options))(keys(runs))
    errors = np.asarray(estimates.value, float) - exact
    assert np.all(estimates.n == n)
    assert abs(errors.mean()) < 5 * errors.std() / math.sqrt(runs) + 2e-7
    # The variance of 2000 near-normal values has a relative error of 3.2%.
    assert n * errors.var() == approx(predicted, rel=0.16)
    assert n * np.mean(estimates.variance) == approx(predicted, rel=0.16)
    low, high = map(np.asarray, estimates.interval())
    covered = np.mean((low <= exact) & (exact <= high))
    assert 0.93 < covered < (1.01 if name == "sobol" else 0.97)  # ± 4 binomial errors


@pytest.mark.long
def test_fitted_controls_have_no_bias_at_small_n():
    controls = [jaxmc.Control(lambda x: x, 0.5), jaxmc.Control(lambda x: x**2, 1 / 3)]
    run = lambda key: jaxmc.integrate(lambda x: x**5, UNIT, key=key, n=12, controls=controls).value
    errors = np.asarray(jax.vmap(run)(keys(20_000)), float) - 1 / 6
    # Fitting on the same points would leave a bias of 40 of these standard errors.
    assert abs(errors.mean()) < 5 * errors.std() / math.sqrt(len(errors))


@pytest.mark.parametrize("dim, count", [(40, 1024), (sobol.MAX_DIM, 16)])
def test_unscrambled_sobol_points_are_scipys(dim, count):
    index = np.arange(count, dtype=np.uint32)
    columns = sobol.direction_numbers(dim)[:, None]
    ours = np.asarray(digits(columns, index ^ (index >> 1)))[:, 0].T / 2**sobol.BITS
    np.testing.assert_array_equal(ours, qmc.Sobol(dim, scramble=False).random(count))


def test_late_direction_numbers_are_scipys():
    engine = qmc.Sobol(100, scramble=False).fast_forward(2**20 - 1)
    # In Gray-code order, point 2^k - 1 is column k - 1 alone.
    np.testing.assert_array_equal(sobol.direction_numbers(100)[:, 19] / 2**30, engine.random(1)[0])


@pytest.mark.parametrize(
    "sampler, n",
    [(jaxmc.Sobol(), 8 * 256), (jaxmc.Lattice(), 8 * 256), (jaxmc.LatinHypercube(), 16 * 211)],
)
def test_every_slice_of_every_axis_gets_one_point(sampler, n, precision):
    layout = sampler.layout(n, 5, n)
    index = jnp.arange(layout.length, dtype="uint32")
    u = jax.jit(lambda: sampler.stream(KEY, layout, 5, layout.length)(jnp.uint32(0), index))()
    u = np.sort(np.asarray(u, float)) * layout.length
    assert np.abs(u - np.arange(layout.length) - 0.5).max() <= 0.5001
    assert 0 < u.min() and u.max() < layout.length


@pytest.mark.long
def test_latin_hypercube_pairs_its_axes_at_random():
    f, square = lambda x: (x[0] - 0.5) * (x[1] - 0.5), jaxmc.Box(0, 1, dim=2)
    run = lambda key: jaxmc.integrate(f, square, key=key, n=1600, sampler=jaxmc.LatinHypercube())
    values = np.asarray(jax.vmap(run)(keys(2000)).value)
    assert 1600 * np.mean(values**2) == approx(1 / 144, rel=0.16)


def test_sobol_converges_at_order_three_halves(float64):
    f, square = lambda x: jnp.exp(x[0] * x[1]), jaxmc.Box(0, 1, dim=2)
    run = lambda key, n: jaxmc.integrate(f, square, key=key, n=n, sampler=jaxmc.Sobol())
    error = lambda n: np.median(np.abs(for_each_key(run, 64, n).value - 1.3179021514544038))
    assert math.log2(error(2**8) / error(2**16)) / 8 > 1.3


@pytest.mark.parametrize("n", [9, 1000, 10**6 + 3, 5 * 10**9, 10**12])
def test_sobol_uses_its_budget_in_balanced_replicates_that_never_wrap(n):
    layout = jaxmc.Sobol().layout(n, 3, n)
    assert 8 / 9 * n <= layout.n <= n
    assert layout.length & (layout.length - 1) == 0 and layout.length <= 2**sobol.BITS


def test_direction_numbers_through_scipys_public_interface():
    np.testing.assert_array_equal(sobol.from_points(50, 14), sobol.direction_numbers(50, 14))
