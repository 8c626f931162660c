import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import signal

import jaxmc
from tests.helpers import KEY, Compilations, assert_sound, ball_share, in_ball, keys, warns

pytestmark = pytest.mark.device


def ball_variance(inverse_densities):
    """The exact relative variance of a separable proposal, by convolution in the squares."""
    edges = np.linspace(0, 1, 4001)
    total = np.ones(1)
    for inverse in inverse_densities:
        roots = np.sqrt(np.clip(edges[:, None] + np.array([-0.5, 0.5]) / 4000, 0, 1))
        masses = inverse(roots.mean(axis=1)) * np.diff(roots)[:, 0]
        total = signal.convolve(total, masses, method="direct")[:4001]
    return (total.sum() - total[-1] / 2) / ball_share(len(inverse_densities)) ** 2 - 1


def exponential_variance(rates, d):
    rates = np.broadcast_to(np.asarray(rates, float), d)
    return ball_variance([lambda x, r=r: -np.expm1(-r) / r * np.exp(r * x) for r in rates])


@pytest.mark.short("30-57.71")
@pytest.mark.parametrize("d, least", [(20, 20.01), (30, 57.71)])
@pytest.mark.optimised
def test_the_ball_from_any_start(d, least):
    cube = jaxmc.Box(0, 1, dim=d)
    starts = [jaxmc.TruncatedExponential(rate, cube) for rate in (1, 0.1, 30)]
    for start, key in zip(starts, list(keys(3)), strict=True):
        with Compilations() as compiled:
            tuned = jaxmc.tune(in_ball, cube, start, key=key)
        assert (compiled.count == 0) == (start is not starts[0])
        assert tuned.ok and tuned.path.rate.shape == tuned.history.shape == (200,)
        assert 0.98 * least < exponential_variance(tuned.proposal.rate, d) < 1.1 * least


@pytest.mark.long
@pytest.mark.optimised
def test_a_rate_for_each_axis():
    cube = jaxmc.Box(0, 1, dim=20)
    tuned = jaxmc.tune(
        in_ball, cube, jaxmc.TruncatedExponential(np.linspace(0.5, 9, 20), cube), key=KEY
    )
    assert exponential_variance(tuned.proposal.rate, 20) < 1.1 * 20.01


@pytest.mark.long
def test_a_truncated_normal_that_starts_in_the_wrong_place_and_a_search_that_fails():
    cube, f = jaxmc.Box(0, 1, dim=10), lambda x, r: x @ x < r
    run = lambda r: jaxmc.tune(
        f, cube, jaxmc.TruncatedNormal(0.9, 0.01, cube), key=KEY, n=4096, args=(r,)
    )
    assert np.mean(run(1.0).history[-40:]) < 1.1 * 1.897  # the best half-normal's
    with warns("no_hits"):
        assert run(-1.0).proposal.loc == np.float32(0.9)


@pytest.mark.long
def test_the_mean_for_a_rare_event_under_vmap_with_another_optimiser(float64):
    optimizer = optax.MultiSteps(optax.adamw(0.1), 2)

    def best_mean(key, start):
        q = jaxmc.Mixture([jaxmc.Normal(start, 1), jaxmc.Normal(-5, 1)])
        tuned = jaxmc.tune(
            lambda z: z > 3, jaxmc.Normal(0, 1), q, key=key, n=2048, optimizer=optimizer
        )
        return tuned.proposal.components[0].loc, tuned.proposal.weights[0]

    means, weights = jax.jit(jax.vmap(best_mean))(keys(2), jnp.array([0.0, 5.0]))
    assert np.all((3 < means) & (means < 3.6)) and np.all(weights > 0.95)


@pytest.mark.long
def test_vegas_adapts_to_hard_integrands_and_starves_nowhere():
    square = jaxmc.Box(0, 1, dim=2)
    f = lambda x, height, width: height * jnp.exp(-(((x - 0.3) / width) ** 2).sum())
    adapt = lambda *args: jaxmc.tune(f, square, jaxmc.Vegas(square), key=KEY, steps=20, args=args)
    run = lambda q, *args: jaxmc.integrate(
        f, square, key=KEY, n=2**16, proposal=q, args=args, sampler=jaxmc.Sobol()
    )
    for height, width in [(1.0, 1e-3), (1e-25, 0.05)]:
        q = adapt(height, width).proposal
        assert_sound(run(q, height, width), height * np.pi * width**2, within=1e-3)
        assert_sound(run(q, height, 0.9 * width), height * np.pi * 0.81 * width**2, within=1e-3)
        assert q.log_prob(np.array([[0.9, 0.9], [0.01, 0.99]])).min() > np.log(1e-6)
    assert_sound(run(adapt(1.0, 1e9).proposal, 1.0, 1e9), 1, within=1e-3)
    with warns("no_hits"):
        assert np.abs(adapt(0.0, 1.0).proposal.log_prob(np.full(2, 0.9))) < 1e-3


def test_a_step_of_more_points_than_an_integer_can_square():
    box = jaxmc.Box(0, 1)
    start = jaxmc.TruncatedExponential(1, box)
    assert jaxmc.tune(lambda x: x, box, start, key=KEY, n=2**16, steps=2).ok
