"""Posteriors that no method fits at first, and the parts that find their mass."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

import jaxmc
from experiments.integrals.held_out_posteriors import phase_at_the_ends
from experiments.integrals.posteriors import BY_NAME
from jaxmc._core.numerics import real
from jaxmc.adaptive.evaluation import LogDensity
from jaxmc.adaptive.methods.autoregressive import Autoregressive, polished, refitted
from jaxmc.adaptive.methods.tempered import GaussianScales, TemperedFit
from jaxmc.adaptive.modes import find_modes
from jaxmc.adaptive.smc import Path, Swarm, Temperature, moved
from jaxmc.engine.evaluator import Evaluator
from jaxmc.engine.integral import Integral
from tests.helpers import KEY, approx, assert_honest, assert_sound, keys, warns

SIGNS, LEAN = 5, 0.4
SPREADS = np.array([1, 0.1, 0.2, 0.2, 0.2, 0.2])


def wells(x, xp=jnp):
    """Each axis has narrow modes at ±2, which makes 32. A rotation hides that it is a product."""
    y = x - 2 * x.mean(axis=-1, keepdims=True)
    log_peak = lambda at, share: math.log(share) - ((y - at) / 0.2) ** 2 / 2
    each = xp.logaddexp(log_peak(2, 1 - LEAN), log_peak(-2, LEAN))
    return (each - math.log(0.2 * math.sqrt(2 * math.pi))).sum(axis=-1)


def space(dim):
    return jaxmc.Box(-math.inf, math.inf, dim=dim)


@pytest.mark.long
@pytest.mark.parametrize(
    "name, n",
    [("eight_schools", 2**18), ("linreg12", 2**17), ("gmm4", 2**19), ("hier30", 2**19)],
)
def test_evidence(name, n, float64, lenient):
    assert_sound(evidence(name, n)(KEY), 1, within=0.02)


@pytest.mark.long
@pytest.mark.optimised
def test_a_surrogate_is_doubted_where_the_proposal_does_not_go(float64, lenient):
    target = BY_NAME["manywell32"]  # a product with 65,536 modes, of which a mixture reaches two
    log_f, box = lambda x: target.logf(x) - target.log_z, jaxmc.Box(target.lower, target.upper)
    how = dict(n=2**20, log=True, methods=["GaussianMixture", "Surrogate"])
    with warnings.catch_warnings(action="ignore", category=jaxmc.EstimateWarning):
        estimate = jaxmc.auto_integrate(log_f, box, key=KEY, **how)
    assert abs(estimate.value - 1) < 5 * estimate.stderr < 0.1


@pytest.mark.long
@pytest.mark.parametrize("runs", [2, 8])
def test_a_peak_across_the_ends_of_an_angle(runs, float64, lenient):
    target = phase_at_the_ends()  # 2.5% of it lies at the far end, among many lesser modes
    log_f, box = lambda x: target.logf(x) - target.log_z, jaxmc.Box(target.lower, target.upper)
    with warnings.catch_warnings(action="ignore", category=jaxmc.EstimateWarning):
        for key in keys(runs):
            assert_honest(jaxmc.auto_integrate(log_f, box, key=key, n=2**17, log=True), 1)


@pytest.mark.long
def test_each_mode_has_its_weight(precision):
    sample = jaxmc.weighted_sample(wells, space(SIGNS), key=KEY, n=2**19, log=True)
    assert_sound(sample.estimate, 1, within=0.01)
    lefts = (np.arange(2**SIGNS)[:, None] >> np.arange(SIGNS)) % 2 == 1
    shares = sample.mean(lambda x: ((x - 2 * x.mean() < 0)[None] == lefts).all(axis=1))
    exact = np.where(lefts, LEAN, 1 - LEAN).prod(axis=1)
    assert (np.abs(shares - exact) < 6 * np.sqrt(exact / sample.estimate.ess)).all()


def with_one_mixture(key):
    target = BY_NAME["gmm4"]  # it has 24 modes
    box, how = jaxmc.Box(target.lower, target.upper), dict(log=True, methods="GaussianMixture")
    return jaxmc.auto_integrate(target.logf, box, key=key, n=2**18, **how)


def test_modes_that_the_first_search_cannot_follow_are_reported(float64, lenient):
    with warns("missed_mass"):
        with_one_mixture(KEY)


@pytest.mark.long
def test_they_are_reported_under_jit_too(float64, lenient):
    assert jax.jit(with_one_mixture)(KEY).status == jaxmc.Status.missed_mass


def evidence(name, n, **how):
    """A function from a key to an estimate of 1."""
    target = BY_NAME[name]
    log_f, box = lambda x: target.logf(x) - target.log_z, jaxmc.Box(target.lower, target.upper)
    return lambda key: jaxmc.auto_integrate(log_f, box, key=key, n=n, log=True, **how)


@pytest.mark.short("rosen_hybrid10")
@pytest.mark.parametrize("name", ["rosen_hybrid10", "eight_schools", "hier30", "funnel20"])
def test_a_small_budget_continues_the_population(name, float64, lenient):
    with warnings.catch_warnings(action="ignore", category=jaxmc.EstimateWarning):
        runs = list(map(evidence(name, 2**15), keys(3)))
    for run in runs:
        assert_honest(run, 1)
    assert np.median([abs(run.log_value) for run in runs]) < 0.05


def bent_ridge(x):
    """No polynomial follows it far."""
    means = jnp.stack([0, jnp.exp(x[0]), jnp.log1p(x[1] ** 2), x[2] * x[0], 1 / (1 + x[3] ** 2)])
    return norm.logpdf(x, means, jnp.array([0.8, 0.05, 0.05, 0.1, 0.03])).sum()


def two_bananas(x):
    """Newton's method reaches both tops, and neither has a Laplace approximation."""
    one = lambda y: norm.logpdf(y, jnp.stack([0, y[0] ** 2, *[y[1] / 2] * 4]), SPREADS).sum()
    return jnp.logaddexp(math.log(0.8) + one(x - 4), math.log(0.2) + one(-x - 4))


@pytest.mark.parametrize("log_f, dim", [(bent_ridge, 5), (two_bananas, 6)], ids=["ridge", "two"])
@pytest.mark.parametrize("n", [2**15, pytest.param(2**17, marks=pytest.mark.long)])
def test_a_fit_that_leaves_a_ridge_is_not_trusted(log_f, dim, n, float64, lenient):
    with warnings.catch_warnings(action="ignore", category=jaxmc.EstimateWarning):
        for key in keys(4):
            assert_honest(jaxmc.auto_integrate(log_f, space(dim), key=key, n=n, log=True), 1)


@pytest.mark.long
def test_a_traced_search_tempers_and_shortens_its_run_to_pay_for_it(float64, lenient):
    n, target = 2**16, BY_NAME["rosen_hybrid10"]
    how = dict(key=KEY, n=n, log=True, methods=["Laplace", "Tempered"])
    normal = lambda x: -(x * x + math.log(2 * math.pi)).sum() / 2
    log_f = lambda x, is_easy: jnp.where(is_easy, normal(x), target.logf(x) - target.log_z)
    run = jax.jit(lambda is_easy: jaxmc.auto_integrate(log_f, space(10), args=(is_easy,), **how))
    easy, hard = run(True), run(False)
    assert_sound(easy, 1, within=1e-6)
    assert_sound(hard, 1, within=0.02)
    assert 0.7 * n < easy.n <= n and 0.7 * n < hard.n <= n


def test_tempering_can_be_named_under_an_eager_grad(float64):
    def integral(width):
        log_f = lambda x: -((x / width) ** 2).sum() / 2
        return jaxmc.auto_integrate(log_f, space(2), key=KEY, n=2**15, log=True, methods="Tempered")

    slope = jax.grad(lambda width: integral(width).log_value)(0.5)
    assert slope == approx(2 / 0.5, rel=0.02)


def test_a_full_mixture_with_no_gradient_to_vouch_for_it_is_reported(float64):
    log_f = lambda x: -(((np.abs(x) - 2) / 0.03) ** 2).sum(axis=1) / 2  # 16 modes, for 6 slots
    f, how = jaxmc.black_box(log_f, vectorized=True), dict(log=True, methods="GaussianMixture")
    with warns("missed_mass"):
        jaxmc.auto_integrate(f, jaxmc.Box(-4, 4, dim=4), key=KEY, n=2**18, **how)


def test_a_black_box_is_tempered_within_its_evaluations(float64):
    calls = []

    def log_f(x):
        calls.append(len(x))
        return wells(x, np)

    f, how = jaxmc.black_box(log_f, vectorized=True), dict(n=2**18, log=True, methods="Tempered")
    estimate = jaxmc.auto_integrate(f, jaxmc.Box(-6, 6, dim=3), key=KEY, **how)
    assert_sound(estimate, 1, within=0.01)
    assert sum(calls) - 1 <= estimate.n <= 2**18  # one call shows the form of its result


@pytest.mark.short("float64")
def test_the_fit_is_a_density_that_can_be_saved_and_compiled(tmp_path, precision):
    box = jaxmc.Box([-math.inf, -5, -6], [math.inf, math.inf, 6])
    tuned = jaxmc.adapt(wells, box, key=KEY, n=2**18, log=True, methods=["Tempered"])
    jaxmc.save(tmp_path / "tuned", tuned)
    tuned = jaxmc.load(tmp_path / "tuned")
    assert tuned.ok and tuned.method == "Tempered"
    how = dict(n=2**16, log=True, proposal=tuned.proposal, sampler=tuned.sampler)
    run = jax.jit(lambda key: jaxmc.integrate(wells, box, key=key, **how))
    assert_sound(run(keys(2)[1]), 1, within=0.01)


def test_a_conditional_narrower_than_floats_gives_its_own_points_a_density(precision):
    """Far out on the first axis, the second's mean is in the thousands and its spread e^-24."""
    experts, factor = np.zeros((2, 3, 1, 3), precision), np.zeros((2, 2, 3), precision)
    experts[1, 1:, 0] = [[0, 2345.6, 0], [-24, 0, 0]]
    factor[:, 1, 0] = 12
    centre, unit = np.full((2, 2, 1), [[[0.3]], [[0.7]]], precision)
    order, pairs = np.int32([0, 1]), np.zeros((2, 1, 2), np.int32)
    linear = np.tri(2, k=-1, dtype=precision)
    fit = Autoregressive(centre, unit, order, linear, pairs, experts, factor)
    w = fit.draw(np.random.default_rng(0).random((2, 1000)).astype(precision))
    assert fit.log_density(w).min() > -100


def test_a_mixture_fitted_to_a_repeated_point_gives_its_own_points_their_density(precision):
    """Resampling repeats a heavy point, and a component collapses onto it."""
    rng, dim, n = np.random.default_rng(0), 8, 2**16
    w, weights = real(1000 + rng.standard_normal((dim, 4000))), real(np.full(4000, 1 / 4000))
    w[:, ::2] = w[:, :1]
    with np.errstate(all="ignore"):
        mixture = TemperedFit.blank(None, dim, particles=64).mixture.fitted(w, weights, real(4000))
    points = mixture.draw(real(rng.uniform(1e-6, 1 - 1e-6, (dim, n))))
    points = points[:, np.abs(points - w[:, :1]).max(axis=0) < 0.2]
    assert points.shape[1] > 0.2 * n
    # Its points must be distinct floats, or whether they have any density is up to rounding.
    assert np.unique(points, axis=1).shape[1] > 0.99 * points.shape[1]
    assert jax.jit(GaussianScales.log_density)(mixture, points).min() > -10 * dim


def test_values_show_a_bend_that_so_few_points_do_not(float64):
    log_density = lambda w: -(w[0] ** 2 + ((w[1] - 0.02 * w[0] ** 2) / 0.3) ** 2) / 2
    noise, weights = np.random.default_rng(0).standard_normal((2, 200)), np.full(200, 1 / 200)
    w = np.stack([noise[0], 0.02 * noise[0] ** 2 + 0.3 * noise[1]])
    with np.errstate(all="ignore"):
        fit = refitted(Autoregressive.standard(2), w, weights, real(200), np.True_)
        assert not fit.pairs.any()
        fit = polished(fit, w, log_density(w), np.stack([weights, weights]))
    ends = fit.draw(np.array([[special.ndtr(2.5) * (1 - 0.3 / 6)], [0.5 * (1 - 0.3 / 6)]]))
    assert ends[1] == approx(0.02 * ends[0] ** 2, abs=0.04) and ends[0] == approx(2.5, abs=0.05)


def test_newtons_method_reaches_an_ill_conditioned_mode(float64):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]
    widths, mode = np.geomspace(1e-4, 1, 12), np.linspace(-3, 3, 12)
    log_f = lambda x: -(((axes @ (x - mode)) / widths) ** 2).sum() / 2
    evaluator = Evaluator(Integral.of(log_f, space(12), log=True))
    starts = np.random.default_rng(1).normal(size=(12, 4))
    how = np.ones(12), 2**14, 64, 4
    modes = find_modes(evaluator, starts, 0.03 + 0 * starts, np.zeros(4), *how)[0]
    best = np.argmax(modes.hits)
    offsets = axes @ (modes.gaussians.mean[best] - mode) / widths
    assert modes.hits[best] == 4 and np.abs(offsets).max() < 0.2
    assert modes.log_masses[best] == approx(np.log(widths * math.sqrt(2 * math.pi)).sum(), abs=0.05)


@pytest.mark.parametrize("has_gradient", [True, False])
def test_tempering_estimates_the_integral(has_gradient, float64):
    log_f = lambda x: -(((x - 1) / 0.1) ** 2).sum() / 2
    density = LogDensity(Evaluator(Integral.of(log_f, space(4), log=True)), has_gradient)

    def tempered(seed):
        path = Path(density, np.ones((4, 1)), (np.uint32(0), np.uint32(seed)))
        swarm = Swarm.at(path, np.random.default_rng(seed).normal(size=(4, 512)))
        temperature = Temperature.at(0.0, 4)
        while temperature.beta < 1:
            with np.errstate(all="ignore"):
                temperature, weights = temperature.lowered(path, swarm.particles)
            swarm = moved(path, swarm.resampled(path, weights), temperature.beta, 24 * 512)
        return temperature

    runs = list(map(tempered, range(4)))
    mean = special.logsumexp([run.log_integral for run in runs]) - math.log(4)
    # The mean of four has half of one's error, and imperfect moves may double that.
    assert mean == approx(
        4 * math.log(0.1 * math.sqrt(2 * math.pi)), abs=5 * runs[0].variance ** 0.5
    )


@pytest.mark.long
@pytest.mark.parametrize("runs", [1, 6])
def test_modes_that_are_still_being_found_are_reported(runs, float64, lenient):
    target = BY_NAME["gmm4"]  # this budget affords about as many starts as it has modes
    log_f, box = lambda x: target.logf(x) - target.log_z, jaxmc.Box(target.lower, target.upper)
    with warnings.catch_warnings(action="ignore", category=jaxmc.EstimateWarning):
        for key in keys(runs):
            assert_honest(jaxmc.auto_integrate(log_f, box, key=key, n=2**17, log=True), 1)


@pytest.mark.long
def test_pilots_leave_room_for_tempering_in_adapt(float64, lenient):
    target, (k1, k2) = BY_NAME["eight_schools"], keys(2)
    log_f, box = lambda x: target.logf(x) - target.log_z, jaxmc.Box(target.lower, target.upper)
    found = jaxmc.adapt(log_f, box, key=k1, n=2**17, log=True)
    how = dict(n=2**16, log=True, proposal=found.proposal, sampler=found.sampler)
    assert found.method == "Tempered"
    with warnings.catch_warnings(action="ignore", category=jaxmc.EstimateWarning):
        assert jaxmc.integrate(log_f, box, key=k2, **how).value == approx(1, abs=0.1)


@pytest.mark.long
def test_the_far_end_of_an_angle_is_seen_under_jit(float64):
    """A tenth of the peak lies across the ends, where no ascent or component goes."""
    log_f = lambda x: (
        norm.logpdf(jnp.sin((x[0] - 0.0128) / 2) * 2, 0, 0.01) + norm.logpdf(x[1:], 1, 0.01).sum()
    )
    how = dict(n=2**14, log=True, methods=["Laplace"])
    run = jax.jit(
        lambda key: jaxmc.auto_integrate(log_f, jaxmc.Box(0, 2 * math.pi, dim=3), key=key, **how)
    )
    with warnings.catch_warnings(action="ignore", category=jaxmc.EstimateWarning):
        for key in keys(4):
            assert_honest(run(key), 1)
