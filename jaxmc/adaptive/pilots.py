"""Short runs of each method, which refine it and pick the winner."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import put, repeat, take, xp
from .._numerics import divide, real
from .._threefry import Words
from ..distributions.spline import Spline
from ..problem.observe import Observed, columns, observe_in_probit, relative_variance
from ..problem.problem import Problem
from ..report.summary import LEAST_HITS
from ..samplers.sobol import scrambled_nets
from . import fit_spline
from .adapted import Adapted
from .explore import Explored
from .methods import METHODS, AbstractMethod

Methods = tuple[AbstractMethod, ...]

_OWN = [index for index, method in enumerate(METHODS) for _ in range(method.pilots)]
PILOTS = 1 << len(_OWN).bit_length()  # the rest go to whichever method is ahead
_REPLICATES = 16


class Pilot(NamedTuple):
    """One pilot run. Variances are of one point, in squares of each column's unit."""

    log_unit: Float[Array, " columns"]
    sobol_variance: Float[Array, " columns"]
    variance: Float[Array, " columns"]
    log_largest: Float[Array, ""]
    ess: Float[Array, ""]
    broken: Bool[Array, ""]

    def saw_little(self, size: int) -> Bool[Array, ""]:
        return self.ess < min(LEAST_HITS, size / 4)


class Reweighed(NamedTuple):
    """Explored points: their shares of the integral, and their log weights under a proposal."""

    masses: Float[Array, " n"]
    log_weights: Float[Array, " n"]

    def share_above(self, weight: Float[Array, ""]) -> Float[Array, ""]:
        """The share of the integral that a run has missed, if this was its largest weight."""
        return xp.where(self.log_weights > xp.log(weight) + 1, self.masses, 0.0).sum()


def run_pilots(
    problem: Problem, methods: Methods, words: Words, size: int
) -> tuple[Methods, Pilot, Float[Array, " pilots"]]:
    """The refined methods, each one's last pilot, and every pilot's relative variance."""
    replicates = min(_REPLICATES, size // 2)
    each = size // replicates
    nets = scrambled_nets(words, problem.dim, PILOTS * each, replicates, each)
    own = np.array(_OWN + [-1] * (PILOTS - len(_OWN)), np.int32)
    handicaps = real([method.handicap or np.inf for method in methods])

    def step(turn: Array, state: tuple) -> tuple:
        methods, last, history = state
        risks = xp.clip(xp.nan_to_num(_risks(last, size), nan=1e30), 1e-30, 1e30)
        ahead = xp.argmin(risks * handicaps).astype(np.int32)
        index = xp.where(turn < len(_OWN), take(own, turn), ahead)
        u, proposal = nets.block(turn, each), Adapted(problem.source, methods, index)
        observed = observe_in_probit(problem, *proposal.draw_in_probit(u))

        def refit(spline: Spline) -> Methods:
            better = fit_spline.refit(spline, u, observed.sizes)
            return tuple(_with_spline(m, better, index == i) for i, m in enumerate(methods))

        return (
            proposal.with_spline(refit, methods),
            jax.tree.map(
                lambda all, new: put(all, index, new), last, _report(observed, replicates)
            ),
            put(history, turn, relative_variance(observed, size)),
        )

    row, number = real(np.zeros((len(methods), columns(problem)))), real(np.zeros(len(methods)))
    blank = Pilot(row - np.inf, row, row, number, number, number > 0)
    return repeat(PILOTS, step, (methods, blank, real(np.zeros(PILOTS))))


def winner(
    problem: Problem, methods: Methods, pilots: Pilot, explored: Explored, size: int, final: int
) -> tuple[Int[Array, ""], Reweighed]:
    """The method with the least risk in a run of `final` points, and how it would weigh them."""
    every = max(len(explored.weights) // 8192, 1)
    z, _, log_weights, log_ratio, _ = (a[..., ::every] for a in explored.points)
    masses = xp.exp(log_weights) / len(log_weights)

    def reweigh(index: Array, rows: Array) -> Array:
        log_theirs = Adapted(problem.source, methods, index).log_ratio_in_probit(z)
        return put(rows, index, log_weights + log_ratio - log_theirs)

    rows = repeat(len(methods), reweigh, real(np.zeros((len(methods), len(masses)))))
    # A method is charged for explored points that would outweigh everything in its pilot. Where
    # the final run will never go, the loss is the mass itself and no more.
    overlooked = xp.where(rows > pilots.log_largest[:, None] + 1, masses[None], 0.0)
    most = math.log(final) + xp.log(overlooked.sum(axis=1, keepdims=True))
    risks = _risks(pilots, size) + (overlooked * xp.exp(xp.minimum(rows, most))).sum(axis=1)
    # A pilot that saw next to nothing, or a NaN, wins only if all did.
    unfit = real(pilots.saw_little(size)) + real(pilots.ess == 0) + real(pilots.broken)
    best = xp.argmin(xp.where(unfit == unfit.min(), xp.fmin(risks, 1e30), np.inf))
    best = xp.where(explored.found | (pilots.ess > 0).any(), best, 0).astype(np.int32)
    return best, Reweighed(masses, rows[best])


def _with_spline(method: AbstractMethod, spline: Spline, condition: Array) -> AbstractMethod:
    if method.spline is None:
        return method
    kept = jax.tree.map(functools.partial(xp.where, condition), spline, method.spline)
    return dataclasses.replace(method, spline=kept)


def _report(observed: Observed, replicates: int) -> Pilot:
    size = len(observed.log_size)
    means = observed.values.reshape(-1, replicates, size // replicates).mean(axis=2)
    return Pilot(
        log_unit=observed.log_unit,
        sobol_variance=means.var(axis=1, ddof=1) * (size // replicates),
        variance=observed.values.var(axis=1),
        log_largest=observed.log_size.max(),
        ess=divide(size * observed.seen, observed.squares.mean()),
        broken=observed.broken.any(),
    )


def _risks(pilots: Pilot, size: int) -> Float[Array, " methods"]:
    """Each method's squared error times its number of points, relative to the integral."""
    top = pilots.log_unit.max(axis=0, keepdims=True)
    unit = xp.exp(pilots.log_unit - xp.where(top > -np.inf, top, 0.0))
    # A method whose estimate is surely below another's has missed something.
    margin = 4 * unit * xp.sqrt(pilots.variance / size)
    shortfall = xp.maximum((unit - margin).max(axis=0, keepdims=True) - (unit + margin), 0)
    # A few replicates measure a variance roughly, so the plain variance has a say too.
    variance = pilots.sobol_variance**0.75 * pilots.variance**0.25
    return (variance + size * shortfall**2).sum(axis=1)
