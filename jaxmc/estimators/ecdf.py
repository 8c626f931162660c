import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._checks import as_real
from .._compile import run_compiled
from .._numerics import Scaled, epsilon, real
from ..engine.devices import Devices
from ..engine.loop import accumulate
from ..engine.moments import Moments, Recipe, measure
from ..engine.schedule import default_chunk_size, plan
from ..engine.weights import Weighted
from ..samplers import Layout
from .estimate import Estimate, build, warn_if_unsound
from .packing import Packing
from .status import Fault
from .summary import Form, summarise, to_digits


def empirical_cdf(samples: ArrayLike | list, at: ArrayLike | list) -> Estimate:
    """The share of independent samples that are at most each value of `at`, with its error.

    For a distribution, `expectation(lambda x: x <= at, ...)` gives the same without storing
    samples, and with any sampler or proposal.

    Args:
        samples: A vector of real numbers.
        at: Where to evaluate the distribution function. The estimate has this shape.
    """
    samples, at = as_real("samples", samples, infinite=True), as_real("at", at, infinite=True)
    if samples.ndim != 1 or not samples.size or not at.size:
        raise ValueError(
            f"`samples` must be a vector and `at` not empty, but have shapes {samples.shape} and "
            f"{at.shape}."
        )
    estimate = run_compiled(_empirical_cdf, samples, at)
    warn_if_unsound(estimate._summary.faults, estimate)
    return estimate


def _empirical_cdf(samples: Float[Array, " n"], at: Float[Array, "..."]) -> Estimate:
    n, columns = len(samples), math.prod(at.shape)
    layout = Layout(n, error_from="points")
    schedule = plan(layout, default_chunk_size(1, columns), 1, None, 1)
    recipe = Recipe(layout, partners=0, bins=1)

    def measure_chunk(chunk: Array, _: Array | None) -> Moments:
        _, index, exists = schedule.place(chunk)
        x = samples[jnp.minimum(index, n - 1)]
        below = jnp.where(jnp.isnan(x)[None], jnp.nan, real(x[None] <= at.reshape(-1, 1)))
        return measure(recipe, Weighted(below, None), x, index, exists)

    moments, _ = accumulate(measure_chunk, schedule, Devices())
    form = Form(np.ones(columns, bool), None, False, False, Scaled.product(), real(1), epsilon())
    summary, _ = summarise(moments, recipe, form, jnp.asarray(to_digits([n])[0]))
    # A share of zero is, like a share of one, known to about one sample.
    summary = summary._replace(
        error=jnp.where(summary.ess == 0, 1 / n, summary.error),
        faults=summary.faults & ~Fault.heavy_tail.value,
    )
    return build(summary, Packing.of(at))
