"""Runs that share points are flagged, and independent ones never."""

import itertools

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc import Status, merge
from jaxmc.results.marks import MERGED_RUNS, mark_of_key
from tests.helpers import KEY, UNIT, assert_sound, keys, warns

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")


def square(x):
    return x * x


def run(key, n=256):
    return jaxmc.integrate(square, jaxmc.Box(0, 1), key=key, n=n)


def is_flagged(estimate):
    return np.asarray(estimate.status == Status.shared_points)


@pytest.mark.short("float32")
def test_runs_that_share_points(precision, tmp_path):
    a, b, c = map(run, keys(3))
    with warns("shared_points"):
        assert not merge(*[a] * 100).ok
    jaxmc.save(tmp_path / "runs", (a, merge(a, b)))
    loaded, both = jaxmc.load(tmp_path / "runs")
    shared = [
        (a, b, run(keys(3)[0])),
        (a, run(keys(3)[0], n=2048)),
        (a, run(jax.random.key_data(keys(3)[0]))),
        (a, loaded),
        (both, c, b),
        (both, merge(c, a)),
        (merge(a, loaded), c),
    ]
    assert all(is_flagged(merge(*parts)) for parts in shared)
    assert_sound(merge(both, c), 1 / 3)


@pytest.mark.long
def test_every_verb_marks_its_run():
    verbs = [
        lambda key: jaxmc.auto_integrate(square, UNIT, key=key, n=1000),
        lambda key: jaxmc.weighted_sample(square, UNIT, key=key, n=256).estimate,
        lambda key: jaxmc.hit_or_miss(square, UNIT, height=1, key=key, n=256),
        lambda key: jaxmc.histogram(square, square, UNIT, bins=[0, 1], key=key, n=256),
    ]
    for verb in verbs:
        assert is_flagged(merge(verb(KEY), verb(KEY)))
        assert_sound(merge(verb(KEY), verb(jax.random.key(1))), 1 / 3)


@pytest.mark.short("float32")
def test_samples_with_no_key(precision):
    rng, cdf = np.random.default_rng(0), lambda samples: jaxmc.empirical_cdf(samples, 0.5)
    for samples in (rng.random(500), rng.integers(2, size=500)):
        assert is_flagged(merge(cdf(samples), cdf(samples[:200])))
        assert is_flagged(merge(cdf(samples), jax.jit(cdf)(samples)))
    # Many of these are the same by chance.
    assert not is_flagged(merge(*(cdf(rng.random(40) < 0.01) for _ in range(50))))
    few = cdf([0.2, 0.7])
    assert is_flagged(merge(few, few))


@pytest.mark.long
def test_under_vmap():
    pairs = np.array(list(itertools.product(range(3), repeat=2)))
    both = lambda seeds: merge(*(run(jax.random.key(seed), n=16) for seed in seeds))
    assert (is_flagged(jax.jit(jax.vmap(both))(pairs)) == (pairs[:, 0] == pairs[:, 1])).all()


def test_as_the_carry_of_a_scan():
    one = run(KEY)

    def as_run(seed):
        """Only its mark tells one run from another, so no integral is compiled."""
        summary = one._summary._replace(marks=mark_of_key(jax.random.key(seed)))
        return jaxmc.results.estimate.build(summary, one._packing)

    step = lambda total, seed: (merge(total, as_run(seed)), None)
    total = jax.jit(lambda seeds: jax.lax.scan(step, merge(one), seeds)[0])
    seeds = np.arange(1, 2 * MERGED_RUNS + 1)
    long = total(seeds)
    assert long.ok and long.n == 256 * (1 + len(seeds))
    for place, seed in [(MERGED_RUNS - 1, 0), *((-i, seeds[-i - 1]) for i in range(1, 5))]:
        assert is_flagged(total(np.where(seeds == seeds[place], seed, seeds)))
    assert is_flagged(merge(long, total(seeds + 3 * MERGED_RUNS // 2)))

    # Outside a transformation no run is forgotten.
    parts = list(map(as_run, range(MERGED_RUNS + 100)))
    everything = merge(merge(*parts[:-1]), parts[-1])
    assert everything.ok and all(is_flagged(merge(everything, part)) for part in parts[::20])
