import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import integrate, stats

import jaxmc

KEY = jax.random.key(0)
COUNTS, Y = np.array([9, 4, 1, 6]), np.array([0.3, 1.4, -0.2, 0.9, 1.1])


pytestmark = pytest.mark.usefixtures("lenient")


def evidence(model, *args, n=2**15, **kwargs):
    log_f, over = jaxmc.from_numpyro(model, *args, **kwargs)
    return jaxmc.auto_integrate(log_f, over, key=KEY, n=n, log=True)


def assert_near(estimate, log_z):
    assert estimate.ok and estimate.rel_error < 0.01
    assert abs(estimate.log_value - log_z) < 6 * estimate.rel_error + 1e-5 * (1 + abs(log_z))


def groups(y, *, noise):
    """A plate, a prior far from the origin, a masked datum and a factor."""
    mean = numpyro.sample("mean", dist.Normal(1000.0, 2.0))
    with numpyro.plate("groups", len(y)):
        level = numpyro.sample("level", dist.Normal(mean, 1.0))
        numpyro.sample("y", dist.Normal(level, noise).mask(~np.isnan(y)), obs=y)
    numpyro.deterministic("excess", level - mean)
    numpyro.factor("bonus", 1.5)


def shares(counts):
    """A simplex, and a positive site with no inverse distribution function."""
    p = numpyro.sample("p", dist.Dirichlet(jnp.full(4, 2.0)))
    rate = numpyro.sample("rate", dist.Gamma(3.0, 0.2))
    numpyro.sample("counts", dist.Poisson(rate * p).to_event(1), obs=counts)


def nested(most=3.0):
    """A latent site's support depends on another, and so does a datum's."""
    top = numpyro.sample("top", dist.Uniform(0.0, most))
    cut = numpyro.sample("cut", dist.Uniform(0.0, top))
    numpyro.sample("y", dist.Uniform(0.0, cut), obs=1.0)


def test_plates_masks_and_factors(precision):
    y = np.append(1000 + Y, np.nan)
    covariance = 4 + 1.25 * np.eye(5)
    exact = stats.multivariate_normal(np.zeros(5), covariance).logpdf(Y) + 1.5
    assert_near(evidence(groups, y, noise=0.5), exact)


def test_a_simplex_gives_its_evidence_and_draws_by_name(precision):
    log_f, over = jaxmc.from_numpyro(shares, COUNTS)
    sample = jaxmc.weighted_sample(log_f, over, key=KEY, n=2**15, log=True)
    exact = stats.nbinom(3, 0.2 / 1.2).logpmf(20)
    assert_near(sample.estimate, exact + stats.dirichlet_multinomial([2] * 4, 20).logpmf(COUNTS))

    posterior, error = stats.dirichlet(COUNTS + 2), 5 / math.sqrt(sample.estimate.ess)
    assert (abs(sample.mean()["p"] - posterior.mean()) < error * posterior.var() ** 0.5).all()
    draws = sample.resample(KEY, 100)
    assert jax.tree.map(jnp.shape, draws) == {"p": (100, 4), "rate": (100,)}
    np.testing.assert_allclose(draws["p"].sum(axis=1), 1, atol=1e-5)


def test_supports_that_depend_on_other_sites(precision):
    assert_near(evidence(nested), math.log(math.log(3) ** 2 / 6))


def test_the_gradient_follows_a_support():
    def model(most):
        x = numpyro.sample("x", dist.Uniform(0.0, most))
        numpyro.factor("tilt", -x)

    def value(most):
        log_f, over = jaxmc.from_numpyro(model, most)
        return jaxmc.expectation(log_f, over, key=KEY, n=2**14, log=True, sampler=jaxmc.Sobol())

    slope = jax.jit(jax.grad(lambda most: value(most).value))(2.0)
    assert slope == pytest.approx((3 * math.exp(-2) - 1) / 4, rel=0.01)


def test_a_scan_and_a_model_that_reads_its_data_in_numpy():
    def walk(y):
        def step(before, datum):
            state = numpyro.sample("state", dist.Normal(before, 1.0))
            numpyro.sample("y", dist.Normal(state, 0.5), obs=datum)
            return state, None

        scan(step, 0.0, y[: len(np.unique(y))])

    covariance = np.minimum.outer(*[np.arange(1, 6)] * 2) + 0.25 * np.eye(5)
    assert_near(evidence(walk, Y), stats.multivariate_normal(np.zeros(5), covariance).logpdf(Y))


def test_a_prior_alone_has_an_evidence_of_one():
    def priors():
        numpyro.sample("angle", dist.VonMises(3.0, 2.0))
        numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
        numpyro.sample("size", dist.LogNormal(0.0, 1.0))
        numpyro.sample("two", dist.Beta(2.0, 3.0), sample_shape=(2,))

    assert_near(evidence(priors, n=2**16), 0.0)


def test_a_tempered_likelihood_and_hints_by_name():
    def model():
        x = numpyro.sample("x", dist.Exponential(1.0))
        with numpyro.handlers.scale(scale=0.5):
            numpyro.sample("y", dist.Normal(x, 0.1), obs=2.0)

    log_f, over = jaxmc.from_numpyro(model)
    estimate = jaxmc.auto_integrate(log_f, over, key=KEY, n=2**14, log=True, hints={"x": 2.0})
    exact = integrate.quad(lambda x: np.exp(-x) * stats.norm(x, 0.1).pdf(2) ** 0.5, 0, 4)[0]
    assert_near(estimate, math.log(exact))
    assert over.log_prob({"x": -1.0}) == -np.inf


def subsampled():
    x = numpyro.sample("x", dist.Normal())
    with numpyro.plate("rows", 5, subsample_size=2) as rows:
        numpyro.sample("y", dist.Normal(x), obs=jnp.asarray(Y)[rows])


def only(prior):
    return lambda: numpyro.sample("x", prior())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (only(lambda: dist.ImproperUniform(dist.constraints.real, (), ())), '"x" has an improper'),
        (only(lambda: dist.Normal().mask(False).expand([2])), "improper prior, as it is masked"),
        (only(lambda: dist.Bernoulli(0.5)), '"x" is discrete'),
        (only(lambda: dist.Delta(0.5)), "deterministic"),
        (only(lambda: dist.ProjectedNormal(jnp.ones(3))), "no unconstrained coordinates"),
        (subsampled, '"rows" takes a subsample'),
        (lambda: numpyro.factor("x", 1.0), "no latent site"),
    ],
)
def test_what_has_no_evidence_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.from_numpyro(model)
