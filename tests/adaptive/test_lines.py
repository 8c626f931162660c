"""Line sampling makes an edge smooth, and leaves derivatives and other ways in as they are."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from experiments.integrals import PROBLEMS
from experiments.integrals.limit_states import LIMIT_STATES
from tests.helpers import KEY, approx, assert_sound, keys

pytestmark = pytest.mark.usefixtures("lenient")


def normals(dim):
    return jaxmc.Normal(np.zeros(dim), 1)


def beyond(u, level):
    return u.sum() / math.sqrt(u.size) > level


def call(u, level):
    return jnp.maximum(u.sum() / math.sqrt(u.size) - level, 0)


def test_a_flat_edge_costs_a_lattice_nothing(float64):
    """One misplaced point of the 2,560 would be an error of 4e-4."""
    for key in keys(4):
        estimate = jaxmc.auto_integrate(beyond, normals(20), key=key, n=4096, args=(5.0,))
        assert estimate.ok and estimate.value == approx(stats.norm.sf(5), rel=1e-5)


@pytest.mark.short("float32")
def test_a_thin_band_that_is_bent_and_tilted(precision):
    """Its two faces have opposite normals."""
    event = LIMIT_STATES["tilted_shell5"]
    inside = lambda u: event.g(jnp, u) < 0
    for key in keys(3):
        estimate = jaxmc.auto_integrate(inside, normals(5), key=key, n=2**17)
        assert_sound(estimate, event.exact, within=0.015)


@pytest.mark.long
def test_a_black_box_gives_its_surface_by_differences(float64):
    model = jaxmc.black_box(lambda u: np.exp(-0.2 * u.sum(axis=1)) - 0.3, vectorized=True)
    estimate = jaxmc.auto_integrate(jaxmc.cut(model), normals(4), key=KEY, n=2**14, methods="Lines")
    assert estimate.ok and estimate.value == approx(stats.norm.sf(-math.log(0.3) / 0.4), rel=1e-4)


@pytest.mark.short("first")
@pytest.mark.parametrize("order", ["first", "second"])
def test_a_derivative_finds_the_edge_on_which_the_points_crowd(order):
    f, level = (beyond, 4.0) if order == "first" else (call, 0.5)
    found = jaxmc.adapt(f, normals(6), key=KEY, n=4096, args=(level,), methods="Lines")
    how = dict(key=keys(2)[1], n=2**14, proposal=found.proposal, sampler=found.sampler)
    slope = jax.grad(lambda a: jaxmc.expectation(f, normals(6), args=(a,), **how).value)
    slope = jax.jit(slope if order == "first" else jax.grad(slope))
    for near in (level, level + 1e-3):
        assert abs(slope(near)) == approx(stats.norm.pdf(near), rel=0.02)


@pytest.mark.long
def test_a_surface_that_bends_toward_the_origin_is_left_to_other_methods(float64):
    """If one run in twenty failed, over six in forty would do so once in 300 times."""
    problem, wrong = PROBLEMS["tie_rod3"], 0
    f = lambda z: problem.f(jnp, z)
    for key in keys(40):
        with warnings.catch_warnings(action="ignore", category=jaxmc.EstimateWarning):
            estimate = jaxmc.auto_integrate(f, normals(3), key=key, n=4096)
        wrong += bool(estimate.ok and abs(estimate.value - problem.exact) > 4 * estimate.stderr)
    assert wrong <= 6


@pytest.mark.long
def test_the_surface_is_fitted_under_jit(float64):
    problem = PROBLEMS["asian_arith16"]
    f, how = lambda z: problem.f(jnp, z), dict(n=4096, methods="Lines")
    run = jax.jit(lambda key: jaxmc.auto_integrate(f, normals(16), key=key, **how))
    assert_sound(run(KEY), problem.exact, within=3e-4)
