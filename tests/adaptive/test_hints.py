import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests.helpers import KEY, approx, assert_sound, for_each_key, warns

LINE, CUBE = (-np.inf, np.inf), (0, 1, 4)


def normals(x, centres, widths, background=0.0):
    """Each has an integral of 1."""
    x, centres = jnp.ravel(x), centres.reshape(len(widths), -1)
    squares = (((x[None] - centres) / widths[:, None]) ** 2).sum(axis=1)
    return background + (jnp.exp(-squares / 2) / (math.sqrt(2 * math.pi) * widths) ** len(x)).sum()


def run(over, centres, widths, hints, background=0.0, n=2**17, key=KEY):
    args = (np.array(centres, float), np.array(widths, float), background)
    return jaxmc.auto_integrate(normals, jaxmc.Box(*over), key=key, n=n, args=args, hints=hints)


FAR = {"peak": [800.0], "flank": [802.5], "chain": np.random.default_rng(0).normal(800, 1, 5000)}


@pytest.mark.short("float32-flank", "float64-chain")
@pytest.mark.parametrize("name", FAR)
def test_a_far_peak(name, precision):
    assert_sound(run(LINE, [0, 800], [1, 1], np.array(FAR[name])), 2, within=0.01)


@pytest.mark.long
def test_a_mixture_allows_for_the_sliver_that_its_lattices_miss(float64):
    estimates = for_each_key(lambda key: run(LINE, [0, 800], [1, 1], 800, key=key), 12)
    assert np.all(np.abs(estimates.value - 2) < 7 * estimates.stderr)  # Student's t at 99.9%


@pytest.mark.long
def test_each_hint_has_its_own_scale(float64):
    centres = np.random.default_rng(1).uniform(0.3, 0.7, (5, 4))
    assert_sound(run(CUBE, centres, [3e-2, 1e-3, 1e-4, 1e-5, 1e-6], centres), 5, within=0.01)


def test_a_spike_on_a_background(float64):
    centre = np.array([0.2, 0.4, 0.6, 0.7])  # five peaks at one place share the program above
    assert_sound(run(CUBE, [centre] * 5, [1e-4] * 5, centre, background=50.0), 55, within=0.01)


def test_more_peaks_than_can_be_followed_are_a_fault():
    centres = np.random.default_rng(2).uniform(0.3, 0.7, (5, 4))
    with warns("missed_hint"):
        run(CUBE, centres, [1e-3] * 5, centres, n=2**12)


def test_useless_hints_cost_little():
    plain, hinted = (run(LINE, [0, 3], [1, 1], hints) for hints in (None, [-5000.0, 40.0]))
    assert_sound(hinted, 2, within=1e-4)
    assert hinted.stderr < 10 * plain.stderr


def test_traced_hints_and_the_gradient_in_a_targets_parameter():
    def spike(shift, centre):
        over, args = jaxmc.Normal(shift, 1), (centre[None], jnp.full(1, 1e-3))
        how = dict(key=KEY, n=2**13, hints=centre, methods="GaussianMixture")
        estimate = jaxmc.auto_integrate(normals, over, args=args, **how)
        return estimate.log_value, estimate

    slope, estimate = jax.jit(jax.grad(spike, has_aux=True))(0.0, 4.0)
    assert_sound(estimate, math.exp(-8) / math.sqrt(2 * math.pi), within=0.01)
    assert slope == approx(4, abs=5e-3)  # the score at each point, to five of the spike's widths


@pytest.mark.parametrize(
    ("hints", "n", "message"),
    [
        ([[0.5] * 4, [0.5, 0.5, 0.5, 1.5]], 2**17, "hint 1"),
        ([0.5, 0.5], 2**17, "shape"),
        ([np.nan] * 4, 2**17, "NaN"),
        ([0.5] * 4, 100, "at least"),
    ],
)
def test_mistakes(hints, n, message):
    with pytest.raises(ValueError, match=message):
        run(CUBE, [0.5] * 4, [0.1], hints, n=n)
