"""Finding an integrand's modes from many starts at once.

Many starts take a few cheap steps of gradient ascent, with the step lengths of Barzilai and Borwein
(1988). Newton's method goes on from the distinct ends, and gives each mode's Laplace approximation.
Its curvatures are differences of gradients along the axes that the last curvature gave, which stay
accurate at any condition number. Negative ones count by their size (Dauphin et al., 2014).
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import eager, put, repeat, take, while_loop, xp
from .._core.linalg import eigh
from .._core.numerics import LOG_2PI, clip, divide, epsilon, matmul, real
from .._core.tables import top_k
from ..distributions.gaussians import Gaussians
from ..engine.evaluator import Evaluator
from .coordinates import Chart, Rows
from .evaluation import GRADIENT_COST, cost_of_gradients, gradients_at, log_density_with_gradient

MODE_DEPTH = 16.0  # a mode whose log mass seems this far below the greatest is left out


MOST_MODES = 128  # components, each of which takes time at every point

# Gradient ascent, in probit space

ASCENT_STEPS = 16  # enough to tell modes apart. The population does the rest
ASCENT_COST = ASCENT_STEPS * GRADIENT_COST
TRIED_FOR_A_START = 8  # points, if there are so few starts that they must be chosen well
CHOSEN_ASCENT_COST = ASCENT_COST + TRIED_FOR_A_START * GRADIENT_COST

# Small, since nothing is known of the curvature yet, and a long step could leave the basin.
_FIRST_RATE, _FIRST_LENGTH = 0.01, 0.1
_LEAST_MOVE = 1e-6  # squared, in variances: a shorter step shows only rounding
_AT_MODE = 1.0  # the squared distance, in widths, at which an ascent has arrived


class Peaks(NamedTuple):
    """Where each ascent ended, in probit space."""

    z: Float[Array, "dim n"]
    height: Float[Array, " n"]  # the log of all that is integrated there, less a normal's constant
    width: Float[Array, " n"]  # that the curvature along the last step implies
    arrived: Bool[Array, " n"]  # at a mode

    @property
    def log_masses(self) -> Float[Array, " n"]:
        """A rough Laplace approximation about each."""
        return self.height + len(self.z) * xp.log(self.width)

    @property
    def is_high(self) -> Bool[Array, " n"]:
        """Whether each may hold more than next to nothing."""
        least = self.log_masses.max(initial=-np.inf) - MODE_DEPTH - len(self.z) / 2
        return (self.log_masses >= least) & (self.height > -np.inf)

    @staticmethod
    def none(dim: int, count: int) -> "Peaks":
        row = real(np.zeros(count))
        return Peaks(real(np.zeros((dim, count))), row - np.inf, row + 1, row > 0)

    def only(self, kept: Bool[Array, " n"]) -> "Peaks":
        """The others become places of no height."""
        z, width = xp.where(kept[None], self.z, 0.0), xp.where(kept, self.width, 1.0)
        return Peaks(z, xp.where(kept, self.height, -np.inf), width, self.arrived & kept)


def aims_of(evaluator: Evaluator, z: Rows) -> tuple[Rows, Float[Array, " n"], Rows]:
    """Where in the chart each point's mode would be, if it were round and as high as the highest.

    It also returns their heights, and the points of probit space that are halfway there, which is
    the step of Polyak (1969).
    """
    chart = Chart.of(evaluator.measure.source)
    y, (low, high) = chart.from_probit(z), (side[:, None] for side in chart.bounds(len(z)))
    if (found := gradients_at(evaluator, z)) is None:
        return y, 0 * y[0], z
    heights = xp.where(found.usable, found.log_size + chart.log_density(y), -np.inf)
    steps = found.in_chart * divide(heights.max() - heights, (found.in_chart**2).sum(axis=0))[None]
    aims = clip(y + 2 * steps, low, high)
    nearer = chart.to_probit((y + aims) / 2)
    is_usable = xp.isfinite((aims**2 + nearer**2).sum(axis=0))[None]
    heights = xp.where(is_usable[0], heights, -np.inf)
    return xp.where(is_usable, aims, 0.0), heights, xp.where(is_usable, nearer, z)


def ascend(evaluator: Evaluator, starts: Float[Array, "dim n"], log_unit: Array) -> Peaks:
    """The best point from each start.

    Each step's length is Barzilai and Borwein's (1988), from the curvature along the last. Several
    columns count alike, by their `log_unit`, and leave one step's evaluations for `unscaled`.
    """

    def step(turn: Array, state: tuple) -> tuple:
        z, height, gradient, rate, variance = state
        longest = xp.where(turn > 1, real(1), real(_FIRST_LENGTH))
        move = (
            gradient * xp.minimum(rate, divide(longest, xp.sqrt((gradient**2).sum(axis=0))))[None]
        )
        trial = z + move
        if (found := gradients_at(evaluator, trial, log_unit)) is None:
            return state
        new_height = xp.where(found.usable, found.log_size - (trial**2).sum(axis=0) / 2, -np.inf)
        new_gradient, better = found.in_probit - trial, new_height > height
        bend, squared = (move * (gradient - new_gradient)).sum(axis=0), (move**2).sum(axis=0)
        is_curved = found.usable & (bend > 0) & (squared > _LEAST_MOVE * variance)
        secant = divide(squared, bend)
        rate = xp.where(is_curved, secant, xp.where(better, 2 * rate, rate))
        rate = xp.where(
            better, rate, xp.minimum(rate, divide(squared, (move * gradient).sum(axis=0)) / 2)
        )
        return (
            xp.where(better[None], trial, z),
            xp.maximum(new_height, height),
            xp.where(better[None], new_gradient, gradient),
            rate,
            xp.where(is_curved, clip(secant, 1e-30, 1), variance),
        )

    zero = xp.zeros_like(starts[0])
    state = (starts, zero - np.inf, xp.zeros_like(starts), zero + _FIRST_RATE, zero + 1)
    z, height, gradient, _, variance = repeat(ASCENT_STEPS - (len(log_unit) > 1), step, state)
    arrived = ((gradient**2).sum(axis=0) * variance < _AT_MODE) & (height > -np.inf)
    return Peaks(z, height, xp.sqrt(variance), arrived)


def unscaled(evaluator: Evaluator, peaks: Peaks) -> Peaks:
    """With the columns' true heights, since the units of a first sample may be far too small."""
    if (found := gradients_at(evaluator, peaks.z)) is None:
        return peaks
    height = found.log_size - (peaks.z**2).sum(axis=0) / 2
    return peaks._replace(height=xp.where(found.usable, height, -np.inf))


# Newton's method, in unconstrained coordinates

NEWTON_TO_DIM = 256  # a step takes time as the cube of the dimension
_MOST_NEWTON_STEPS = 40
# Of a step, tried together: an exponential needs a long one.
_NEWTON_LENGTHS = (3.0, 1.0, 0.3, 0.05)
_MOST_AXIS_GROWTH = 10.0  # in one step
_NEWTON_TOLERANCE = 0.01  # the squared distance to a mode, in its own widths
_LAST_RISE = 0.1  # a step that gains more was not at a mode, whatever the curvature said
_MOST_FALL = 4.0  # of the height, one width from a mode. A Gaussian's is a half


class Modes(NamedTuple):
    """Where each start of Newton's method ended, and the Laplace approximation there.

    Attributes:
        hits: How many starts led to this mode. It is 0 for all but one of them.
        is_round: Whether the approximation holds along its longest axis, as on a ring it does not.
    """

    gaussians: Gaussians
    log_masses: Float[Array, " k"]
    at_mode: Bool[Array, " k"]
    is_round: Bool[Array, " k"]
    hits: Int[Array, " k"]

    @staticmethod
    def none(dim: int, count: int) -> "Modes":
        row, eyes = real(np.zeros(count)), real(np.tile(np.eye(dim), (count, 1, 1)))
        gaussians = Gaussians(real(np.zeros((count, dim))), eyes, eyes, row)
        return Modes(gaussians, row - np.inf, row > 0, row > 0, row.astype(np.int32))

    def merged(self) -> "Modes":
        return self._replace(hits=_hits(self.gaussians, self.log_masses, self.hits))

    @property
    def counts(self) -> Bool[Array, " k"]:
        """Whether each stands for a mode, and holds more than next to nothing."""
        least = self.log_masses.max(initial=-np.inf) - MODE_DEPTH
        return (self.hits > 0) & (self.log_masses > least)


class _Newton(NamedTuple):
    gaussians: Gaussians
    heights: Float[Array, " k"]
    steps_left: Int[Array, " k"]
    at_mode: Bool[Array, " k"]
    is_round: Bool[Array, " k"]


def _cost_of_a_step(dim: int, starts: int, batch: int) -> int:
    points = starts * (dim + 1), starts * (len(_NEWTON_LENGTHS) + 1)
    return sum(cost_of_gradients(n, batch) for n in points)


def find_modes(
    evaluator: Evaluator,
    starts: Rows,
    spreads: Rows,
    heights: Float[Array, " n"],
    scale: Float[Array, " dim"],
    limit: Array | int,
    batch: int,
    together: int,
) -> tuple[Modes, Int[Array, ""]]:
    """The modes, and the evaluations spent, which are within the `limit`.

    The starts of greatest `heights` go first, so many `together`, and those at -inf never do.
    Gradients are taken in whole batches. No axis grows beyond `scale`.
    """
    dim, eye = len(starts), real(np.eye(len(starts)))[None]
    factors = spreads.T[:, None] * eye, eye / spreads.T[:, None]
    steps = xp.where(heights > -np.inf, np.int32(_MOST_NEWTON_STEPS), np.int32(0))
    first = _Newton(
        Gaussians(starts.T, *factors, xp.log(spreads).sum(axis=0)),
        heights,
        steps,
        steps < 0,
        steps < 0,
    )

    def turn(state: tuple[Array, _Newton]) -> tuple[Array, _Newton]:
        spent, now = state
        picks = top_k(xp.where(now.steps_left > 0, now.heights, -np.inf), together)[1]
        if eager():  # a trace must step the finished ones too
            picks = picks[: (now.steps_left > 0).sum()]
            while spent + _cost_of_a_step(dim, len(picks), batch) > limit:
                picks = picks[:-1]
        moved = _newton_step(evaluator, jax.tree.map(lambda a: take(a, picks), now), scale, batch)
        spent = spent + _cost_of_a_step(dim, len(picks), batch)
        return spent, jax.tree.map(lambda all, new: put(all, picks, new), now, moved)

    least = _cost_of_a_step(dim, 1 if eager() else together, batch)
    goes_on = lambda state: (state[0] + least <= limit) & (state[1].steps_left > 0).any()
    spent, (gaussians, heights, _, at_mode, is_round) = while_loop(
        goes_on, turn, (np.int32(0), first)
    )
    log_masses = xp.where(at_mode, heights + gaussians.log_det + dim * LOG_2PI / 2, -np.inf)
    return Modes(gaussians, log_masses, at_mode, is_round, at_mode.astype(np.int32)).merged(), spent


def _newton_step(evaluator: Evaluator, now: _Newton, scale: Array, batch: int) -> _Newton:
    (w, factors, inverses, log_det), shift = now.gaussians, epsilon() ** (1 / 4)
    count, dim = w.shape

    def at(points: Float[Array, "k few dim"]) -> tuple[Array, Array]:
        heights, gradients = log_density_with_gradient(evaluator, points.reshape(-1, dim).T, batch)
        return heights.reshape(count, -1), gradients.T.reshape(count, -1, dim)

    probes = xp.concatenate([w[:, None], w[:, None] + shift * factors.swapaxes(1, 2)], axis=1)
    heights, gradients = at(probes)
    hessians = matmul(gradients[:, :1] - gradients[:, 1:], factors) / (2 * shift)
    hessians = xp.where(xp.isfinite(hessians), hessians, 0.0)
    curvatures, turn = eigh(hessians + hessians.swapaxes(1, 2))
    axes = matmul(factors, turn)
    # A flat direction is as wide as the search itself, and is approached a little at a time.
    least = xp.maximum(((axes / scale[None, :, None]) ** 2).sum(axis=1), _MOST_AXIS_GROWTH**-2)
    is_settled = (xp.maximum(curvatures, least) > _MOST_AXIS_GROWTH**-2) & (curvatures > -least)
    roots = xp.sqrt(xp.maximum(xp.abs(curvatures), least))
    factors, inverses = (
        axes / roots[:, None],
        roots[..., None] * matmul(turn.swapaxes(1, 2), inverses),
    )

    whitened, height = matmul(gradients[:, :1], factors), heights[:, 0]
    trials = w[:, None] + real(_NEWTON_LENGTHS)[None, :, None] * matmul(
        whitened, factors.swapaxes(1, 2)
    )
    longest = xp.argmax(((factors / scale[None, :, None]) ** 2).sum(axis=1), axis=1)
    aside = w + xp.take_along_axis(factors, longest[:, None, None], axis=2)[..., 0]
    values = at(xp.concatenate([trials, aside[:, None]], axis=1))[0]
    values, is_round = values[:, :-1], values[:, -1] > height - _MOST_FALL
    best, top = xp.argmax(values, axis=1)[:, None, None], xp.maximum(values.max(axis=1), height)
    w = xp.where((top > height)[:, None], xp.take_along_axis(trials, best, axis=1)[:, 0], w)
    is_flat = ((whitened**2).sum(axis=(1, 2)) < _NEWTON_TOLERANCE) & (top < height + _LAST_RISE)
    at_mode, is_active = is_flat & is_settled.all(axis=1), now.steps_left > 0
    moved = Gaussians(w, factors, inverses, log_det - xp.log(roots).sum(axis=1))
    return _Newton(
        moved.where(is_active, now.gaussians),
        xp.where(is_active, top, now.heights),
        xp.where(is_active & (top > height) & ~at_mode, now.steps_left - 1, 0),
        xp.where(is_active, at_mode, now.at_mode),
        xp.where(is_active, is_round, now.is_round),
    )


def _hits(gaussians: Gaussians, log_masses: Float[Array, " k"], own: Array) -> Int[Array, " k"]:
    """Merge those within a width of one another, the heaviest first."""

    def next_mode(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, hits = state
        pick = xp.argmax(xp.where(left, log_masses, -np.inf)).astype(np.int32)
        offsets = gaussians.mean - take(gaussians.mean, pick)[None]
        is_near = (matmul(take(gaussians.inverse, pick), offsets.T) ** 2).sum(axis=0) < 1
        joins = put(left & is_near, pick, True)
        return left & ~joins, put(hits, pick, xp.where(joins, own, 0).sum(dtype=np.int32))

    start = (log_masses > -np.inf) & (own > 0), np.zeros(len(log_masses), np.int32)
    return while_loop(lambda state: state[0].any(), next_mode, start)[1]
