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
from ..distributions.gaussians import MOST_CORRELATED, Gaussians
from ..engine.evaluator import Evaluator
from .coordinates import Chart, Rows, Unconstrained
from .evaluation import GRADIENT_COST, cost_of_gradients, gradients_at, log_density_with_gradient

MODE_DEPTH = 16.0  # a mode whose log mass seems this far below the greatest is left out


MOST_MODES = 128  # components, each of which takes time at every point

# Gradient ascent, in probit space

ASCENT_STEPS = 16  # enough to tell modes apart. The population does the rest
ASCENT_COST = ASCENT_STEPS * GRADIENT_COST
TRIED_FOR_A_START = 8  # points, if there are so few starts that they must be chosen well
CHOSEN_ASCENT_COST = ASCENT_COST + TRIED_FOR_A_START * GRADIENT_COST

_MODES_APART = 4.0  # in widths

# Small, since nothing is known of the curvature yet, and a long step could leave the basin.
_FIRST_RATE, _FIRST_LENGTH = 0.01, 0.1
_LEAST_MOVE = 1e-6  # squared, in variances: a shorter step shows only rounding
_AT_MODE = 1.0  # the squared distance, in widths, at which an ascent has arrived


class Climb(NamedTuple):
    """What a search may spend on modes.

    Attributes:
        is_paid: Whether the ascents are in the budget already, and so always run.
        loan: Further evaluations, and `own` more if no rare event has taken those.
    """

    starts: int = 0
    is_paid: bool = True
    loan: int = 0
    own: int = 0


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

    def only(self, kept: Bool[Array, " n"]) -> "Peaks":
        """The others become places of no height."""
        z, width = xp.where(kept[None], self.z, 0.0), xp.where(kept, self.width, 1.0)
        return Peaks(z, xp.where(kept, self.height, -np.inf), width, self.arrived & kept)


def aims_of(evaluator: Evaluator, z: Rows, batch: int) -> tuple[Rows, Float[Array, " n"], Rows]:
    """Where each point's mode would be, if it were round and as high as the highest of them.

    It also returns their heights, and the points of probit space that are halfway there, which is
    the step of Polyak (1969).
    """
    coordinates = Unconstrained(Chart.of(evaluator.measure.source))
    w = coordinates.from_probit(z)
    heights, gradients = log_density_with_gradient(evaluator, w, batch)
    steps = gradients * divide(heights.max() - heights, (gradients**2).sum(axis=0))[None]
    is_usable = xp.isfinite(((w + steps) ** 2).sum(axis=0))
    aims, nearer = w + 2 * steps, coordinates.to_probit(w + steps)
    aims, nearer = xp.where(is_usable[None], aims, 0.0), xp.where(is_usable[None], nearer, z)
    return aims, xp.where(is_usable, heights, -np.inf), nearer


def distinct_peaks(peaks: Peaks, count: int) -> tuple[Peaks, Bool[Array, " count"]]:
    """Peaks that are far from one another, and which of them are high. Those come first.

    Any places that are left over have no height.
    """
    (z, height, width, arrived), mass = peaks, peaks.log_masses
    is_high = (mass >= mass.max() - MODE_DEPTH - len(z) / 2) & (height > -np.inf)

    def next_mode(turn: Array, state: tuple) -> tuple:
        nearest, picks, exist = state
        is_apart = nearest > _MODES_APART * width
        eligible = is_apart & xp.where((is_apart & is_high).any(), is_high, arrived)
        pick = xp.argmax(xp.where(eligible, xp.where(turn == 0, height, nearest), -np.inf))
        distances = xp.sqrt(((z - z[:, pick, None]) ** 2).sum(axis=0))
        picks, exist = put(picks, turn, pick.astype(np.int32)), put(exist, turn, eligible.any())
        return xp.minimum(nearest, distances), picks, exist

    state = (xp.zeros_like(height) + 1e30, np.zeros(count, np.int32), np.zeros(count, bool))
    _, picks, exist = repeat(count, next_mode, state)
    picked = Peaks(*(xp.take(rows, picks, -1) for rows in peaks))
    return picked.only(exist), exist & take(is_high, picks)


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
_TYPICAL_NEWTON_STEPS, _MOST_NEWTON_STEPS = 8, 40
# Of a step, tried together: an exponential needs a long one.
_NEWTON_LENGTHS = (3.0, 1.0, 0.3, 0.05)
FIRST_NEWTON_AXES = 0.03  # of the scale, for the first differences where no width is known
_MOST_AXIS_GROWTH = 10.0  # in one step
_NEWTON_TOLERANCE = 0.01  # the squared distance to a mode, in its own widths
_LAST_RISE = 0.1  # a step that gains more was not at a mode, whatever the curvature said
_MOST_FALL = 4.0  # of the height, one width from a mode. A Gaussian's is a half
_MANY_MODES = 3  # of any height, for there to be a doubt whether all were met
_SLOPE_STEP = 0.01  # in probit space, over which a change of coordinates is taken to be linear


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

    @property
    def counts(self) -> Bool[Array, " k"]:
        """Whether each stands for a mode, and holds more than next to nothing."""
        least = self.log_masses.max(initial=-np.inf) - MODE_DEPTH
        return (self.hits > 0) & (self.log_masses > least)

    def distinct(self) -> "Modes":
        """Those that count, the heaviest first. Only the host runs this."""
        order = np.argsort(-self.log_masses)
        return jax.tree.map(lambda rows: rows[order[self.counts[order]]], self)

    @property
    def shares(self) -> Float[np.ndarray, " k"]:
        masses = np.exp(self.log_masses - self.log_masses.max(initial=-np.inf))
        return masses / masses.sum()

    @property
    def unseen(self) -> float:
        """About the share of the mass in modes that no start reached: that in the modes which only
        one did (Good, 1953)."""
        return float(self.shares[self.hits == 1].sum())


class _Newton(NamedTuple):
    gaussians: Gaussians
    heights: Float[Array, " k"]
    steps_left: Int[Array, " k"]
    at_mode: Bool[Array, " k"]
    is_round: Bool[Array, " k"]


def cost_of_a_start(dim: int) -> int:
    step = GRADIENT_COST * (dim + len(_NEWTON_LENGTHS) + 2)
    return ASCENT_COST + _TYPICAL_NEWTON_STEPS * step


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
    return Modes(gaussians, log_masses, at_mode, is_round, _hits(gaussians, log_masses)), spent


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


def _hits(gaussians: Gaussians, log_masses: Float[Array, " k"]) -> Int[Array, " k"]:
    """Merge those within a width of one another, the heaviest first."""

    def next_mode(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, hits = state
        pick = xp.argmax(xp.where(left, log_masses, -np.inf)).astype(np.int32)
        offsets = gaussians.mean - take(gaussians.mean, pick)[None]
        is_near = (matmul(take(gaussians.inverse, pick), offsets.T) ** 2).sum(axis=0) < 1
        joins = put(left & is_near, pick, True)
        return left & ~joins, put(hits, pick, joins.sum(dtype=np.int32))

    start = log_masses > -np.inf, np.zeros(len(log_masses), np.int32)
    return while_loop(lambda state: state[0].any(), next_mode, start)[1]


class Summits(NamedTuple):
    """Gaussians in probit space on distinct modes, the heaviest first.

    Attributes:
        peaks: The modes that Newton's method reached. The others have no height.
        lone_shares: Of the mass, at each of those that a single ascent led to, if there are many
            modes. About as much is in modes that none did (Good, 1953).
    """

    gaussians: Gaussians
    exist: Bool[Array, " k"]
    peaks: Peaks
    lone_shares: Float[Array, " k"]
    spent: Int[Array, ""]


def summits_of(
    evaluator: Evaluator, ends: Peaks, count: int, log_seen: Array, limit: Array
) -> Summits:
    """By Newton's method, from so many distinct `ends` of ascents.

    A mode that holds far less than was seen is a funnel's neck. Its Gaussian stays where its ascent
    ended, as does that of a start which reached no mode.
    """
    (picked, is_high), dim = distinct_peaks(ends, count), evaluator.dim
    rough = Gaussians.spherical(picked.z.T, picked.width)
    if evaluator.columns > 1 or dim > NEWTON_TO_DIM:
        return Summits(rough, is_high, picked.only(is_high & False), 0 * picked.width, np.int32(0))

    modes, spent = _from_peaks(evaluator, picked, limit, batch=len(ends.height))
    laplace, log_masses = modes.gaussians, modes.log_masses
    heights = log_masses - laplace.log_det
    is_apt = (
        modes.counts
        & modes.is_round
        & (log_masses > log_seen - MODE_DEPTH / 2)
        & xp.isfinite(heights)
    )
    peaks = Peaks(laplace.mean.T, heights, xp.exp(laplace.log_det / dim), is_apt).only(is_apt)
    log_shares = xp.where(is_apt, log_masses - xp.where(is_apt, log_masses, -np.inf).max(), -np.inf)
    # An ascent that is still on its way may be as far off as a point of the mode's own mass.
    is_near = (laplace.whiten(ends.z) ** 2).sum(axis=1) < 4 * (dim + 4)
    hits = xp.maximum(modes.hits, (is_near & (ends.height > -np.inf)[None]).sum(1, dtype=np.int32))
    distinct, is_repeated = ((modes.hits > 0) & modes.is_round).sum(), (is_apt & (hits > 1)).any()
    is_lone = (hits == 1) & ((distinct >= _MANY_MODES) | (distinct > 1) & ~is_repeated)
    lone_shares = real(is_lone) * divide(xp.exp(log_shares), xp.exp(log_shares).sum())

    if dim > MOST_CORRELATED:
        laplace = Gaussians.diagonal(laplace.mean, xp.sqrt((laplace.factor**2).sum(axis=2)))
    exist = is_apt | is_high & ~(modes.at_mode & modes.is_round & is_apt.any())
    order = xp.argsort(xp.where(exist, -xp.maximum(log_shares, -MODE_DEPTH), np.inf), stable=True)
    gaussians = Gaussians(*(take(rows, order) for rows in laplace.where(is_apt, rough)))
    return Summits(gaussians, take(exist, order), peaks, lone_shares, spent)


def _from_peaks(
    evaluator: Evaluator, peaks: Peaks, limit: Array, batch: int
) -> tuple[Modes, Int[Array, ""]]:
    """`find_modes`, with its starts and its Gaussians in probit space."""
    (dim, count), coordinates = peaks.z.shape, Unconstrained(Chart.of(evaluator.measure.source))
    sides = lambda z: [coordinates.from_probit(z + step) for step in (_SLOPE_STEP, -_SLOPE_STEP)]
    slopes_at = lambda z: xp.subtract(*sides(z)) / (2 * _SLOPE_STEP)
    w, spreads = coordinates.from_probit(peaks.z), peaks.width[None] * slopes_at(peaks.z)
    scale = xp.where(coordinates.is_infinite(dim), 2 * xp.hypot(1.0, w[:, 0]), 1.0)
    together = int(np.clip(batch // (dim + 1), 1, count))
    modes, spent = find_modes(evaluator, w, spreads, peaks.height, scale, limit, batch, together)

    means, factors, inverses, log_det = modes.gaussians
    slopes = slopes_at(z := coordinates.to_probit(means.T)).T
    factors, inverses = factors / slopes[:, :, None], inverses * slopes[:, None]
    gaussians = Gaussians(z.T, factors, inverses, log_det - xp.log(slopes).sum(axis=1))
    return modes._replace(gaussians=gaussians), spent
