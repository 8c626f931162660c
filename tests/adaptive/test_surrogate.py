"""The tensor train that `adapt` fits as a control variate."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc
from experiments.integrals.base import side
from jaxmc._core.numerics import epsilon
from jaxmc.adaptive import search, surrogate_fit
from jaxmc.adaptive.cross_approximation import skeleton
from jaxmc.adaptive.methods import METHODS
from tests.helpers import KEY, approx, assert_sound, keys

cube = lambda: jaxmc.Box(0, 1, dim=6)
RATES = np.linspace(1, 3, 6)


def wave(x, rates):
    """Of rank 2. The best map alone leaves an error over 1e-5 at n = 2^18."""
    return jnp.cos(1 + rates @ x)


def wave_integral(rates):
    return (np.exp(1j) * (np.expm1(1j * rates) / (1j * rates)).prod()).real


def wave_slope(rates):
    rises = [wave_integral(rates + h) - wave_integral(rates - h) for h in 1e-6 * np.eye(6)]
    return np.array(rises) / 2e-6


def adapted(f=wave, over=None, args=(RATES,)):
    return jaxmc.adapt(f, over or cube(), key=KEY, n=2**17, args=args)


def reuse(tuned, f=wave, args=(RATES,), n=2**16):
    options = dict(proposal=tuned.proposal, sampler=tuned.sampler, args=args)
    return jaxmc.integrate(f, cube(), key=keys(2)[1], n=n, **options)


def test_a_skeleton_finds_the_rank_and_interpolates(float64):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(40, 3)) @ rng.normal(size=(3, 9))
    rows, basis, _ = skeleton(matrix, 5)
    np.testing.assert_allclose(basis.T @ matrix[rows], matrix, atol=1e-13)
    np.testing.assert_allclose(basis[:3, rows[:3]], np.eye(3), atol=1e-15)
    assert not basis[3:].any()


def test_a_train_that_fits_badly_still_has_the_mean_that_it_claims(float64):
    """The estimate's lack of bias rests on this alone."""
    f = lambda z: jnp.sqrt(0.05 + z @ z)
    surrogate = jax.tree.map(
        np.asarray, adapted(f, jaxmc.Normal(np.zeros(3), 1), ()).proposal.surrogate
    )
    (t, w), edges = special.roots_legendre(12), surrogate.train.edges[..., None]
    half = np.diff(edges, axis=1) / 2
    nodes = (edges[:, :-1] + half * (1 + t)).reshape(3, -1)
    masses = (half * w).reshape(3, -1) * np.exp(-(nodes**2) / 2) / math.sqrt(2 * math.pi)
    rows = np.eye(surrogate.train.cores.shape[1])[0]
    for powers, cores, mass in zip(*surrogate.train[1:3], masses, strict=True):
        factors = np.vander(t, powers.shape[1], increasing=True) @ powers
        rows = np.einsum("a,k,kab->b", rows, mass @ factors.reshape(len(mass), -1), cores)
    assert surrogate.helps and rows[0] == approx(surrogate.integral, rel=1e-9)

    z = np.random.default_rng(0).normal(size=(3, 1000))
    exact = np.sqrt(0.05 + (z * z).sum(axis=0))
    assert np.median(np.abs(surrogate.train.at(z) * 2**surrogate.exponent / exact - 1)) < 1e-6


@pytest.mark.long
def test_a_low_rank_is_used(precision):
    estimate = jaxmc.auto_integrate(wave, cube(), key=KEY, n=2**18, args=(RATES,))
    assert_sound(estimate, wave_integral(RATES), within=max(1e-10, 32 * epsilon()))


KINKS = np.array([0.3, 0.5, 0.77, 0.123])
CENTRES = np.array([[0.3, 0.6, 0.2, 0.7], [0.8, 0.35, 0.6, 0.4]])
CASES = {
    "kinks": (
        lambda x: jnp.exp(-4 * jnp.abs(x - KINKS).sum()),
        lambda: jaxmc.Box(0, 1, dim=4),
        ((2 - np.exp(-4 * KINKS) - np.exp(4 * KINKS - 4)) / 4).prod(),
    ),
    "modes": (
        lambda x: sum(jnp.exp(-60 * ((x - c) ** 2).sum()) for c in CENTRES),
        lambda: jaxmc.Box(0, 1, dim=4),
        side(CENTRES, 60).prod(axis=1).sum(),
    ),
    "half lines": (
        lambda x: jnp.exp(-x.sum()) * x.prod() * (1 + x.sum()),
        lambda: jaxmc.Box(0, math.inf, dim=5),
        11.0,
    ),
    "normal": (
        lambda z: jnp.cos(z.sum() / 2),
        lambda: jaxmc.Normal(np.zeros(12), 1),
        math.exp(-1.5),
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", ["kinks", "half lines", "modes", "normal"])
def test_other_shapes_and_bases(name, float64):
    f, over, exact = CASES[name]
    assert_sound(jaxmc.auto_integrate(f, over(), key=KEY, n=2**19), exact, within=1e-6)


@pytest.mark.long
def test_a_logarithm_beyond_the_range_of_floats(float64):
    f = lambda x: jnp.log(2 + wave(x, RATES)) - 5000
    estimate = jaxmc.auto_integrate(f, cube(), key=KEY, n=2**19, log=True)
    error = abs(estimate.log_value + 5000 - math.log(2 + wave_integral(RATES)))
    assert estimate.ok and error < 7 * estimate.rel_error < 1e-9


def test_a_tolerance_waits_for_points_that_would_show_what_the_train_lacks(float64):
    """The kink lies in a corner of 1e-4 of the cube, which no line crosses."""
    f, exact = lambda x: jnp.exp(x.sum()) + jnp.maximum(0.22 - x.sum(), 0), (math.e - 1) ** 4
    estimate = jaxmc.auto_integrate(f, jaxmc.Box(0, 1, dim=4), key=KEY, n=2**22, rtol=1e-4)
    assert_sound(estimate, exact + 0.22**5 / 120, within=1e-4)


def test_it_is_saved_and_serves_only_its_own_integrand(tmp_path, float64):
    jaxmc.save(tmp_path / "tuned", adapted())
    tuned = jaxmc.load(tmp_path / "tuned")
    assert_sound(reuse(tuned), wave_integral(RATES), within=1e-10)

    bare = dataclasses.replace(tuned, proposal=dataclasses.replace(tuned.proposal, surrogate=None))
    faint = lambda x, rates: 1e-20 * wave(x, rates)
    for f, rates in ((faint, RATES), (wave, RATES + 0.1)):
        assert reuse(tuned, f, (rates,)).value == reuse(bare, f, (rates,)).value
    assert reuse(bare).rel_error > 1e-6


def test_one_fitted_in_float32_claims_no_more_in_float64(tmp_path):
    f = lambda x: jnp.abs(4 * x - 2).prod()
    jaxmc.save(tmp_path / "tuned", tuned := adapted(f, args=()))
    assert_sound(estimate := reuse(tuned, f, ()), 1.0)
    # As in `auto_integrate`, the error bar also holds what lies past the last floats of each face.
    assert abs(estimate.value - 1) <= 32 * epsilon() and estimate.stderr <= 64 * epsilon()
    with jax.enable_x64(True):
        assert_sound(reuse(jaxmc.load(tmp_path / "tuned"), f, ()), 1.0)


@pytest.mark.long
def test_a_reused_one_under_vmap_and_grad(float64):
    tuned, rows = adapted(), np.stack([RATES, RATES + 0.1])

    def value(rates):
        estimate = reuse(tuned, args=(rates,), n=2**14)
        return estimate.value, estimate.stderr

    (values, errors), slopes = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))(rows)
    assert errors[0] < 1e-10 and errors[1] > 1e-7
    for rates, value, error, slope in zip(rows, values, errors, slopes, strict=True):
        assert abs(value - wave_integral(rates)) < 12 * error
        # Independent points would leave 0.4 / 128.
        assert slope == approx(wave_slope(rates), abs=0.003)


@pytest.mark.long
@pytest.mark.parametrize("methods", [["Plain", "Surrogate"], None], ids=["one", "all"])
def test_it_is_fitted_under_jit_and_grad_of_a_closure(methods, float64):
    def value(rates):
        f = lambda x: wave(x, rates)
        estimate = jaxmc.auto_integrate(f, cube(), key=KEY, n=2**18, methods=methods)
        return estimate.value, estimate

    slope, estimate = jax.jit(jax.grad(value, has_aux=True))(RATES)
    assert_sound(estimate, wave_integral(RATES), within=1e-10)
    assert slope == approx(wave_slope(RATES), abs=0.003)


def test_a_black_box_is_called_inside_its_domain_and_at_most_n_times(float64):
    calls = []

    def outside_jax(x):
        assert ((x > 0) & (x < 1)).all()
        calls.append(len(x))
        return np.cos(1 + x @ (4 * RATES))

    f = jaxmc.black_box(outside_jax, vectorized=True)
    estimate = jaxmc.auto_integrate(f, cube(), key=KEY, n=2**18)
    assert sum(calls) <= estimate.n <= 2**18
    assert_sound(estimate, wave_integral(4 * RATES))
    # Its bar allows for a jump. On so quick a wave, a map alone would not beat that.
    assert abs(estimate.value - wave_integral(4 * RATES)) < estimate.stderr / 100


@pytest.mark.long
def test_a_fit_that_fails_gives_the_methods_their_pilots_back(float64, monkeypatch):
    def run(**how):
        return jaxmc.auto_integrate(f, jaxmc.Box(0, 1, dim=4), key=KEY, n=2**18, **how)

    def failing(*inputs):
        fits.append(fitted := fit(*inputs))
        return fitted._replace(helps=np.False_)

    def noting(*inputs, **how):
        runs.append(int((pilots := run_pilots(*inputs, **how)).runs))
        return pilots

    f, fits, runs = lambda x: 1 / (0.1 + x.sum()), [], []
    fit, run_pilots = surrogate_fit.fit_surrogate, search.run_pilots
    monkeypatch.setattr(surrogate_fit, "fit_surrogate", failing)
    monkeypatch.setattr(search, "run_pilots", noting)
    monkeypatch.setattr("jaxmc.adaptive.budget._MOST_WITH_LOAN", 0)  # as in a longer run
    estimate = run()
    without = run(methods=[method.name for method in METHODS])
    # The test of its rank took one pilot's evaluations.
    assert len(fits) == 1 and runs[0] < runs[1] and runs[1] >= runs[2] - 1
    assert estimate.n <= 2**18 and estimate.value == approx(without.value, rel=1e-4)
