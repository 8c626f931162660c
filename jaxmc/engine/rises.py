"""Rises that are steeper than the points' spacing. To a run they are steps, which have no edge.

Evenly spread replicates can all misplace a step along an axis alike. So a few lines along the axes
are scanned, and each is narrowed in on the change that stands out most, down to the run's spacing.
"""

import math

import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import repeat, xp
from .._core.numerics import clip, divide, open_unit, real
from .._core.threefry import Words, uniforms
from ..distributions.reweighted import Numbers
from .evaluator import Evaluator
from .integral import Integral

_POINTS = 128  # on a line
_LINES_FOR_AN_AXIS, _MOST_LINES = 4, 16
_MOST_ZOOM = 32  # in a turn, which keeps four cells in view
_FINEST = 2  # over n, the last cells' width. A run resolves a rise that is spread over several
_WIDEST = 3 / _POINTS  # of the first cells, which are narrower toward the faces


def can_scan(integral: Integral) -> bool:
    """Whether the trace allows such a rise, and further points can be evaluated unnoticed."""
    outputs = [g.output for g in integral.functions]
    is_quiet = not any(output.opaque or output.has_effects for output in outputs)
    keeps_columns = Evaluator(integral).columns == integral.integrand.outputs
    return any(output.rises for output in outputs) and is_quiet and keeps_columns


def steepest_rise(
    evaluator: Evaluator, seed: Words, n: int, exponent: Array, span: Float[Array, " outputs"]
) -> Float[Array, ""]:
    """The largest step that `n` points would see, as a share of its output's `span` of values.

    Spans are in units of 2**exponent.
    """
    dim, outputs = evaluator.dim, len(span)
    lines = 1 if dim == 1 else min(_LINES_FOR_AN_AXIS * dim, _MOST_LINES)
    through = uniforms(seed, dim, np.arange(lines, dtype=np.uint32))[:, :, None]
    is_along = (np.arange(dim)[:, None] == np.arange(lines)[None] % dim)[:, :, None]
    grid = real((np.arange(_POINTS) + 0.5) / _POINTS - 0.5)[None]
    zooms = math.ceil(math.log(max(n * _WIDEST / _FINEST, 2), _MOST_ZOOM))

    def narrow(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centre, width = state[:2]
        t = clip(centre, width / 2, 1 - width / 2) + width * grid
        u = xp.where(is_along, open_unit(_crowded(t))[None], through).reshape(dim, -1)
        weighted = evaluator.weigh(Numbers(u))[1]
        values = weighted.only(weighted.finite()).in_units_of(exponent)[:outputs]
        changes = xp.diff(divide(values, span[:, None]).reshape(outputs, lines, _POINTS))
        # A step may be shared by two cells, so each is compared with the next but one.
        before, change, after = changes[..., :-4], changes[..., 2:-2], changes[..., 4:]
        excess = xp.abs(change - clip(change, xp.minimum(before, after), xp.maximum(before, after)))
        is_step = excess > xp.maximum(xp.abs(before), xp.abs(after))
        cell = real(xp.argmax(excess.max(axis=0), axis=1))[:, None]
        centre = t[:, :1] + width * (cell + 2.5) / _POINTS
        slope = 3 * _crowded(centre) * _crowded(1 - centre) / (centre * (1 - centre))
        width = clip(_POINTS * _FINEST / n / slope, width / _MOST_ZOOM, 1)
        return centre, width, xp.where(is_step, excess, 0.0).max()

    whole = real(np.ones((lines, 1)))
    return repeat(1 + zooms, narrow, (whole / 2, whole, real(0)))[2]


def _crowded(t: Array) -> Array:
    """A map of the unit interval that leaves little beyond a line's last cells."""
    return t**3 / (t**3 + (1 - t) ** 3)
