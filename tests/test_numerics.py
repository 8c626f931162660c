import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxmc._core.normal import normal_quantile
from jaxmc._core.numerics import fast_log, fast_log1p
from jaxmc._core.threefry import seed, threefry, to_unit, uniforms, word_dtype
from jaxmc.results.student import two_sided_quantile
from tests.helpers import KEY

pytestmark = pytest.mark.device


@pytest.mark.parametrize(
    "key, counter, answer",
    [  # the known answers of the Random123 library
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(key, counter, answer):
    words = lambda pair: tuple(jnp.asarray(np.array(pair, np.uint32)))
    assert tuple(map(int, threefry(words(key), words(counter)))) == answer


def test_uniforms_are_uniform_independent_and_never_0_or_1(precision):
    ends = to_unit(np.array([0, np.iinfo(word_dtype()).max], word_dtype()))
    assert 0 < ends[0] and ends[1] < 1 and ends[0] == 1 - ends[1]
    n = 2**16
    u = np.asarray(jax.jit(lambda: uniforms(seed(KEY), 5, jnp.arange(n, dtype="uint32")))())
    assert u.dtype == precision
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-5
    rows = np.concatenate([u[:, 1:], u[:, :-1]])
    assert np.abs(np.corrcoef(rows) - np.eye(10)).max() < 5 / np.sqrt(n)


def test_special_functions(precision):
    info = np.finfo(precision)
    p = np.geomspace(info.tiny * 2, 0.499, 2000).astype(precision)
    p = np.concatenate([p, 1 - p[p > info.eps]])
    exact = p.astype(float)
    close = lambda f, x, y: np.testing.assert_allclose(jax.jit(f)(x), y, rtol=16 * info.eps)
    close(normal_quantile, p, special.ndtri(exact))
    close(fast_log, p, np.log(exact))
    close(fast_log1p, -p[p > 1e-30], np.log1p(-exact[p > 1e-30]))


def test_student_quantile(precision):
    dof = np.array([1, 2, 5, 7.5, 30, 99, 101, 1e6], precision)
    for miss in (0.3, 0.05, 1e-3, 1e-5):
        t = two_sided_quantile(np.array(miss, precision), dof)
        np.testing.assert_allclose(t, stats.t.isf(miss / 2, dof.astype(float)), rtol=5e-4)
