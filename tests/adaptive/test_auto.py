import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc
from experiments.integrals import PROBLEMS
from experiments.integrals.base import genz
from experiments.integrals.cuts import ball
from experiments.integrals.peaks import correlated, peaks
from tests.helpers import KEY, UNIT, approx, assert_sound, keys, warns


@pytest.mark.long
@pytest.mark.optimised
def test_each_method_wins_somewhere(float64, lenient):
    """One program serves every problem, with bounds a seventh of plain sampling's error or less."""
    problems = [
        (ball(10), 4e-3),
        (genz("product", 10, 18.0, 2), 1e-5),
        (genz("oscillatory", 10, 9.0, 1), 1.5e-4),
        (correlated(10, 0.9, 0.04), 1e-3),
        (peaks("two", [[0.3] * 10, [0.75] * 10], 0.1), 3e-3),
    ]
    branches = [lambda x, p=p: p.f(jnp, x) for p, _ in problems]
    f = lambda x, which: jax.lax.switch(which, branches, x)
    for which, (problem, within) in enumerate(problems):
        estimate = jaxmc.auto_integrate(f, jaxmc.Box(0, 1, dim=10), key=KEY, n=2**19, args=(which,))
        assert estimate.n <= 2**19
        assert_sound(estimate, problem.exact, within)


@pytest.mark.long
def test_hard_inputs_at_a_small_budget_under_vmap():
    def f(x, which):
        cases = [0 * x, jnp.where(x < 1e-4, 1.0, 0), jnp.log(x - 0.5), 1 + 0 * x, x**2]
        return jnp.stack(cases)[which]

    def one(key, which):
        return jaxmc.auto_integrate(f, UNIT, key=key, n=1000, args=(which,))

    run = jax.jit(jax.vmap(one, (0, None)))
    zero, sliver, broken, constant, smooth = (run(keys(200), which) for which in range(5))
    assert (zero.status == jaxmc.Status.no_hits).all() and not np.any(zero.value)
    assert (broken.status == jaxmc.Status.non_finite).all() and np.all(
        broken.non_finite_point <= 0.5
    )
    for estimates, exact in ((sliver, 1e-4), (constant, 1), (smooth, 1 / 3)):
        low, high = estimates.interval(0.999)
        assert np.mean(estimates.ok & ((exact < low) | (exact > high))) <= 0.02
        assert estimates.n.max() <= 1000
    plain_error = math.sqrt(0.8 / 1000)
    assert constant.ok.all() and smooth.ok.mean() > 0.9
    assert np.median(np.abs(3 * smooth.value - 1)) < plain_error / 100
    assert np.median(smooth.rel_error) < 4 / 768  # as f may jump, the heaviest point's worth


@pytest.mark.long
def test_a_rare_event_in_100_dimensions_with_its_gradient():
    def log_probability(shift):
        target = jaxmc.Normal(jnp.full(100, shift), 1)
        estimate = jaxmc.auto_integrate(lambda z: z.sum() > 60, target, key=KEY, n=2**18, rtol=0.02)
        return estimate.log_value, estimate

    slope, estimate = jax.jit(jax.grad(log_probability, has_aux=True))(0.0)
    assert_sound(estimate, special.ndtr(-6), within=0.02)
    assert estimate.n < 2**18
    assert slope == approx(10 * math.exp(-18) / math.sqrt(2 * math.pi) / special.ndtr(-6), rel=0.02)


@pytest.mark.short("two")
@pytest.mark.parametrize("methods", [["Plain", "GaussianMixture"], None], ids=["two", "all"])
def test_adapt_returns_an_ordinary_distribution_for_a_vector_integrand(methods, tmp_path):
    plane = jaxmc.Box(-math.inf, math.inf, dim=2)
    bump = lambda x, centre: jnp.exp(-((x - centre) ** 2).sum())
    f = lambda x, scale: scale * jnp.stack([bump(x, 3.0), 1e-20 * bump(x, -3.0)])
    tuned = jaxmc.adapt(f, plane, key=KEY, n=2**15, args=(1.0,), methods=methods)
    jaxmc.save(tmp_path / "adapted", tuned)
    q = jaxmc.load(tmp_path / "adapted").proposal
    # Inside a mixture the weights come from `log_prob`, so this checks it against the map.
    estimate = jaxmc.integrate(
        f, plane, key=keys(2)[1], n=2**15, proposal=jaxmc.Mixture([q]), args=(1.0,)
    )
    assert_sound(estimate, np.array([math.pi, 1e-20 * math.pi]), within=0.012)
    with warns("no_hits"):
        jaxmc.adapt(f, plane, key=KEY, n=2**15, args=(0.0,), methods=methods)


@pytest.mark.long
@pytest.mark.parametrize("runs", [1, 4])
def test_a_tail_that_holds_next_to_nothing_is_no_alarm(runs, lenient):
    asian = PROBLEMS["asian_arith16"]
    f, paths = lambda z: asian.f(jnp, z), jaxmc.Normal(np.zeros(16), 1)
    for key in keys(runs):
        assert_sound(jaxmc.auto_integrate(f, paths, key=key, n=2**18), asian.exact, within=2e-3)
