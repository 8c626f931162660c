import matplotlib
import numpy as np
import pytest

import jaxmc
from tests.helpers import KEY, UNIT

matplotlib.use("agg")


def test_pictures_show_the_numbers_they_are_given():
    first = jaxmc.integrate(lambda x: x**-0.25, UNIT, key=KEY, n=10**4)
    estimates = [first, jaxmc.merge(first, first)]
    line = jaxmc.plot.convergence(estimates, exact=4 / 3).lines[1]
    assert line.get_xdata().tolist() == [10**4, 2 * 10**4]
    np.testing.assert_allclose(line.get_ydata(), [e.stderr for e in estimates])

    for weights in (first, np.random.default_rng(0).random(10**4) ** -0.25):
        sizes, shares = jaxmc.plot.tail(weights).lines[0].get_data()
        assert shares[0] == 1e-4 and np.all(np.diff(sizes) <= 0) and sizes[0] > 3

    tuned = jaxmc.Tuned(jaxmc.Normal(0, 1), np.array([np.inf, 3, 2]), jaxmc.Status.success)
    np.testing.assert_array_equal(jaxmc.plot.history(tuned).lines[0].get_ydata(), [np.nan, 3, 2])
    with pytest.raises(ValueError, match="`estimates`"):
        jaxmc.plot.convergence([])
