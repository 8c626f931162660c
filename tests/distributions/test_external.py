import math

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from flowjax import distributions as flowjax
from flowjax.flows import coupling_flow

import jaxmc
from tests.helpers import KEY, approx, assert_sound

pytestmark = pytest.mark.usefixtures("lenient")

# A distribution, the shape of a point, the mean of its sum, and whether it has a map.
FOREIGN = {
    "numpyro batch": (lambda: numpyro.Normal(jnp.array([1.0, 2.0]), 1.0), (2,), 3, True),
    "numpyro event": (lambda: numpyro.Dirichlet(jnp.ones(3)), (3,), 1, False),
    "distrax event": (
        lambda: distrax.MultivariateNormalDiag(jnp.ones(2), jnp.ones(2)),
        (2,),
        2,
        True,
    ),
    "distrax scalar": (lambda: distrax.Gamma(2.0, 4.0), (), 0.5, False),
    "flowjax": (lambda: flowjax.Normal(jnp.ones(2), 2.0), (2,), 2, True),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_as_a_target(name):
    make, shape, mean, has_map = FOREIGN[name]
    target = jaxmc.External(make())
    assert target.shape == shape
    run = lambda sampler: jaxmc.expectation(jnp.sum, target, key=KEY, n=4096, sampler=sampler)
    assert_sound(run(jaxmc.Sobol() if has_map else jaxmc.IID()), mean, within=0.02)
    if not has_map:
        with pytest.raises(ValueError, match="no inverse CDF"):
            run(jaxmc.Sobol())


def test_as_a_proposal_that_reaches_beyond_the_domain():
    q = jaxmc.External(numpyro.Exponential(2.0))
    assert q.log_prob(-1.0) == -math.inf
    assert_sound(
        jaxmc.integrate(jnp.sin, jaxmc.Box(0, 1), key=KEY, n=10_000, proposal=q),
        1 - math.cos(1),
        0.03,
    )


def test_gradient_in_a_foreign_bound():
    def mean(high):
        target = jaxmc.External(numpyro.Uniform(0.0, high))
        return jaxmc.expectation(lambda x: x, target, key=KEY, n=4096, sampler=jaxmc.Sobol()).value

    assert jax.grad(mean)(3.0) == approx(0.5, abs=1e-3)


def test_tune_trains_a_flow():
    def ridge(x):
        return jnp.exp(-(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2 / 2) ** 2) / math.pi

    plane = jaxmc.Box(-math.inf, math.inf, dim=2)
    flow = coupling_flow(
        KEY, base_dist=flowjax.Normal(jnp.zeros(2)), flow_layers=2, nn_width=16, invert=False
    )
    tuned = jaxmc.tune(ridge, plane, jaxmc.External(flow), key=KEY, n=2048)
    # No separable density gets below about 0.7 here.
    assert tuned.ok and np.median(tuned.history[-20:]) < 0.1
