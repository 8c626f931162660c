"""A proposal from `adapt` gets the verdict that `auto_integrate` would give."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import Box, Status
from tests.helpers import UNIT, assert_honest, assert_sound, keys

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")
FIRST, SECOND = keys(2)


def power(x, exponent):
    return x**exponent


@functools.cache
def adapted(exponent):
    return jaxmc.adapt(power, UNIT, key=FIRST, n=2**15, args=(exponent,))


def reuse(tuned, *args, f=power, over=UNIT, verb=jaxmc.integrate, key=SECOND, **options):
    options = dict(proposal=tuned.proposal, sampler=tuned.sampler, n=2**15) | options
    return verb(f, over, key=key, args=args, **options)


def test_every_verb_allows_for_what_lies_beyond_the_floats(tmp_path):
    """In float32, 1.2% of this integral of 20 lies below the least float."""
    jaxmc.save(tmp_path / "tuned", adapted(-0.95))
    tuned = jaxmc.load(tmp_path / "tuned")
    defended = jaxmc.Mixture([tuned.proposal, jaxmc.Uniform(UNIT)])
    estimates = [
        reuse(tuned, -0.95),
        reuse(tuned, -0.95, sampler=jaxmc.IID()),
        reuse(tuned, -0.95, sampler=jaxmc.Sobol(), proposal=defended),
        reuse(tuned, -0.95, over=jaxmc.Uniform(UNIT), verb=jaxmc.expectation),
        reuse(tuned, -0.95, verb=jaxmc.weighted_sample).estimate,
        jaxmc.merge(*(reuse(tuned, -0.95, key=key) for key in keys(16))),
    ]
    for estimate in estimates:
        assert_sound(estimate, 20, within=0.03)
        assert estimate.stderr > 20 * 0.012 / 2


@pytest.mark.long
def test_it_passes_through_jit_and_vmap():
    run = lambda tuned, exponent: reuse(tuned, exponent, n=4096)
    exponents = np.float32([-0.95, -0.5])
    estimates = jax.jit(jax.vmap(run, (None, 0)))(adapted(-0.95), exponents)
    for place, (exact, within) in enumerate([(20, 0.03), (2, 3e-3)]):
        assert_sound(jax.tree.map(lambda rows, i=place: rows[i], estimates), exact, within)
    assert estimates.stderr[0] > 20 * 0.012 / 2


def test_the_bin_that_lacks_the_mass_has_the_error_bar():
    edges = np.array([0, 1e-36, 0.5, 1])
    verb = functools.partial(jaxmc.histogram, lambda x: x, bins=edges)
    estimate = reuse(adapted(-0.95), -0.95, verb=verb)
    assert_sound(estimate, np.diff(20 * edges**0.05))
    assert estimate.stderr[2] < 0.02


@pytest.mark.parametrize("searched", [-1.0, -0.95, -0.8])
def test_another_integrand_gets_a_verdict_of_its_own(searched):
    tuned = adapted(searched)
    assert tuned.ok == (searched > -1)
    assert reuse(tuned, -1.0).status in (Status.divergent, Status.unresolved)
    for exponent in (-0.99, -0.97, -0.95, -0.9):
        assert_honest(reuse(tuned, exponent), 1 / (1 + exponent))
    assert_sound(reuse(tuned, -0.5), 2, within=1e-5)


@pytest.mark.long
def test_a_proposal_that_is_loaded_with_less_precision(tmp_path):
    with jax.enable_x64(True):
        tuned = jaxmc.adapt(power, Box(0, 1), key=FIRST, n=2**15, args=(-0.95,))
        assert_sound(reuse(tuned, -0.95, over=Box(0, 1), n=2**17), 20, within=1e-6)
        jaxmc.save(tmp_path / "tuned", tuned)
    assert_honest(reuse(jaxmc.load(tmp_path / "tuned"), -0.95), 20)


CENTRES = np.random.default_rng(2).uniform(0.3, 0.7, (5, 4))


def peaks(x, masses):
    squares = (((x[None] - CENTRES) / 1e-3) ** 2).sum(axis=1)
    return (masses * jnp.exp(-squares / 2)).sum() / (2 * math.pi * 1e-6) ** 2


def test_peaks_that_the_proposal_misses_count_only_while_they_are_there():
    cube, alone = Box(0, 1, dim=4), np.eye(5, dtype=np.float32)
    tuned = jaxmc.adapt(peaks, cube, key=FIRST, n=2**10, args=(alone.sum(axis=0),), hints=CENTRES)
    run = functools.partial(reuse, tuned, f=peaks, over=cube)
    assert tuned.status == run(alone.sum(axis=0)).status == Status.missed_hint
    assert run(1e-3 * alone.sum(axis=0)).status == Status.missed_hint
    estimates = list(map(run, alone))
    for estimate in estimates:
        assert_honest(estimate, 1)
    assert any(estimate.ok for estimate in estimates)


def test_nan_that_the_proposal_has_learned_to_avoid():
    f = lambda x, edge: jnp.where(x < edge, jnp.exp(-2e3 * (x - 0.5) ** 2), jnp.nan)
    tuned = jaxmc.adapt(f, UNIT, key=FIRST, n=2**12, args=(0.57,), methods=["Laplace"])
    run = functools.partial(reuse, tuned, f=f, n=64, sampler=jaxmc.IID())
    broken = run(0.57)
    assert tuned.status == broken.status == Status.non_finite
    assert np.isfinite(broken.value) and broken.non_finite_point >= 0.57
    assert_sound(run(2.0), math.sqrt(math.pi / 2e3))
