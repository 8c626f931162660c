"""Rare events that are found by following the margins of their conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from experiments.integrals.limit_states import LIMIT_STATES, rotation
from jaxmc import cut
from tests.helpers import KEY, approx, assert_sound, keys, warns

NAMED = ["thin_shell5", "far_island6", "eight_bands8", "forty_ways20"]


def posed(name, black_box=False):
    event = LIMIT_STATES[name]
    g = jaxmc.black_box(lambda u: event.g(np, u), True) if black_box else lambda u: event.g(jnp, u)
    return cut(g), jaxmc.Normal(np.zeros(event.dim), 1), event.exact


@pytest.mark.short("float32-thin_shell5", "float64-eight_bands8")
@pytest.mark.parametrize("name", NAMED)
def test_a_rare_event_is_found(name, precision):
    f, over, exact = posed(name, black_box=precision == "float64")
    assert_sound(jaxmc.auto_integrate(f, over, key=KEY, n=2**17), exact, within=0.025)


@pytest.mark.long
@pytest.mark.parametrize("name", ["tilted_shell5", "two_islands4", "eight_islands3"])
def test_shapes_that_need_the_design_points(name, float64):
    f, over, exact = posed(name)
    assert_sound(jaxmc.auto_integrate(f, over, key=KEY, n=2**17), exact, within=0.025)


def test_more_ways_than_there_is_room_for_are_reported():
    f, over = cut(lambda u: 5.5 - jnp.abs(u).max()), jaxmc.Normal(np.zeros(100), 1)
    with warns("missed_mass"):
        jaxmc.auto_integrate(f, over, key=KEY, n=2**15)


def standard(dim):
    return jaxmc.Normal(np.zeros(dim), 1)


def in_shell(u):
    depth = u[4] - u[:4] @ u[:4]
    return (depth > 3.5) & (depth < 3.52)


def in_a_ball(u):
    return (((u[None] - jnp.array(CENTRES)) ** 2).sum(axis=1) < 0.02).any()


def steep(u):
    return jnp.minimum(4.5 - u[0], 4 * (((u - jnp.array([0.0, -4, 0, 0])) ** 2).sum() - 1))


def in_unlike_units(u):
    units = np.logspace(-6, 8, 12)
    return (units * (rotation(12) @ u) > units * np.linspace(4.3, 5, 12)).any()


def ever_high(u):
    return jax.lax.scan(lambda hit, a: (hit | (a > 4.8), None), False, u)[0]


CENTRES = [[3, 0, 0], [-2, 2.3, 0], [0, -2, -2.4]]
SHELL, TAIL = LIMIT_STATES["thin_shell5"].exact, stats.norm.sf
BALLS = stats.ncx2.cdf(0.02, 3, np.square(CENTRES).sum(axis=1)).sum()
STEEP = TAIL(4.5) + stats.ncx2.cdf(1, 4, 16)
PLAIN = {
    "shell": (in_shell, 5, SHELL),
    "payoff": (lambda u: jnp.where(in_shell(u), 2 + u[0], 0), 5, 2 * SHELL),
    "balls": (in_a_ball, 3, BALLS),
    "steep": (lambda u: steep(u) < 0, 4, STEEP),
    "steep_cut": (cut(steep), 4, STEEP),
    "units": (in_unlike_units, 12, TAIL(np.linspace(4.3, 5, 12)).sum()),
    "3_of_20": (lambda u: (u > 3).sum() >= 3, 20, stats.binom.sf(2, 20, TAIL(3))),
    "scan": (ever_high, 16, 16 * TAIL(4.8)),
}


@pytest.mark.short("float32-balls", "float64-3_of_20")
@pytest.mark.parametrize("name", PLAIN)
def test_plain_code_is_followed(name, precision):
    f, dim, exact = PLAIN[name]
    assert_sound(jaxmc.auto_integrate(f, standard(dim), key=KEY, n=2**17), exact, within=0.025)


@pytest.mark.long
def test_a_count_of_uniform_inputs_and_a_logarithm_are_followed(precision):
    f, cube = lambda x: (x > 1 - 2**-10).sum() >= 3, jaxmc.Box(0, 1, dim=10)
    estimate = jaxmc.auto_integrate(f, cube, key=KEY, n=2**17)
    assert_sound(estimate, stats.binom.sf(2, 10, 2**-10), within=0.05)
    f = lambda u: jnp.where(in_shell(u), u[0] * 0, -jnp.inf)
    estimate = jaxmc.auto_integrate(f, standard(5), key=KEY, n=2**17, log=True)
    assert_sound(estimate, SHELL, within=0.025)


@pytest.mark.long
def test_more_thin_ways_than_there_are_components_are_reported():
    f = lambda u: (jnp.abs(u - 2) < 0.01).sum() >= 2
    for key in keys(3):
        with warns("missed_mass|_hits|heavy_tail"):
            jaxmc.auto_integrate(f, standard(6), key=key, n=2**17)


@pytest.mark.long
def test_every_verb_follows_plain_code():
    (first, second), over = keys(2), standard(3)
    start = jaxmc.Mixture([jaxmc.Normal(m / 10, np.ones(3)) for m in np.eye(3)], np.ones(3) / 3)
    for found in (
        jaxmc.adapt(in_a_ball, over, key=first, n=2**16),
        jaxmc.tune(in_a_ball, over, start, key=first, steps=50, n=2**12),
    ):
        estimate = jaxmc.expectation(in_a_ball, over, key=second, n=2**16, proposal=found.proposal)
        assert_sound(estimate, BALLS, within=0.025)
    sample = jaxmc.weighted_sample(in_a_ball, over, key=first, n=2**17)
    assert_sound(sample.estimate, BALLS, within=0.025)


@pytest.mark.long
def test_plain_code_is_followed_under_jit():
    how = dict(n=2**17, methods=["GaussianMixture", "DesignPoints", "Separable"])
    estimate = jax.jit(lambda key: jaxmc.auto_integrate(in_a_ball, standard(3), key=key, **how))(
        KEY
    )
    assert_sound(estimate, BALLS, within=0.025)
    assert estimate.n <= 2**17


@pytest.mark.long
def test_a_common_event_is_searched_as_if_it_had_no_conditions():
    over, hidden = standard(2), jaxmc.black_box(lambda u: (u**2).sum(axis=1) < 1, True)
    seen, unseen = (
        jaxmc.adapt(f, over, key=KEY, n=2**12) for f in (lambda u: (u**2).sum() < 1, hidden)
    )
    assert seen.history[:8] == approx(unseen.history[:8], rel=1e-3)


def test_black_boxes_are_counted_and_f_is_called_inside_alone():
    calls = []

    def g(x):
        calls.append(len(x))
        return ((x - 0.7) ** 2).sum(axis=1) - 1e-4

    def f(x):
        assert (((x - 0.7) ** 2).sum(axis=1) < 1e-4).all()
        return x[:, 0]

    island = cut(jaxmc.black_box(g, True), jaxmc.black_box(f, True))
    estimate = jaxmc.auto_integrate(island, jaxmc.Box(0, 1, dim=4), key=KEY, n=2**16)
    assert_sound(estimate, 0.7 * np.pi**2 / 2 * 1e-8, within=0.02)
    assert sum(calls) - 1 <= estimate.n <= 2**16  # one call shows the form of its result


def test_a_cut_that_is_easy_to_find_leaves_the_search_for_f_as_it_is():
    cap = lambda x: np.maximum(1 - ((x - [0.3, 0.6]) ** 2).sum(axis=1) / 0.008**2, 0)
    f = cut(*(jaxmc.black_box(each, True) for each in (lambda x: x[:, 0] - 0.8, cap)))
    estimate = jaxmc.auto_integrate(f, jaxmc.Box(0, 1, dim=2), key=KEY, n=2**16)
    assert_sound(estimate, np.pi * 0.008**2 / 2, within=0.01)


@pytest.mark.long
def test_tune_follows_the_levels_when_its_start_sees_nothing():
    f, over, exact = posed("far_island6")
    tuned = jaxmc.tune(f, over, jaxmc.Normal(np.zeros(6), np.ones(6)), key=KEY, steps=50, n=2**12)
    estimate = jaxmc.expectation(f, over, key=keys(2)[1], n=2**15, proposal=tuned.proposal)
    assert tuned.ok
    assert_sound(estimate, exact, within=0.02)


@pytest.mark.long
def test_design_points_are_saved_and_give_a_weighted_sample(tmp_path):
    f, over, exact = posed("forty_ways20")
    jaxmc.save(tmp_path / "tuned", jaxmc.adapt(f, over, key=KEY, n=2**16))
    tuned = jaxmc.load(tmp_path / "tuned")
    assert tuned.ok and tuned.method == "DesignPoints"
    sample = jaxmc.weighted_sample(f, over, key=keys(2)[1], n=2**16, proposal=tuned.proposal)
    assert_sound(sample.estimate, exact, within=0.02)
    shares = sample.mean(lambda u: jnp.concatenate([u > 5.5, u < -5.5]))
    assert (np.abs(shares - 1 / 40) < 6 * np.sqrt(1 / 40 / sample.estimate.ess)).all()


@pytest.mark.long
def test_levels_are_followed_under_jit():
    f, over = cut(lambda u: ((u - 4) ** 2).sum() - 1e-4), jaxmc.Normal(np.zeros(2), 1)
    run = lambda key: jaxmc.auto_integrate(f, over, key=key, n=2**16, methods="Widened")
    assert_sound(jax.jit(run)(KEY), stats.ncx2.cdf(1e-4, 2, 32), within=0.02)
