"""Whatever `save` accepts loads again, and no file is lost on the way."""

import collections
import concurrent.futures
import enum
import os
import pathlib
import stat

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import jaxmc

Pair = collections.namedtuple("Pair", "left right")
NARROW = [jnp.bfloat16, jnp.float8_e4m3fn, jnp.float8_e5m2, jnp.int4, jnp.uint4]

scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(allow_nan=False),
    st.complex_numbers(allow_nan=False),
    st.text(max_size=3) | st.sampled_from(["kind", "fields", "tree"]),
    st.binary(max_size=3),
)
numpy_keys = st.sampled_from([np.int64(2**40), np.float64(0.1), np.str_("a"), np.True_])
hashables = st.recursive(
    scalars | numpy_keys, lambda inner: st.tuples(inner, inner) | st.frozensets(inner), max_leaves=3
)
dtypes = st.one_of(
    arrays.scalar_dtypes(),
    arrays.unicode_string_dtypes(),
    arrays.byte_string_dtypes(),
    arrays.array_dtypes(max_size=2),
    st.sampled_from([np.longdouble, np.clongdouble]),
)
shapes = arrays.array_shapes(min_dims=0, max_dims=2, min_side=0, max_side=2)
narrow = st.sampled_from(NARROW).map(lambda dtype: np.array([1, 3]).astype(dtype))
values = st.recursive(
    scalars
    | narrow
    | arrays.arrays(dtypes, shapes)
    | arrays.arrays(dtypes, ()).map(lambda a: a[()]),
    lambda inner: st.one_of(
        st.lists(inner),
        st.tuples(inner),
        st.builds(Pair, inner, inner),
        st.dictionaries(hashables, inner),
        st.dictionaries(hashables, inner).map(collections.OrderedDict),
        st.sets(hashables),
    ),
    max_leaves=6,
)


def assert_equal(loaded, saved, rounding):
    if isinstance(saved, np.ndarray | np.generic):
        assert np.shape(loaded) == saved.shape and loaded.dtype.kind == saved.dtype.kind
        if saved.dtype.kind in "fc":
            for part in (np.real, np.imag):
                now, then = (part(np.asarray(a, np.clongdouble)) for a in (loaded, saved))
                np.testing.assert_allclose(now, then, rtol=rounding)
        else:
            assert np.asarray(loaded, saved.dtype).tobytes() == np.asarray(saved).tobytes()
        return
    assert type(loaded).__name__ == type(saved).__name__
    if isinstance(saved, dict):
        assert list(loaded) == list(saved)
        loaded, saved = list(loaded.values()), list(saved.values())
    if isinstance(saved, list | tuple):
        for pair in zip(loaded, saved, strict=True):
            assert_equal(*pair, rounding)
    else:
        assert loaded == saved


@pytest.mark.short("True")
@pytest.mark.parametrize("x64", [False, True])
@settings(max_examples=100)
@given(value=values)
@example(value={"names": np.array(["a", "bc"]), 1: 2j, None: np.array([1e-60, 1.0])})
def test_whatever_is_saved_comes_back(tmp_path_factory, x64, value):
    path = tmp_path_factory.getbasetemp() / "anything"
    with jax.enable_x64(x64):
        jaxmc.save(path, value)
        assert_equal(jaxmc.load(path), value, rounding=0 if x64 else 2**-24)


class Counter(eqx.Module):
    steps: int
    name: str
    total: np.ndarray


def test_objects_come_back_whole(tmp_path):
    state = lambda steps: {
        "own": Counter(steps, str(steps), np.int32([steps])),
        "adam": jax.tree.map(lambda a: a + steps, optax.adam(0.1).init(np.int32([0]))),
        "tally": collections.defaultdict(int, a=steps),
        "key": jax.random.key_data(jax.random.key(steps)),
    }
    jaxmc.save(tmp_path / "state", state(7))
    loaded = jaxmc.load(tmp_path / "state", like=state(0))
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, state(7)))

    samplers = [jaxmc.IID(), jaxmc.Antithetic(), jaxmc.Sobol(3), jaxmc.LatinHypercube(5)]
    samplers += [jaxmc.Lattice(2, None), jaxmc.Stratified([2, 3], "optimal")]
    jaxmc.save(tmp_path / "samplers", samplers)
    assert eqx.tree_equal(jaxmc.load(tmp_path / "samplers"), samplers)


def test_a_refusal_leaves_the_old_file_and_nothing_else(tmp_path):
    endless: list = []
    endless.append(endless)
    refused = [
        (np.array([None, 1]), "objects"),
        (np.ma.array([1, 2], mask=[0, 1]), "masked"),
        ({"where": pathlib.Path("runs")}, "Path"),
        ([range(3)], "range"),
        ({enum.IntEnum("Colour", "red").red: 1}, "Colour"),
        (type("Metres", (float,), {})(2), "Metres"),
        ({len: 1}, "would not load"),
        (endless, "contains itself"),
    ]
    jaxmc.save(path := tmp_path / "run", "good")
    for value, cause in refused:
        with pytest.raises((TypeError, ValueError), match=cause):
            jaxmc.save(path, value)
    assert jaxmc.load(path) == "good" and list(tmp_path.iterdir()) == [path]


def test_modes_and_links_are_kept(tmp_path):
    path, link = tmp_path / ("long" * 60), tmp_path / "latest"
    mode = lambda: stat.S_IMODE(path.stat().st_mode)
    link.symlink_to(path.name)
    before = os.umask(0o027)
    try:
        jaxmc.save(link, 0)
    finally:
        os.umask(before)
    assert mode() == 0o640
    for wanted in (0o600, 0o664):
        path.chmod(wanted)
        jaxmc.save(link, wanted)
        assert link.is_symlink() and mode() == jaxmc.load(path) == wanted


def test_only_a_regular_file_is_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    for path in (pipe, tmp_path):
        with pytest.raises(ValueError, match="regular file"):
            jaxmc.save(path, 0)
    assert pipe.is_fifo()


def test_threads_that_save_to_one_path(tmp_path):
    def save_and_load(number):
        jaxmc.save(tmp_path / "run", np.full(10**5, number, np.int32))
        return np.unique(np.asarray(jaxmc.load(tmp_path / "run")))

    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        assert all(len(seen) == 1 for seen in pool.map(save_and_load, range(64)))
    assert len(list(tmp_path.iterdir())) == 1
