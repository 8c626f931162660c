"""One step of adaptive importance sampling, for each kind of proposal."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import optimize

import jaxmc
from jaxmc import Box, Normal
from tests.helpers import KEY, UNIT, approx, assert_sound, keys, warns

N = 2048
SQUARE = Box(0, 1, dim=2)


def sample_of(points, log_weights=None):
    count = len(jax.tree.leaves(points)[0])
    log_weights = np.zeros(count) if log_weights is None else log_weights
    return jaxmc.WeightedSample(points, jnp.asarray(log_weights, float), np.ones(count), None)


def outline(q):
    return jax.tree.structure(q), list(map(jax.typeof, jax.tree.leaves(q)))


def lower_triangle(t):
    factor = np.array([[np.exp(t[2]), 0], [t[3], np.exp(t[4])]])
    return jaxmc.MultivariateNormal(t[:2], factor @ factor.T)


FAMILIES = {  # from unconstrained parameters, and those of the points
    "Normal": (lambda t: Normal(t[:2], np.exp(t[2:])), [3, -40, -2, 1]),
    "a shared location": (lambda t: Normal(t[0], np.exp(t[1:])), [3, -1, 1]),
    "a shared scale": (lambda t: Normal(t[:2].reshape(2, 1), np.exp(t[2])), [3, 1, -1]),
    "MultivariateNormal": (lower_triangle, [3, -1, -1, 2, -2]),
    "Cauchy": (lambda t: jaxmc.Cauchy(t[:2], np.exp(t[2])), [30, -1, -1]),
    "Exponential": (lambda t: jaxmc.Exponential(np.exp(t)), [-3, 4]),
    "Rayleigh": (lambda t: jaxmc.Rayleigh(np.exp(t[0])), [-9]),
    "Gamma": (lambda t: jaxmc.Gamma(np.exp(t[:2]), np.exp(t[2])), [-1, 3, 2]),
    "CosinePower": (lambda t: jaxmc.CosinePower(np.expm1(t[0])), [3]),
    "TruncatedExponential": (lambda t: jaxmc.TruncatedExponential(t, Box(0, 1, 2)), [-30, 0.05]),
    "a shared rate": (lambda t: jaxmc.TruncatedExponential(t[0], Box(0, 1, 2)), [5]),
    "PowerLaw": (lambda t: jaxmc.PowerLaw(np.expm1(t[0]), Box(0, 1)), [-1]),
    "TruncatedNormal": (
        lambda t: jaxmc.TruncatedNormal(t[:2], np.exp(t[2]), Box(0, 1, 2)),
        [0, 0.9, -2],
    ),
    "Discrete": (lambda t: jaxmc.Discrete([1, 5, 7], np.exp([0, *t])), [1, -1]),
    "Product": (
        lambda t: jaxmc.Product(Normal(t[0], np.exp(t[1])), jaxmc.Uniform(Box(0, 1))),
        [2, -1],
    ),
}


@pytest.mark.short(
    "float32-Normal",
    "float32-MultivariateNormal",
    "float32-Cauchy",
    "float32-Gamma",
    "float32-TruncatedExponential",
    "float32-Discrete",
    "float64-a shared location",
    "float64-Exponential",
    "float64-Rayleigh",
    "float64-CosinePower",
    "float64-PowerLaw",
    "float64-TruncatedNormal",
)
@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_gets_its_weighted_maximum_likelihood(name, precision):
    family, truth = FAMILIES[name]
    truth = np.array(truth, float)
    points, weights = family(truth).sample(KEY, N), np.random.default_rng(0).uniform(0.1, 1, N)
    fitted = jaxmc.refit(start := family(0 * truth), sample_of(points, np.log(weights)))
    assert outline(fitted) == outline(start)
    loss = lambda q: -np.asarray(q.log_prob(points), float) @ weights / weights.sum()
    at, steps = lambda t: loss(family(t)), 1e-3 * np.eye(len(truth))  # far above rounding
    slope = lambda t: np.array([at(t + h) - at(t - h) for h in steps]) / 2e-3
    best = optimize.minimize(at, truth, jac=slope, tol=1e-4)
    # A tenth of what sampling error costs, which is 1/(2N) for each parameter.
    assert loss(fitted) == approx(best.fun, abs=0.1 / (2 * N))


def test_a_mixture_takes_a_step_of_em():
    x = np.asarray(jaxmc.Mixture([Normal(-3, 0.5), Normal(2, 1)], [3, 1]).sample(KEY, N), float)
    fitted = jaxmc.refit(jaxmc.Mixture([Normal(-1, 2), Normal(1, 2)]), sample_of(jnp.asarray(x)))
    left = 1 / (1 + np.exp(x / 2))
    assert fitted.weights[0] == approx(left.mean(), rel=1e-4)
    for component, own in zip(fitted.components, (left, 1 - left), strict=True):
        assert component.loc == approx(mean := np.average(x, weights=own), rel=1e-3)
        assert component.scale == approx(np.average((x - mean) ** 2, weights=own) ** 0.5, rel=1e-3)


def bump(x, centre):
    return jnp.exp(-(((x - centre) / 0.05) ** 2).sum() / 2) / (2 * np.pi * 0.05**2)


STARTS = {
    "Vegas": lambda: jaxmc.Vegas(SQUARE),
    "TruncatedNormal": lambda: jaxmc.TruncatedNormal([0.5, 0.5], 1, SQUARE),
    "Mixture": lambda: jaxmc.Mixture(
        [jaxmc.MultivariateNormal([0.5, 0.5], np.eye(2)), jaxmc.Uniform(SQUARE)]
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", ["Vegas", "TruncatedNormal", "Mixture"])
def test_a_scan_follows_a_drifting_integrand(name):
    def step(q, inputs):
        key, centre = inputs
        sample = jaxmc.weighted_sample(bump, SQUARE, key=key, n=N, proposal=q, args=(centre,))
        return jaxmc.refit(q, sample), sample.estimate.ess

    q, sizes = jax.lax.scan(step, STARTS[name](), (keys(41)[1:], jnp.linspace(0.3, 0.7, 40)))
    # A perfect fit that lags by a fifth of the width on two axes keeps exp(-0.08) of the points.
    assert sizes[0] < N / 10 and sizes[10:].min() > N / 2
    assert_sound(jaxmc.integrate(bump, SQUARE, key=KEY, n=N, proposal=q, args=(0.7,)), 1, 0.02)


@pytest.mark.long
def test_vegas_fits_points_that_another_proposal_drew():
    sample = sample_of(Normal([0.3, 0.3], 0.05).sample(KEY, 4 * N + 1))
    q = jaxmc.Vegas(SQUARE)
    for _ in range(6):
        q = jaxmc.refit(q, sample)
    assert jaxmc.integrate(bump, SQUARE, key=KEY, n=N, proposal=q, args=(0.3,)).ess > 0.8 * N


@pytest.mark.short("Normal", "MultivariateNormal", "Gamma", "Discrete", "Mixture")
@pytest.mark.parametrize(
    "name",
    [
        "Normal",
        "MultivariateNormal",
        "Gamma",
        "Discrete",
        "Vegas",
        "Mixture",
        "TruncatedNormal",
    ],
)
def test_few_effective_points_leave_a_usable_proposal(name):
    start = (
        STARTS[name]() if name in STARTS else FAMILIES[name][0](np.zeros(len(FAMILIES[name][1])))
    )
    points, none = start.sample(KEY, N), np.full(N, -np.inf)
    for log_weights in (none, none * np.nan):
        assert eqx.tree_equal(jaxmc.refit(start, sample_of(points, log_weights)), start)
    one, steep = np.where(np.arange(N) == 7, 0, none), -1000.0 * np.arange(N)
    for log_weights in (one, steep):
        fitted = jaxmc.refit(start, sample_of(points, log_weights))
        # The Kullback-Leibler divergence, which is huge if it has collapsed onto a point.
        assert np.mean(start.log_prob(points) - fitted.log_prob(points)) < 1


def test_steps_reach_a_peak_that_is_far_out_in_the_tail():
    far, space = lambda x: -50 * ((x - 12) ** 2).sum(), Box(-np.inf, np.inf, dim=3)
    q, how = Normal(np.zeros(3), np.ones(3)), dict(n=N, log=True)
    with warns("few_hits"):
        for key in keys(40):
            q = jaxmc.refit(q, jaxmc.weighted_sample(far, space, key=key, proposal=q, **how))
    assert np.hstack([q.loc, q.scale]) == approx([12] * 3 + [0.1] * 3, abs=0.02)


class Logistic(jaxmc.AbstractDistribution):
    loc: jax.Array

    def map(self, u):
        return self.loc + jnp.log(u / (1 - u))

    def log_density(self, x):
        return self.loc - x - 2 * jax.nn.softplus(self.loc - x)


class ByMean(Logistic):
    def refit(self, points, weights):
        return ByMean(weights @ points)


class Misshapen(Logistic):
    def refit(self, points, weights):
        return Misshapen(points)


def test_named_parts_of_your_own_and_of_another_library(lenient):
    zero, x = jnp.zeros(()), Logistic(jnp.array(3.0)).sample(KEY, N)
    q = jaxmc.Product({"a": Logistic(zero), "b": ByMean(zero), "c": numpyro.Normal(0.0, 1.0)})
    a, b, c = jaxmc.refit(q, sample_of({"a": x, "b": x, "c": x})).parts
    assert np.mean(np.tanh((x - a.loc) / 2)) == approx(0, abs=2e-3)  # the likelihood equation
    assert b.loc == approx(x.mean(), rel=1e-5)
    assert [c.distribution.loc, c.distribution.scale] == approx([x.mean(), x.std()], rel=5e-3)


def test_mistakes():
    sample = sample_of(jnp.linspace(0, 1, 64))
    with pytest.raises(TypeError, match=r"`Misshapen\.refit` must return"):
        jaxmc.refit(Misshapen(jnp.zeros(())), sample)
    with pytest.raises(ValueError, match=r"points of shape \(\), and `proposal` \(2,\)"):
        jaxmc.refit(jaxmc.Vegas(SQUARE), sample)
    with pytest.raises(TypeError, match="must come from `weighted_sample`"):
        jaxmc.refit(Normal(0, 1), sample.points)
    with pytest.raises(TypeError, match="came from `adapt`"):
        jaxmc.refit(jaxmc.adapt(jnp.exp, UNIT, key=KEY, n=256).proposal, sample)
