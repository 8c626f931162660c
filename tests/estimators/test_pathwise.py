"""Points that move with a distribution's parameters, and the score's baseline where they do not."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import optimize, special

import jaxmc
from jaxmc import Box, Normal
from tests.helpers import KEY, UNIT, approx, keys

PATHWISE, SCORE = dict(gradient="pathwise"), dict(gradient="score")


def h(x):
    return jnp.sin(jnp.sum(x)) + 2


def derivatives(f, t):
    """The value, the first derivative, and the second in forward mode over reverse."""
    (value, first), (_, second) = jax.jvp(jax.value_and_grad(f), (t,), (jnp.ones_like(t),))
    return jnp.stack([value, first, second])


def assert_grad_is_slope(value, order=2, at=1.3, step=1e-4):
    program = jax.jit(partial(derivatives, value) if order == 2 else jax.value_and_grad(value))
    (low, *_), (middle, *found), (high, *_) = (program(at + sign * step) for sign in (-1, 0, 1))
    assert found[0] == approx((high - low) / (2 * step), rel=1e-5, abs=1e-7)
    assert abs(found[0]) > 1e-4
    if order == 2:
        assert found[1] == approx((high - 2 * middle + low) / step**2, rel=1e-3, abs=1e-5)


DISTRIBUTIONS = {
    "Normal": lambda t: Normal(jnp.stack([t, 1.0]), t),
    "MultivariateNormal": lambda t: jaxmc.MultivariateNormal([t, 0], [[t, 0.3], [0.3, t * t]]),
    "Cauchy": lambda t: jaxmc.Cauchy(t, t / 100),
    "Exponential": jaxmc.Exponential,
    "Rayleigh": jaxmc.Rayleigh,
    "Gamma": lambda t: jaxmc.Gamma(t * jnp.array([0.1, 1, 30]), t * t),
    "TruncatedNormal": lambda t: jaxmc.TruncatedNormal(t, t, Box(-t, 2)),
    "TruncatedExponential": lambda t: jaxmc.TruncatedExponential(t, Box(0, t)),
    "PowerLaw": lambda t: jaxmc.PowerLaw(t, Box(1, 1 + t)),
    "CosinePower": jaxmc.CosinePower,
    "Uniform": lambda t: jaxmc.Uniform(jaxmc.Ball(2, radius=t)),
    "FromCDF": lambda t: jaxmc.FromCDF(lambda x: jnp.tanh(t * x), Box(0, t)),
    "Vegas": lambda t: jaxmc.Vegas(Normal(t, t)),
    "Product": lambda t: jaxmc.Product(Normal(t, 1), jaxmc.Exponential(t)),
    "Mixture": lambda t: jaxmc.Mixture([Normal(t, 1), jaxmc.Uniform(Box(0, t))]),
    "NumPyro": lambda t: jaxmc.External(numpyro.LogNormal(t / 9, t / 9)),
    "NumPyro's sampler": lambda t: jaxmc.External(numpyro.Gamma(2.0, t)),
    "Distrax": lambda t: jaxmc.External(pytest.importorskip("distrax").Laplace(t, t)),
}


GROUPS = {
    "closed forms": ["Normal", "MultivariateNormal", "Cauchy", "Exponential", "Rayleigh"],
    "on a domain": ["TruncatedNormal", "TruncatedExponential", "PowerLaw", "Uniform"],
    "solved for": ["Gamma", "FromCDF", "CosinePower"],
    "built on others": ["Vegas", "Mixture", "NumPyro", "NumPyro's sampler", "Distrax"],
}


@pytest.mark.short("closed forms", "built on others")
@pytest.mark.parametrize("group", GROUPS)
def test_grad_is_the_slope_of_value(group, float64, lenient):
    """A wrong slope in any part shows in their product's, which is one program."""
    q = lambda t: jaxmc.Product(*(DISTRIBUTIONS[name](t) for name in GROUPS[group]))
    value = lambda t: jaxmc.expectation(h, q(t), key=KEY, n=64, **PATHWISE).value
    assert_grad_is_slope(value, order=1)


@pytest.mark.long
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_grad_is_the_slope_of_value_to_second_order(name, float64, lenient):
    value = lambda t: jaxmc.expectation(h, DISTRIBUTIONS[name](t), key=KEY, n=64, **PATHWISE).value
    assert_grad_is_slope(value)


SAMPLERS = [
    jaxmc.Antithetic(),
    jaxmc.Stratified(),
    jaxmc.LatinHypercube(),
    jaxmc.Sobol(1),
    jaxmc.Lattice(periodize="sine"),
]


@pytest.mark.long
@pytest.mark.parametrize("sampler", SAMPLERS, ids=lambda sampler: type(sampler).__name__)
def test_with_any_sampler(sampler, float64):
    how = dict(key=KEY, n=128, sampler=sampler, **PATHWISE)
    assert_grad_is_slope(lambda t: jaxmc.expectation(h, Normal(t, t), **how).value)


def on_own_box(t, **how):
    box = Box(0, t)
    return jaxmc.integrate(h, box, proposal=jaxmc.TruncatedExponential(t, box), **how)


bell = lambda x: -(x**2)
PROBLEMS = {
    "in chunks": lambda t, **how: jaxmc.expectation(h, Normal(t, t), chunk_size=32, **how),
    "the line": lambda t, **how: jaxmc.integrate(
        bell, Box(-np.inf, np.inf), proposal=Normal(t, t), log=True, **how
    ),
    "half of it": lambda t, **how: jaxmc.integrate(
        bell, Box(0, np.inf), proposal=jaxmc.Exponential(t), log=True, **how
    ),
    "a moving box": on_own_box,
    "directions": lambda t, **how: jaxmc.integrate(
        h, jaxmc.Hemisphere(), proposal=jaxmc.CosinePower(t / 3), **how
    ),
    "two densities": lambda t, **how: jaxmc.expectation(
        h, Normal(t, 1), proposal=Normal(1, t), **how
    ),
    "unnormalised": lambda t, **how: jaxmc.expectation(
        h, jaxmc.Unnormalized(lambda x: t * bell(x)), proposal=Normal(0, t), **how
    ),
    "reweighted": lambda t, **how: jaxmc.expectation(
        h, q := Normal(t, t), proposal=jaxmc.Vegas(q), **how
    ),
}


@pytest.mark.short("half of it", "a moving box", "directions", "two densities", "unnormalised")
@pytest.mark.parametrize("name", PROBLEMS)
def test_with_a_proposal_or_a_loop(name, float64):
    assert_grad_is_slope(lambda t: PROBLEMS[name](t, key=KEY, n=128, **PATHWISE).log_value)


@pytest.mark.long
def test_an_optimiser_ends_at_the_minimum_of_value():
    cost = lambda x: (x - 1) ** 2 + 10
    value = lambda m: jaxmc.expectation(cost, Normal(m[0], 1), key=KEY, n=256, **PATHWISE).value
    both = jax.jit(jax.value_and_grad(value))
    found = optimize.minimize(lambda m: both(jnp.asarray(m)), [0.0], jac=True).x[0]
    assert found == approx(1 - Normal(0, 1).sample(KEY, 256).mean(), abs=1e-3)


def assert_unbiased(gradient, exact, count=4000):
    """Within five standard errors. Returns the spread."""
    draws = np.asarray(jax.jit(jax.vmap(gradient))(keys(count)), float)
    assert np.all(np.abs(draws.mean(axis=0) - exact) <= 5 * draws.std(axis=0) / count**0.5 + 1e-5)
    return draws.std(axis=0)


PARTLY_FIXED = {  # each has a mean of t + t²
    "weights": lambda t: jaxmc.Mixture([Normal(t, 1), Normal(2 * t, 1)], [1 - t, t]),
    "discrete": lambda t: jaxmc.Product(Normal(t, 1), jaxmc.Discrete([0, t], [1 - t, t])),
    "foreign": lambda t: jaxmc.Product(Normal(t, 1), numpyro.Poisson(t * t)),
}


@pytest.mark.short("weights and discrete and foreign")
@pytest.mark.parametrize(
    "names", [list(PARTLY_FIXED), *([name] for name in PARTLY_FIXED)], ids=" and ".join
)
def test_what_cannot_move_gets_its_score(names, lenient):
    def mean(t, key):
        parts = [PARTLY_FIXED[name](t) for name in names]
        q = jaxmc.Product(*parts) if len(parts) > 1 else parts[0]
        return jaxmc.expectation(jnp.sum, q, key=key, n=16, **PATHWISE).value

    both = lambda key: derivatives(lambda t: mean(t, key), 0.4)[1:]
    # Each part's score meets each part's noise, so the variance grows as their number squared.
    assert_unbiased(both, len(names) * np.array([1.8, 2]), count=4000 * len(names) ** 2)


def test_what_would_be_biased_is_refused():
    how = dict(key=KEY, n=64, **PATHWISE)
    crossing = lambda t, b: jaxmc.integrate(h, Box(0, b), proposal=Normal(t, 1), **how).value
    with pytest.raises(TypeError, match="may cross an edge"):
        jax.eval_shape(jax.grad(crossing), 0.5, 1.0)
    assert jax.jit(jax.grad(crossing, 1))(0.5, 1.0) > 0
    with pytest.raises(ValueError, match='`gradient` must be "score" or "pathwise"'):
        jaxmc.integrate(h, UNIT, key=KEY, n=64, gradient="reparameterised")


def tilted(over, t):
    widths = t * jnp.tile(jnp.linspace(-1, 1, 4), (2, 1))
    return eqx.tree_at(lambda q: q.spline.widths.free, jaxmc.Vegas(over, 4), widths)


def test_a_spline_does_not_move_points_across_the_jumps_of_its_base():
    target = jaxmc.Product(Normal(0, 1), jaxmc.Discrete([0, 5], [1, 1]))

    def mean(t, key):
        q = tilted(target, t)
        return jaxmc.expectation(jnp.sum, target, proposal=q, key=key, n=16, **PATHWISE).value

    assert_unbiased(lambda key: jax.grad(mean)(0.3, key), 0)


BASELINES = {
    "two points": (jaxmc.IID(), 2),
    "999": (jaxmc.IID(), 999),
    "antithetic": (jaxmc.Antithetic(), 4),
    "strata": (jaxmc.Stratified(2), 4),
    "nets": (jaxmc.Sobol(2), 4),
    "one net": (jaxmc.Sobol(1), 4),
}


@pytest.mark.short("two points", "nets", "one net")
@pytest.mark.parametrize("name", BASELINES)
def test_the_score_has_a_baseline_with_no_bias(name):
    sampler, n = BASELINES[name]
    mean = lambda m, key: (
        jaxmc.expectation(
            lambda x: x + 100, Normal(m, 1), key=key, n=n, sampler=sampler, **SCORE
        ).value
    )
    # With no baseline the spread is about 100 / √n.
    assert assert_unbiased(lambda key: jax.grad(mean)(0.0, key), 1) < 4 / n**0.5


WEIGHTED = {
    "a proposal": lambda p: dict(proposal=Normal(0.3, 1.3)),
    "a reweighting": lambda p: dict(proposal=jaxmc.Vegas(p)),
    "a sine lattice": lambda p: dict(sampler=jaxmc.Lattice(8, "sine")),
}


@pytest.mark.long
@pytest.mark.parametrize("name", WEIGHTED)
def test_weighted_points_have_a_baseline_too(name):
    def mean(m, key):
        p = Normal(m, 1)
        return jaxmc.expectation(
            lambda x: x + 100, p, key=key, n=64, **WEIGHTED[name](p), **SCORE
        ).value

    assert assert_unbiased(lambda key: jax.grad(mean)(0.0, key), 1) < 4 / 64**0.5


@pytest.mark.long
def test_a_baseline_where_the_proposal_is_wider_than_the_support():
    how = dict(n=64, proposal=jaxmc.Cauchy(1, 1))
    mean = lambda r, key: jaxmc.expectation(lambda x: x + 100, jaxmc.Gamma(3, r), key=key, **how)
    assert assert_unbiased(lambda key: jax.grad(lambda r: mean(r, key).value)(2.0), -0.75) < 1


def test_a_baseline_adds_no_noise_to_a_rare_event():
    how = dict(n=16, proposal=Normal(4, 1))
    tail = lambda m, key: jaxmc.expectation(lambda x: x > 3, Normal(m, 1), key=key, **how).value
    slope = np.exp(-4.5) / np.sqrt(2 * np.pi)
    # One point's weighted score has a relative spread of about 2.1.
    assert assert_unbiased(lambda key: jax.grad(tail)(0.0, key) / slope, 1) < 2.5 / 16**0.5


@pytest.mark.long
@pytest.mark.parametrize("chunk_size", [None, 16])
def test_a_baseline_counts_the_points_where_a_logarithm_is_minus_infinity(chunk_size):
    f, how = (
        lambda x: jnp.where(x > 0, 0.0, -np.inf),
        dict(n=64, log=True, chunk_size=chunk_size, **SCORE),
    )
    mass = lambda m, key: jaxmc.expectation(f, Normal(m, 1), key=key, **how).value
    assert_unbiased(lambda key: jax.grad(mass)(0.0, key), (2 * np.pi) ** -0.5)


def test_a_quantile_has_the_derivative_of_one_over_the_density(float64):
    for q in (jaxmc.TruncatedNormal(0.3, 2, Box(-1, 2)), jaxmc.Gamma(0.7, 2)):
        x, slope = jax.jit(jax.value_and_grad(lambda u, q=q: q.from_uniform(u)))(0.3)
        assert slope == approx(np.exp(-q.log_prob(x)))


@pytest.mark.long
def test_the_second_derivative_of_a_gamma_quantile(float64):
    u = np.array([1e-4, 0.2, 0.5, 0.9, 1 - 1e-6])
    second = jax.jit(jax.jacfwd(jax.jacfwd(lambda a: jnp.log(jaxmc.Gamma(a, 1).from_uniform(u)))))
    for a in (0.05, 0.5, 7.0, 3000.0):
        step = 1e-3 * a
        low, middle, high = (np.log(special.gammaincinv(a + s * step, u)) for s in (-1, 0, 1))
        assert np.asarray(second(a)) == approx((high - 2 * middle + low) / step**2, rel=1e-3)
