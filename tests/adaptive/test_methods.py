"""Each method's map against its own density, and the structure that each is there for."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from experiments.integrals import PROBLEMS
from experiments.integrals.peaks import log_equicorrelated
from jaxmc._core.numerics import epsilon
from jaxmc.adaptive.evaluation import gradients_at
from jaxmc.adaptive.methods import METHODS, TemperedFit
from jaxmc.distributions.reweighted import Numbers
from jaxmc.engine.evaluator import Evaluator
from jaxmc.engine.integral import Integral
from tests.helpers import KEY, approx, assert_honest, assert_sound, keys, warns

INF = math.inf
BASES = {
    "cube": lambda: jaxmc.Box(-1, 2, dim=4),
    "sides": lambda: jaxmc.Box([-1, -1, -INF, -INF], [2, INF, 2, INF]),
    "normal": lambda: jaxmc.Normal(np.zeros(4), 1),
}


cut_peak = jaxmc.cut(lambda x: -0.5 - x.sum(), lambda x: jnp.exp(-4 * (x @ x) - 2 * x[0] * x[3]))


U, STEPS = np.random.default_rng(0).uniform(0.1, 0.9, (4, 50)), 1e-6 * np.eye(4)[:, :, None]


@functools.cache
def each_map(base):
    """A proposal for each method, and its map's Jacobian at `U` by differences."""
    q = jax.tree.map(np.asarray, jaxmc.adapt(cut_peak, BASES[base](), key=KEY, n=2**17).proposal)
    assert set(map(type, q.methods)) == set(METHODS) - {TemperedFit}
    maps = [dataclasses.replace(q, chosen=np.int32(index)) for index in range(len(q.methods))]
    rises = lambda q: [in_probit(q, U + h)[0] - in_probit(q, U - h)[0] for h in STEPS]
    return [(one, np.array(rises(one)) / 2e-6) for one in maps]


def in_probit(q, u):
    numbers = q.warp(Numbers(u))
    return numbers.in_probit(), numbers.log_density


@pytest.mark.short("normal", "sides")
@pytest.mark.parametrize("base", ["cube", "normal", "sides"])
def test_every_map_agrees_with_its_density(base, float64):
    for q, jacobian in each_map(base):
        method, (z, log_ratio) = q.methods[q.chosen], in_probit(q, U)
        assert q.log_ratio_in_probit(z) == approx(log_ratio, abs=1e-7), method
        if not method.is_mixture:  # that is many to one
            log_volume = np.linalg.slogdet(jacobian.T)[1]
            log_base = -(z * z + math.log(2 * math.pi)).sum(axis=0) / 2
            assert log_base + log_ratio == approx(-log_volume, abs=1e-4), method


@pytest.mark.long
@pytest.mark.parametrize("base", ["sides", "cube", "normal"])
def test_every_map_has_the_derivative_that_the_edge_of_a_cut_needs(base, float64):
    summed = jax.jit(jax.grad(lambda u, q: in_probit(q, u)[0].sum()))
    for q, jacobian in each_map(base):
        np.testing.assert_allclose(summed(U, q), jacobian.sum(axis=1), 1e-4, 1e-4)


@pytest.mark.parametrize("base", BASES)
def test_gradients_are_those_of_the_weight(base, float64):
    evaluator = Evaluator(Integral.of(lambda x: jnp.exp(jnp.sin(x).sum()), BASES[base]()))
    z = np.random.default_rng(0).normal(size=(4, 32))

    def log_weights(z):
        observed = evaluator.observe_in_probit(z, 0 * z[0])
        return observed.log_size + observed.log_unit

    found, rises = (
        gradients_at(evaluator, z),
        [log_weights(z + h) - log_weights(z - h) for h in STEPS],
    )
    assert np.ptp(found.log_size - log_weights(z)) < 1e-9
    np.testing.assert_allclose(found.in_probit, np.array(rises) / 2e-6, rtol=1e-5, atol=1e-6)


def posed(name):
    problem = PROBLEMS[name]
    over = jaxmc.Box(problem.lower, problem.upper, dim=problem.dim)
    over = jaxmc.Normal(np.zeros(problem.dim), 1) if problem.gaussian else over
    return lambda x: problem.f(jnp, x), over, problem.exact


@pytest.mark.short("cuba2_edge3-1e-09", "rp107_10-5e-05")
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


@pytest.mark.long
@pytest.mark.optimised
def test_an_orthant_of_100_correlated_normals():
    f, orthant = lambda x: log_equicorrelated(jnp, x), jaxmc.Box(-INF, 0, dim=100)
    assert_sound(jaxmc.auto_integrate(f, orthant, key=KEY, n=2**18, log=True), 1 / 101, within=0.02)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("runs", [1, 3])
def test_gradients_lead_to_modes_that_sampling_misses(runs, float64, lenient):
    def f(x, centres):
        return jnp.exp(-(((x - centres) / 0.5) ** 2).sum(axis=1) / 2) @ np.array([9.0, 3, 1])

    for seed, key in enumerate(keys(runs)):
        centres = np.random.default_rng(seed).uniform(-4, 4, (3, 10))
        box = jaxmc.Box(-10, 10, dim=10)
        estimate = jaxmc.auto_integrate(f, box, key=key, n=2**20, args=(centres,))
        assert_sound(estimate, 13 * (math.pi / 2) ** 5, within=2e-3)


@pytest.mark.short("float32")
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


@pytest.mark.long
def test_a_proposal_has_one_method_for_lattices_and_one_for_other_points(float64):
    f, square = lambda x: (x[0] + x[1]) ** -0.5, jaxmc.Box(0, 1, dim=2)
    tuned, exact = jaxmc.adapt(f, square, key=KEY, n=2**16), 8 * (math.sqrt(2) - 1) / 3
    run = lambda sampler: jaxmc.integrate(
        f, square, key=keys(2)[1], n=2**16, proposal=tuned.proposal, sampler=sampler
    )
    assert_sound(run(tuned.sampler), exact, within=1e-9)
    assert_sound(run(jaxmc.IID()), exact, within=1e-3)  # as plain sampling gives 1.4e-3


@pytest.mark.device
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


NAMES = [method.name for method in METHODS if method is not TemperedFit]


def half_peak(x, edge, steepness):
    return jnp.where(x[0] + x[1] < edge, jnp.exp(-steepness * ((x - 0.3) ** 2).sum()), 0)


@pytest.mark.short("Laplace", "Lines", "Separable", "Rotated")
@pytest.mark.parametrize("name", NAMES)
def test_each_method_works_alone(name):
    """Also where its fit fails: a constant has no gradient, no surface and no peak."""
    space, how = jaxmc.Box(-5, 5, dim=2), dict(key=KEY, n=2**17, methods=[name])
    f, half, constant, nothing = half_peak, (0.6, 2.0), (20.0, 0.0), (-20.0, 2.0)
    if name == "DesignPoints":
        f = jaxmc.cut(lambda x, edge, _: x.sum() - edge, half_peak)
    assert_sound(jaxmc.auto_integrate(f, space, args=half, **how), math.pi / 4, within=0.01)
    assert_honest(jaxmc.auto_integrate(f, space, args=constant, **how), 100)
    tuned = jaxmc.adapt(f, space, args=half, **how | dict(n=2**15))
    assert tuned.method == name and {method.name for method in tuned.proposal.methods} == {name}
    with warns("no_hits"):
        assert jaxmc.auto_integrate(f, space, args=nothing, **how).value == 0


def round_peak(x):
    return jnp.exp(-20 * ((x - 0.5) ** 2).sum())


@pytest.mark.long
def test_only_the_methods_named_are_held():
    cube, how = jaxmc.Box(-1, 2, dim=3), dict(n=2**17, methods="Separable")
    shapes = jax.eval_shape(lambda key: jaxmc.adapt(round_peak, cube, key=key, **how), KEY).proposal
    assert [method.name for method in shapes.methods] == ["Separable"] and shapes.surrogate is None
    sample = jaxmc.weighted_sample(round_peak, cube, key=KEY, n=2**14, methods=["Laplace"])
    assert sample.estimate.ess > 0.99 * len(sample.log_weights)  # it is exact for a Gaussian


@pytest.mark.long
def test_a_spline_is_fitted_under_jit():
    cube, how = jaxmc.Box(-1, 2, dim=3), dict(n=2**17, methods="Separable")
    run = jax.jit(lambda key: jaxmc.auto_integrate(round_peak, cube, key=key, **how))
    assert_sound(run(KEY), (math.pi / 20) ** 1.5, within=1e-3)


def test_methods_that_cannot_be_used():
    how = dict(key=KEY, n=2**12)
    for methods in ([], ["VEGAS"], 3, [jaxmc.Vegas]):
        with pytest.raises(ValueError, match="`methods` must list some of Plain, Lines"):
            jaxmc.auto_integrate(jnp.sum, jaxmc.Box(0, 1), methods=methods, **how)
    with pytest.raises(ValueError, match='"Widened" needs at most 8 dimensions'):
        jaxmc.adapt(jnp.sum, jaxmc.Box(0, 1, dim=9), methods=["Widened"], **how)
    with pytest.raises(ValueError, match="cannot be used with a `proposal`"):
        q = jaxmc.Normal(0, 1)
        jaxmc.weighted_sample(jnp.exp, q, proposal=q, methods=["Plain"], **how)
