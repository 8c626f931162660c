"""Each method's map against its own density, and the structure that each is there for."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from experiments.more_problems import MORE, log_equicorrelated
from experiments.problems import SUITE
from experiments.published import PUBLISHED
from jaxmc._numerics import epsilon
from jaxmc.adaptive.methods import METHODS, GaussianMixture
from jaxmc.adaptive.slopes import slopes_at
from jaxmc.problem.observe import observe_in_probit
from jaxmc.problem.pose import pose
from tests.helpers import KEY, approx, assert_sound, keys

INF = math.inf
PROBLEMS = {problem.name: problem for problem in SUITE + PUBLISHED + MORE}
BASES = {
    "cube": lambda: jaxmc.Box(-1, 2, dim=4),
    "sides": lambda: jaxmc.Box([-1, -1, -INF, -INF], [2, INF, 2, INF]),
    "normal": lambda: jaxmc.Normal(np.zeros(4), 1),
}


def cut_peak(x):
    return jnp.where(x.sum() > -0.5, jnp.exp(-4 * (x @ x) - 2 * x[0] * x[3]), 0)


@pytest.mark.parametrize("base", BASES)
def test_every_map_agrees_with_its_density(base, float64):
    q = jax.tree.map(np.asarray, jaxmc.adapt(cut_peak, BASES[base](), key=KEY, n=2**16).proposal)
    assert tuple(map(type, q.methods)) == METHODS
    u, step = np.random.default_rng(0).uniform(0.1, 0.9, (4, 50)), 1e-6 * np.eye(4)[:, :, None]
    for index, method in enumerate(q.methods):
        one = dataclasses.replace(q, chosen=np.int32(index))
        z, log_ratio = one.draw_in_probit(u)
        assert one.log_ratio_in_probit(z) == approx(log_ratio, abs=1e-7), method
        if not isinstance(method, GaussianMixture):  # that is many to one
            slopes = [one.draw_in_probit(u + h)[0] - one.draw_in_probit(u - h)[0] for h in step]
            log_volume = np.linalg.slogdet(np.transpose(slopes) / 2e-6)[1]
            log_base = -(z * z + math.log(2 * math.pi)).sum(axis=0) / 2
            assert log_base + log_ratio == approx(-log_volume, abs=1e-4), method


@pytest.mark.parametrize("base", BASES)
def test_slopes_are_those_of_the_weight(base, float64):
    problem = pose(lambda x: jnp.exp(jnp.sin(x).sum()), BASES[base]())
    z, steps = np.random.default_rng(0).normal(size=(4, 32)), 1e-6 * np.eye(4)[:, :, None]

    def log_weights(z):
        observed = observe_in_probit(problem, z, 0 * z[0])
        return observed.log_size + observed.log_unit

    found, rises = slopes_at(problem, z), [log_weights(z + h) - log_weights(z - h) for h in steps]
    assert np.ptp(found.log_size - log_weights(z)) < 1e-9
    np.testing.assert_allclose(found.in_probit, np.array(rises) / 2e-6, rtol=1e-5, atol=1e-6)


def posed(name):
    problem = PROBLEMS[name]
    over = jaxmc.Box(problem.lower, problem.upper, dim=problem.dim)
    over = jaxmc.Normal(np.zeros(problem.dim), 1) if problem.gaussian else over
    return lambda x: problem.f(jnp, x), over, problem.exact


@pytest.mark.optimised
@pytest.mark.parametrize(
    "name, within",  # each bound is a tenth or less of what a spline or a mixture gives
    [
        ("cuba2_edge3", 1e-9),
        ("correlated10", 1e-12),
        ("asian16_k100", 1e-7),
        ("banana2", 1e-9),
        ("funnel10", 3e-4),
        ("rp107_10", 5e-5),
    ],
)
def test_structure_is_found_and_used(name, within, float64, lenient):
    f, over, exact = posed(name)
    assert_sound(jaxmc.auto_integrate(f, over, key=KEY, n=2**20), exact, within)


@pytest.mark.optimised
def test_an_orthant_of_100_correlated_normals():
    f, orthant = lambda x: log_equicorrelated(jnp, x), jaxmc.Box(-INF, 0, dim=100)
    assert_sound(jaxmc.auto_integrate(f, orthant, key=KEY, n=2**18, log=True), 1 / 101, within=0.02)


@pytest.mark.optimised
def test_gradients_lead_to_modes_that_sampling_misses(float64, lenient):
    def f(x, centres):
        return jnp.exp(-(((x - centres) / 0.5) ** 2).sum(axis=1) / 2) @ np.array([9.0, 3, 1])

    for seed, key in enumerate(keys(3)):
        centres = np.random.default_rng(seed).uniform(-4, 4, (3, 10))
        box = jaxmc.Box(-10, 10, dim=10)
        estimate = jaxmc.auto_integrate(f, box, key=key, n=2**20, args=(centres,))
        assert_sound(estimate, 13 * (math.pi / 2) ** 5, within=2e-3)


def test_an_exact_method_stops_early_and_can_be_saved_and_reused(tmp_path, precision):
    f, cube = lambda x: jnp.exp(-200 * ((x - 0.5) ** 2).sum()), jaxmc.Box(0, 1, dim=3)
    exact, rounding = (math.pi / 200) ** 1.5, 64 * epsilon()
    estimate = jaxmc.auto_integrate(f, cube, key=KEY, n=2**22)
    assert_sound(estimate, exact, rounding)
    assert estimate.n < 2**20

    jaxmc.save(tmp_path / "tuned", jaxmc.adapt(f, cube, key=KEY, n=2**20))
    tuned = jaxmc.load(tmp_path / "tuned")
    assert tuned.method == "Laplace" and tuned.sampler.periodize == "tent"
    options = dict(proposal=tuned.proposal, sampler=tuned.sampler)
    assert_sound(jaxmc.integrate(f, cube, key=keys(2)[1], n=2**18, **options), exact, rounding)


def test_a_proposal_has_one_method_for_lattices_and_one_for_other_points(float64):
    f, square = lambda x: (x[0] + x[1]) ** -0.5, jaxmc.Box(0, 1, dim=2)
    tuned, exact = jaxmc.adapt(f, square, key=KEY, n=2**16), 8 * (math.sqrt(2) - 1) / 3
    run = lambda sampler: jaxmc.integrate(
        f, square, key=keys(2)[1], n=2**16, proposal=tuned.proposal, sampler=sampler
    )
    assert_sound(run(tuned.sampler), exact, within=1e-9)
    assert_sound(run(jaxmc.IID()), exact, within=1e-3)  # as plain sampling gives 1.4e-3


def test_an_integrand_with_no_gradient_is_called_at_most_n_times():
    calls = []

    def outside_jax(x):
        calls.append(len(x))
        return np.exp(x.sum(axis=1))

    def f(x):
        return jax.pure_callback(outside_jax, x[0], x, vmap_method="expand_dims")

    estimate = jaxmc.auto_integrate(f, jaxmc.Box(0, 1, dim=2), key=KEY, n=2**17)
    assert_sound(estimate, (math.e - 1) ** 2, within=1e-4)
    assert 2**16 < sum(calls) <= estimate.n <= 2**17
