"""A fixed mixture of normals at many places and scales, for when plain sampling sees nothing."""

import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.numerics import log_sum_exp, real, sum_axes
from ..._core.tables import look_up

# Each row is a mean and a standard deviation, shared by all axes of probit space.
_NORMALS = np.array(
    [(0, scale) for scale in (0.7, 0.5, 0.33, 0.2, 0.1, 0.03, 0.003)]  # about the centre
    + [(0, scale) for scale in (1.4, 1.4, 2, 2, 2.8, 2.8, 4, 4, 6)]  # toward faces and far tails
    + [
        (side * mean, scale)  # toward the lowest and the highest corner
        for side in (-1, 1)
        for mean, scale in (
            (0.4, 0.3), (0.5, 1), (0.9, 0.4), (1.2, 1), (1.5, 0.5), (2.2, 0.5), (3, 0.7), (4.2, 0.7)
        )
    ]
)  # fmt: skip


def draw(noise: Float[Array, "dim n"], number: Int[Array, " n"]) -> Float[Array, "dim n"]:
    """Points from standard normal noise. Their `number` picks each one's normal, in turn."""
    mean, scale = look_up(real(_NORMALS.T), number % len(_NORMALS))
    return mean[None] + scale[None] * noise


def log_ratio(z: Float[Array, "dim n"]) -> Float[Array, " n"]:
    """The log density of the mixture over the standard normal's."""
    mean, scale = _NORMALS.T[:, :, None]
    dim, total, square = len(z), sum_axes(z)[None], sum_axes(z * z)[None]
    distance = square - real(2 * mean) * total + real(dim * mean**2)
    logs = (square - distance / real(scale**2)) / 2 - real(dim * np.log(scale) + np.log(len(mean)))
    return log_sum_exp(logs)
