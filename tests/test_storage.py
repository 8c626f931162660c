import dataclasses
import pathlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxmc
from tests.distributions.test_table import LINE, SPACE, nudged
from tests.helpers import KEY, UNIT, approx, assert_sound, warns

FORMAT_1 = pathlib.Path(__file__).parent / "data" / "format_1.npz"


def test_every_built_in_distribution_comes_back_whole(tmp_path, precision):
    table = {name: nudged(row[0]()) for name, row in (LINE | SPACE).items() if name != "from cdf"}
    jaxmc.save(tmp_path / "all", table)
    assert eqx.tree_equal(jaxmc.load(tmp_path / "all"), table)


def test_a_function_needs_like(tmp_path):
    q = jaxmc.FromCDF(jnp.sin, jaxmc.Box(0, 1.5))
    jaxmc.save(tmp_path / "q", q)
    assert jaxmc.load(tmp_path / "q", like=jaxmc.FromCDF(jnp.sin, UNIT)).box.upper == 1.5
    with pytest.raises(ValueError, match="Pass `like=`"):
        jaxmc.load(tmp_path / "q")


def test_an_estimate_comes_back_whole(tmp_path):
    f = lambda x: {"a": x, "b": (jax.lax.complex(x, x * x),)}
    estimate = jaxmc.integrate(f, UNIT, key=KEY, n=1000, covariance=True)
    jaxmc.save(tmp_path / "run", estimate)
    assert eqx.tree_equal(jaxmc.load(tmp_path / "run"), estimate)


def test_a_file_that_does_not_fit(tmp_path):
    path = tmp_path / "q"
    jaxmc.save(path, jaxmc.Vegas(UNIT, 8))
    for like in (jaxmc.Vegas(UNIT, 16), jaxmc.Normal(0, 1)):
        with pytest.raises(ValueError, match="does not fit `like`"):
            jaxmc.load(path, like)
    for damaged in (b"", b"text", path.read_bytes()[:500]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            jaxmc.load(path)
    np.savez(tmp_path / "new.npz", tree=np.frombuffer(b'{"jaxmc": 99, "value": 0}', np.uint8))
    with pytest.raises(ValueError, match="format 99"):
        jaxmc.load(tmp_path / "new.npz")


def test_format_1_still_opens():
    """The file holds objects beside what they gave when it was written. Never regenerate it."""
    saved = jaxmc.load(FORMAT_1)
    evaluate = eqx.filter_jit(lambda pairs: [q.log_prob(x) for q, x, _ in pairs])
    for now, (_, _, then) in zip(
        evaluate(saved["distributions"]), saved["distributions"], strict=True
    ):
        assert now == approx(then, rel=1e-4, abs=1e-5)
    estimate, text = saved["estimate"]
    assert str(estimate) == text and estimate.n == 5 * 10**9
    assert saved["tuned"].ok and saved["tuned"].path.rate.shape == saved["tuned"].history.shape


def test_keys_and_narrow_floats(tmp_path):
    jaxmc.save(tmp_path / "state", (KEY, jnp.asarray(np.float32([1.5, -3])).astype("bfloat16")))
    key, narrow = jaxmc.load(tmp_path / "state")
    assert key == KEY and narrow.dtype == "bfloat16" and narrow.tolist() == [1.5, -3]


def test_format_4_still_opens():
    """It has a surrogate for this integrand, whose integral is 1. Never regenerate it."""
    tuned, f = jaxmc.load(FORMAT_1.with_stem("format_4")), lambda x: jnp.abs(4 * x - 2).prod()
    options = dict(proposal=tuned.proposal, sampler=tuned.sampler)
    estimate = jaxmc.integrate(f, jaxmc.Box(0, 1, dim=6), key=KEY, n=2**14, **options)
    assert_sound(estimate, 1.0, within=1e-5)


def test_format_3_still_opens():
    """It has every method on two kinds of base, beside their log densities. Never regenerate it."""
    saved = jax.tree.map(np.asarray, jaxmc.load(FORMAT_1.with_stem("format_3")))
    for q, then in saved["adapted"]:
        assert len(q.methods) == 11
        for index, logs in enumerate(then):
            one = dataclasses.replace(q, chosen=np.int32(index))
            assert one.log_ratio_in_probit(saved["points"]) == approx(logs, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("name", ["format_1_adapted", "format_2"])
def test_every_adaptive_method_still_opens(name):
    """Each proposal is beside its log density when it was written. Never regenerate the files."""
    saved = jaxmc.load(FORMAT_1.with_stem(name))
    assert [int(q.chosen) for q, _ in saved["adapted"]] == [0, 1, 2, 3]
    for q, then in saved["adapted"]:
        assert q.on_lattice == q.chosen
        assert q.log_prob(saved["points"]) == approx(then, rel=1e-4, abs=1e-4)


def test_numbers_that_float32_programs_cannot_hold(tmp_path):
    numbers = [np.int64(10**10), np.uint64([1, 2**63]), np.float64(1e300), np.float64([1e-300])]
    jaxmc.save(tmp_path / "state", {"wide": numbers, "narrow": np.int64(7)})
    loaded = jaxmc.load(tmp_path / "state")
    assert [a.tolist() for a in loaded["wide"]] == [a.tolist() for a in numbers]
    assert isinstance(loaded["narrow"], jax.Array) and loaded["narrow"] == 7


def test_format_5_still_opens():
    """Each estimate is beside what it printed. Never regenerate the file."""
    for estimate, text in jaxmc.load(FORMAT_1.with_stem("format_5")):
        assert str(estimate) == text and text.startswith("exp(")


def test_format_6_still_opens():
    """A named `Product`, beside a point that it drew. Never regenerate the file."""
    q, point = jaxmc.load(FORMAT_1.with_stem("format_6"))
    assert jax.tree.all(jax.tree.map(np.allclose, q.sample(jax.random.key(0)), point))


def test_a_batch_of_estimates_in_format_4():
    """It holds the integrals of x and 2x. Never regenerate it."""
    batch = jaxmc.load(FORMAT_1.with_stem("format_4_batch"))
    assert jax.vmap(jaxmc.merge)(batch).value.tolist() == approx([0.5, 1], rel=0.05)


def test_format_7_still_opens():
    """Proposals from `adapt`, beside their densities at some points. Never regenerate the file."""
    points, saved = jaxmc.load(FORMAT_1.with_stem("format_7"))
    assert {tuned.method for tuned, _ in saved} >= {"Tempered", "Widened"}
    for tuned, then in saved:
        assert tuned.ok and tuned.proposal.log_prob(points) == approx(then, rel=1e-3, abs=1e-3)


def test_format_7_estimates_can_be_merged():
    """A run and a merged one, of x from 0 to 1. Never regenerate the file."""
    one, merged = jaxmc.load(FORMAT_1.with_stem("format_7_merged"))
    new = jaxmc.integrate(lambda x: x, UNIT, key=KEY, n=1000)
    assert_sound(total := jaxmc.merge(merged, one, new), 0.5)
    assert eqx.tree_equal(*(jax.tree.map(np.shape, e) for e in (merged, total)))  # for a `scan`
    with warns("shared_points"):
        jaxmc.merge(one, one)


def test_format_8_still_opens():
    """A proposal for x**-0.95, and a run with it from `KEY`. Never regenerate the file."""
    saved = jaxmc.load(FORMAT_1.with_stem("format_8"))
    options = dict(proposal=saved["tuned"].proposal, sampler=saved["sampler"])
    again = jaxmc.integrate(lambda x: x**-0.95, UNIT, key=KEY, n=2**12, **options)
    assert_sound(again, 20, within=0.03)
    with warns("shared_points"):
        jaxmc.merge(saved["estimate"], again)
    assert saved[1j, b"odd"].left == {2}


@pytest.mark.usefixtures("lenient")
def test_a_proposal_on_a_model_whose_trace_has_changed_since_format_7():
    def model():
        numpyro.sample("p", dist.Beta(2.0, 3.0))
        numpyro.sample("s", dist.LogNormal(np.float32([1, 2]), 0.5))

    log_f, over = jaxmc.from_numpyro(model)
    proposal = jaxmc.load(FORMAT_1.with_name("format_7_model.npz"), like=jaxmc.Vegas(over))
    assert_sound(jaxmc.expectation(log_f, over, key=KEY, n=2**15, log=True, proposal=proposal), 1)
