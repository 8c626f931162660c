"""What tuning sees of an integrand: weighted values in logarithms, with no gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from .._numerics import divide, floor_power_of_two, real
from ..engine.devices import Devices
from ..estimators.problem import Drawn, Pipeline

_MOST_COLUMNS = 256  # beyond this, the columns are added up and treated as one


class Observed(NamedTuple):
    """A sample of weighted values, with each column in units of its own mean magnitude.

    So every component of a vector integrand counts alike, whatever its scale.
    """

    values: Float[Array, "columns n"]
    log_unit: Float[Array, " columns"]  # -inf where the column saw nothing
    log_size: Float[Array, " n"]  # of each point's values together, with no underflow
    broken: Bool[Array, " n"]  # NaN or infinite, and counted as zero

    @property
    def seen(self) -> Float[Array, ""]:
        return real((self.log_unit > -jnp.inf).sum())

    @property
    def sizes(self) -> Float[Array, " n"]:
        return jnp.exp(self.log_size)

    @property
    def squares(self) -> Float[Array, " n"]:
        return (self.values**2).sum(axis=0)


def columns(pipeline: Pipeline) -> int:
    """The number of columns that `observe` returns."""
    return 1 if pipeline.outputs > _MOST_COLUMNS else pipeline.outputs


def observe(
    pipeline: Pipeline, drawn: Drawn, exists: Array | None = None, devices: Devices = Devices()
) -> Observed:
    """Evaluate the integrand. With several devices, each holds a part of one sample."""
    signs, logs, broken = _logarithms(pipeline, drawn)
    n = real(logs.shape[1] if exists is None else devices.sum(exists.sum()))
    if exists is not None:
        logs, broken = jnp.where(exists[None], logs, -jnp.inf), broken & exists

    def normalise(signs: Array, logs: Array) -> tuple[Array, Array, Array]:
        top = devices.max(logs.max(axis=1, keepdims=True))
        logs = logs - jnp.where(top > -jnp.inf, top, 0.0)
        sizes = jnp.exp(logs)
        mean = devices.sum(sizes.sum(axis=1, keepdims=True)) / n
        log_mean = jnp.log(jnp.where(mean > 0, mean, 1.0))
        return signs * divide(sizes, mean), (top + log_mean)[:, 0], logs - log_mean

    values, log_unit, logs = normalise(signs, logs)
    if pipeline.normalised:  # what varies in a ratio is the integrand less its mean
        centred = (
            values[:-1] - devices.sum(values[:-1].sum(axis=1, keepdims=True)) / n * values[-1:]
        )
        values, shift, logs = normalise(jnp.sign(centred), jnp.log(jnp.abs(centred)))
        log_unit = log_unit[:-1] + shift
    return Observed(
        values, log_unit, logs[0] if len(logs) == 1 else logsumexp(logs, axis=0), broken
    )


def _logarithms(pipeline: Pipeline, drawn: Drawn) -> tuple[Array, Array, Array]:
    def evaluate(drawn: Drawn) -> tuple[Array, Array, Array]:
        weighted = lax.stop_gradient(pipeline.weigh(drawn)[0])
        signs, logs = weighted.logarithm()
        if pipeline.outputs > _MOST_COLUMNS:
            total = logsumexp(logs[: pipeline.outputs], axis=0, keepdims=True)
            logs = jnp.concatenate([total, logs[pipeline.outputs :]])
            signs = jnp.ones_like(logs)
        return signs, logs, weighted.broken()

    n = drawn.x.shape[-1]
    batch = floor_power_of_two(2**22 // pipeline.columns)
    if batch >= n:
        return evaluate(drawn)
    one = lambda point: [a[..., 0] for a in evaluate(jax.tree.map(lambda a: a[..., None], point))]
    rows = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), drawn)
    signs, logs, broken = lax.map(one, rows, batch_size=batch)
    return signs.T, logs.T, broken


def relative_variance(observed: Observed, n: int, devices: Devices = Devices()) -> Float[Array, ""]:
    """One point's variance over the squared integral, or infinity if nothing was seen."""
    squares, totals = devices.sum((observed.squares.sum(), observed.values.sum(axis=1)))
    return jnp.maximum(divide(squares * n, (totals**2).sum(), jnp.inf) - 1, 0)
