"""Whatever a result offers has the right derivative, or refuses it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxmc
from jaxmc import Box, Normal, Unnormalized
from tests.helpers import KEY, UNIT, approx, keys

LINE, N = Box(-np.inf, np.inf), 2**14


def share(scale):
    """The effective share of points from Normal(0, scale), for a standard normal target."""
    return jnp.sqrt(2 * scale**2 - 1) / scale**2


def of_normal(scale, key=KEY, **how):
    line = Box(-np.inf, np.inf)  # in the precision of the test
    return jaxmc.integrate(norm.pdf, line, key=key, n=N, proposal=Normal(0, scale), **how)


def self_normalised(scale):
    how = dict(key=KEY, n=N, proposal=Normal(0, scale))
    return jaxmc.expectation(jnp.ones_like, Unnormalized(lambda x: -x * x / 2), **how)


ESTIMATES = {
    "one pass": of_normal,
    "in chunks": lambda scale: of_normal(scale, chunk_size=1024),
    "pathwise": lambda scale: of_normal(scale, gradient="pathwise"),
    "self-normalised": self_normalised,
    "with a control": lambda s: of_normal(
        s, controls=[jaxmc.Control(lambda x: x * norm.pdf(x), 0)]
    ),
    "of either sign": lambda scale: jaxmc.expectation(
        jnp.sign, Normal(0, 1), key=KEY, n=N, proposal=Normal(0, scale)
    ),
    "merged": lambda scale: jaxmc.merge(*(of_normal(scale, key) for key in keys(2))),
}


@pytest.mark.short("float32-one pass")
@pytest.mark.parametrize("name", ESTIMATES)
def test_the_effective_sample_size_in_a_proposals_scale(name, precision):
    def found(scale):
        estimate = ESTIMATES[name](scale)
        return estimate.ess / float(N * (1 + (name == "merged")))

    assert jax.jit(jax.grad(found))(2.0) == approx(jax.grad(share)(2.0), rel=0.05)


@pytest.mark.long
def test_the_effective_sample_size_in_the_integrand_and_at_a_cut():
    def ess(t):
        how = dict(key=KEY, n=N, sampler=jaxmc.Sobol())
        edge = jaxmc.cut(lambda x: x - t, lambda x: -x)
        return jnp.stack([jaxmc.integrate(f, UNIT, **how).ess / N for f in (lambda x: x - t, edge)])

    exact = lambda t: 0.75 * jnp.stack([(t**2 + (1 - t) ** 2) ** 2 / (t**3 + (1 - t) ** 3), t])
    assert jax.jit(jax.jacfwd(ess))(0.2) == approx(jax.jacfwd(exact)(0.2), abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize("name", ["one pass", "merged"])
def test_the_error_in_all_its_forms(name):
    def logs(scale):
        estimate = ESTIMATES[name](scale)
        low, high = estimate.interval()
        return jnp.log(jnp.stack([estimate.stderr, estimate.rel_error, high - low]))

    exact = jax.grad(lambda scale: jnp.log(1 / share(scale) - 1) / 2)(2.0)
    for mode in (jax.jacfwd, jax.jacrev):
        assert jax.jit(mode(logs))(2.0) == approx([exact] * 3, rel=0.05)


@pytest.mark.long
def test_the_fields_of_a_histogram():
    def logs(scale):
        how = dict(bins=[-np.inf, 0, np.inf], key=KEY, n=4 * N, proposal=Normal(0, scale))
        halves = jaxmc.histogram(jnp.sum, norm.pdf, LINE, **how)
        return jnp.log(jnp.concatenate([halves.ess, halves.variance]))

    exact = lambda s: jnp.log(jnp.repeat(jnp.stack([share(s), 2 / share(s) - 1]), 2))
    assert jax.jit(jax.jacfwd(logs))(2.0) == approx(jax.jacfwd(exact)(2.0), rel=0.08)


def sample(centre=0.0, scale=2.0, n=64):
    f = lambda x: norm.pdf(x, centre)
    return jaxmc.weighted_sample(f, LINE, key=KEY, n=n, proposal=Normal(0, scale))


def tuned(t):
    return jaxmc.tune(lambda x: norm.pdf(x, t), LINE, Normal(0, 2), key=KEY, n=64, steps=2)


def accepted(t):
    return jaxmc.rejection_sample(lambda x: x**t, UNIT, key=KEY, n=8)


REFUSED = {
    "log_weights in the proposal": lambda t: sample(scale=t).log_weights.mean(),
    "points in the proposal": lambda t: sample(scale=t).points.var(),
    "efficiency in the proposal": lambda t: sample(scale=t).unweighted(KEY).efficiency,
    "log_weights": lambda t: sample(t).log_weights.mean(),
    "mean": lambda t: sample(t).mean(lambda x: t * x),
    "quantile": lambda t: sample(t).quantile(0.5),
    "quantile in its level": lambda t: sample().quantile(t / 4),
    "resample": lambda t: sample(t).resample(KEY, 4).mean(),
    "events": lambda t: sample(t).unweighted(KEY).points.mean(),
    "tail_index": lambda t: of_normal(t).tail_index,
    "history": lambda t: tuned(t).history[-1],
    "accepted points": lambda t: accepted(t).points.mean(),
    "acceptance_rate": lambda t: accepted(t).acceptance_rate,
    "empirical_cdf": lambda t: jaxmc.empirical_cdf(np.arange(99.0) / 9, t).value,
}


@pytest.mark.short("empirical_cdf", "acceptance_rate", "mean")
@pytest.mark.parametrize("name", REFUSED)
def test_a_derivative_that_would_be_wrong_is_refused(name):
    with pytest.raises(TypeError, match="derivative"):
        jax.eval_shape(jax.grad(REFUSED[name]), 2.0)


@pytest.mark.long
@pytest.mark.parametrize("wrap", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_what_is_only_reported_is_not_refused(wrap):
    def loss(scale):
        drawn = sample(scale=scale, n=1024)
        return drawn.estimate.variance, (drawn.log_weights, drawn.estimate.tail_index)

    assert wrap(jax.grad(loss, has_aux=True))(2.0)[0] > 0
    assert wrap(jax.jacfwd(lambda t: sample(t, n=1024).estimate.value))(0.0) == approx(0, abs=0.2)


def by_expectation(scale):
    q, target = Normal(0, scale), Unnormalized(norm.logpdf)
    return -jaxmc.expectation(q.log_prob, target, key=KEY, n=N, proposal=q).value


def by_sample(scale):
    return -sample(scale=scale, n=N).mean(Normal(0, scale).log_prob)


def by_hand(scale):
    fixed = jax.lax.stop_gradient(sample(scale=scale, n=N))
    return -jax.nn.softmax(fixed.log_weights) @ Normal(0, scale).log_prob(fixed.points)


@pytest.mark.long
@pytest.mark.parametrize("loss", [by_expectation, by_sample, by_hand])
def test_the_slope_of_the_kullback_leibler_divergence(loss):
    assert jax.jit(jax.grad(loss))(2.0) == approx(1 / 2 - 1 / 8, abs=0.01)
