"""An integral or an expectation, as a way to draw points and a way to weigh them."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from .._core.arrays import eager, to_host, xp
from .._core.compile import Uncompiled
from .._core.numerics import LOG_2, Scaled, epsilon, frozen, real
from .._core.refusal import refuse_zero_derivative
from .._core.traces.traced import as_constant
from ..distributions import AbstractDistribution, AbstractReweighted, Mixture, Unnormalized
from ..distributions.base import follow_density, over_points
from ..distributions.reweighted import base_of
from ..distributions.uniform import AbstractOnDomain
from ..domains import AbstractDomain, Box, Region, freeze_domains
from ..domains.box import FixedBox
from ..engine.devices import Devices
from ..engine.weights import Drawn, Weighted
from ..integrands.black_box import BlackBox
from ..integrands.controls import Controls
from ..integrands.cut import cut_values, is_inside
from ..integrands.function import Constant, UserFunction
from .columns import as_columns, without_outside
from .surrogate import NO_SURROGATE, AbstractSurrogate, Surrogate

_LOG_CROWDED = math.log(16)
_CROSSING = (
    'With `gradient="pathwise"`, points of this `proposal` may cross an edge of the domain or of a '
    "density as they move, so sampling would give a wrong derivative. Give it the domain's own "
    '`Box`, as in `TruncatedNormal(loc, scale, box)`, or use `gradient="score"`.'
)

Over = AbstractDomain | AbstractDistribution | Unnormalized


class Problem(NamedTuple):
    """Its columns are the integrand's, the controls', and for an unnormalised target the weight.

    The measure's constant factor is left out of the weights, and applied once at the end.

    Attributes:
        target: The log density of an `Unnormalized` target.
        relative: The proposal is `over`'s own distribution or a reweighting of it, so that it
            covers the integrand and the base density cancels from every weight.
        covered: The proposal is known to reach all of `over`, and no point outside a domain.
        may_jump: Whether a weighted value may jump as the uniform numbers move.
        limit: The limit-state function of a `cut`. Then `f` counts only where that is negative.
        drops_overflow: An infinite value is no fault at a point that `over` would itself all
            but never produce. An adapted proposal goes so near a singularity that formulas round
            to it.
        gradient: "score" holds the points fixed in the source's parameters, and "pathwise" moves
            them. "refused" is for a proposal whose points would cross an edge if they moved.
        uncompiled: Set if all the work for each point is to run in NumPy.
        devices: Those that share the evaluations while a proposal is sought.
        surrogate: That of an adapted proposal, if it is to be a control variate.
    """

    f: UserFunction
    over: Over
    proposal: AbstractDistribution | None
    controls: Controls
    target: UserFunction | None
    log: bool
    relative: bool
    covered: bool
    may_jump: bool
    limit: UserFunction | None = None
    drops_overflow: bool = False
    gradient: Literal["score", "pathwise", "refused"] = "score"
    uncompiled: Uncompiled | None = None
    devices: Devices = Devices()
    surrogate: AbstractSurrogate = NO_SURROGATE

    @property
    def source(self) -> AbstractDistribution:
        """What the points are drawn from."""
        return frozen(base_of(self.over)) if self.proposal is None else self.proposal  # type: ignore[arg-type]

    @property
    def measure(self) -> AbstractDistribution:
        """What gives a point the form in which the user's functions get it."""
        return self.source if isinstance(self.over, Unnormalized) else base_of(self.over)

    @property
    def dim(self) -> int:
        """The uniform numbers in a point."""
        return math.prod((self.over if self.proposal is None else self.proposal).uniform_shape)  # type: ignore[union-attr]

    @property
    def outputs(self) -> int:
        return self.f.size

    @property
    def normalised(self) -> bool:
        return self.target is not None

    @property
    def columns(self) -> int:
        return self.outputs + self.controls.size + self.normalised

    @property
    def _functions(self) -> list[UserFunction]:
        return [g for g in (self.f, self.limit, self.target, *self.controls.functions) if g]

    @property
    def footprint(self) -> int:
        """How many numbers the user's functions compute for each point."""
        return sum(g.output.footprint for g in self._functions)

    @property
    def work(self) -> int:
        """How many numbers they compute for each point, with every turn of a loop counted."""
        return sum(g.output.work for g in self._functions)

    @property
    def opaque(self) -> bool:
        return any(g.output.opaque for g in self._functions)

    @property
    def straight(self) -> bool:
        return all(g.output.straight for g in self._functions)

    @property
    def takes_surrogate(self) -> bool:
        """Whether it has one column, which is a function of the base's point alone."""
        return self.columns == 1 and self.relative and not self.f.keyed

    @property
    def has_baseline(self) -> bool:
        """Whether it has a score, whose weighted mean over these points is known to be zero."""
        is_fixed = self.gradient != "pathwise" or self.proposal is None
        return isinstance(self.over, AbstractDistribution) and self.covered and is_fixed

    @property
    def branches(self) -> bool:
        """Whether its map is picked by a conditional, since the choice is traced."""
        is_reweighted = isinstance(self.proposal, AbstractReweighted)
        return is_reweighted and not (eager() or self.proposal.is_settled)  # type: ignore[union-attr]

    @property
    def from_mixture(self) -> Array | bool:
        source = self.over if self.proposal is None else self.proposal
        return (
            source.is_mixture if isinstance(source, AbstractReweighted) else type(source) is Mixture
        )

    def require_shareable(self, mesh: Mesh | None) -> None:
        """An exception on one device would leave the others waiting for it."""
        if self.opaque and mesh is not None:
            raise ValueError("A `black_box` runs in Python, so a `mesh` cannot share its work.")

    def in_numpy_if_able(self) -> "Problem":
        """A black box over a box needs nothing compiled, if its proposal is none or adapted."""
        able = all(isinstance(g.function, BlackBox | Constant) for g in self._functions)
        able &= isinstance(self.over, Box)
        able &= eager() and self.proposal is None and not self.controls.size
        return self._replace(uncompiled=Uncompiled.NUMPY) if able else self

    def fixed(self) -> "Problem":
        """Outside a transformation: with what every chunk would work out anew done once."""
        proposal = self.proposal
        if self.relative and isinstance(proposal, AbstractReweighted):
            proposal = proposal.fixed()
        over = FixedBox(self.over) if type(self.over) is Box else self.over
        return self._replace(over=over, proposal=proposal, gradient="score")

    def scale(self) -> Scaled:
        if isinstance(self.over, AbstractDomain) and self.relative:
            return frozen(to_host(self.over)).scale()
        return Scaled(real(1.0), real(0.0))

    def stretch(self) -> Float[Array, ""]:
        if not isinstance(self.over, AbstractDomain):
            return real(1.0)
        stretch = to_host(self.over).stretch()
        # Otherwise the proposal's own points follow the bounds, and its density has the stretch.
        return stretch if self.relative or self.gradient != "pathwise" else frozen(stretch)

    def orientation(self) -> Float[Array, ""]:
        """1, -1 for reversed bounds, or 0 for an empty domain."""
        if isinstance(self.over, Region):
            return real(~self.over.empty_axes().any())
        return frozen(self.stretch())

    def grain(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The domain's `grain`. Only a box's own map makes up for its rounded bounds."""
        if not isinstance(self.over, AbstractDomain):
            return real(0), real(0)
        spacing, moved = frozen(to_host(self.over)).grain()
        own_map = self.relative or isinstance(self.proposal, AbstractOnDomain)
        return spacing, real(0) if own_map and isinstance(self.over, Box) else moved

    def precision(self, exponent: Float[Array, " outputs"]) -> Float[Array, " outputs"]:
        """The relative rounding error of weighted values of about 2**exponent.

        A logarithm of size L is rounded to L epsilons, if the values have been through one.
        """
        by_logs = self.log or self.f.output.exponentials or not self.relative
        is_plain = not by_logs and isinstance(self.over, Box) and self.over.bounded
        size = xp.maximum(-exponent, 0) if is_plain else xp.abs(exponent)
        cancelled = (
            self.proposal.log_narrowing() if isinstance(self.proposal, AbstractReweighted) else 0.0
        )
        roundings = 1 if is_plain and self.dim == 1 else 2
        return roundings * self.f.output.epsilon + epsilon() * (LOG_2 / 2 * size + cancelled)

    def draw(self, u: Float[Array, "dim n"], log_density: Array | None = None) -> Drawn:
        """The points for `u`, which have this `log_density` if they are not uniform."""
        source: Any = freeze_domains(self.source)
        joined = lambda log_q: log_q if log_density is None else log_q + log_density
        if self.gradient == "pathwise":
            x, log_q, score = self._move(u)
            return Drawn(x, log_density if log_q is None else joined(log_q), score=score)
        if not self.relative:
            x, log_q = source.draw_chunk(u)
            if self.gradient == "refused":
                x = refuse_zero_derivative(x, [log_q], _CROSSING)
            return Drawn(x, joined(log_q))
        if self.proposal is None:
            return Drawn(frozen(source.map_chunk(u)), log_density)
        x, log_ratio = source.draw_relative(u)
        return Drawn(frozen(x), joined(log_ratio))

    def _move(self, u: Float[Array, "dim n"]) -> tuple[Array, Array | None, Array]:
        """Points that move with the source, their log density as in `draw`, and the score."""
        source: Any = self.over if self.proposal is None else self.proposal
        if self.relative and self.proposal is not None:
            on_domain = isinstance(self.over, AbstractDomain)  # which carries the points itself
            return (freeze_domains(source) if on_domain else source).move_relative(u)
        if isinstance(source, AbstractReweighted) and not self.relative:
            x, log_ratio, score = source.move_relative(u)
            return x, over_points(source.base._log_density_inside)(x) + log_ratio, score
        x, score = source.move_chunk(u)
        return x, None if self.relative else over_points(source._log_density_inside)(x), score

    def draw_corrected(self, u: Array, log_density: Array | None) -> tuple[Drawn, Scaled | None]:
        """The points, and what a surrogate adds to each weighted value."""
        if not isinstance(self.surrogate, Surrogate):
            return self.draw(u, log_density), None
        x, log_q, locate = freeze_domains(self.source).draw_located(u)
        log_q = log_q if log_density is None else log_q + log_density
        drawn = (
            self.draw(u, log_density) if self.gradient == "pathwise" else Drawn(frozen(x), log_q)
        )
        return drawn, frozen(self.surrogate.correction(locate, log_q))

    def crowds_face(self, drawn: Drawn) -> Bool[Array, " n"] | None:
        """Which points a map has packed into the last floats before an edge of the support.

        Each stands for all that lies beyond it, where a singular integrand goes on rising.
        """
        if (support := frozen(self.source.support)) is None or drawn.log_q is None:
            return None
        step = epsilon() * (2 if isinstance(support, Box) else 8)  # the others forgive rounding
        stays = lambda sign: self._each(support.contains)(drawn.x * (1 + sign * step))
        return ~(stays(1) & stays(-1)) & (drawn.log_q > _LOG_CROWDED)

    def weigh(self, drawn: Drawn, moving: bool = False) -> Weighted:
        """The weighted columns.

        With `moving` they can be differentiated: points follow the bounds, and a step is an error.
        """
        return self.weigh_with_limits(drawn, moving)[0]

    def weigh_with_limits(
        self, drawn: Drawn, moving: bool = False
    ) -> tuple[Weighted, Array | None]:
        """The same, and the values of a cut's limit-state function."""
        x, log_measure = self.measured(_only_where(drawn.wanted, drawn.x), moving)
        log_weight = log_measure
        if drawn.log_q is not None:
            log_weight = -(drawn.log_q if self.gradient == "pathwise" else frozen(drawn.log_q))
            if log_measure is not None:
                log_weight = xp.where(log_measure == -np.inf, -np.inf, log_measure + log_weight)
        stretch = over_points(self.over.stretch_at)(x) if isinstance(self.over, Region) else None
        at = self.for_black_box(x, log_weight, stretch) if self.opaque else x
        values, limits = self.evaluate(at, drawn.key_words, moving)
        weighted = as_columns(self, values, at, log_weight)
        if moving and limits is not None and not isinstance(self.f.function, Constant):
            weighted = without_outside(weighted, limits, self.outputs)
        if stretch is not None:
            weighted = weighted.times(stretch)
        if drawn.on_face is not None:  # a formula may well break down there
            excused = drawn.on_face[None] | (
                False if weighted.excused is None else weighted.excused
            )
            weighted = weighted._replace(excused=excused)
        return weighted, limits

    def evaluate(
        self, x: Array, words: Array | None = None, moving: bool = False
    ) -> tuple[Float[Array, "outputs n"], Float[Array, "conditions n"] | None]:
        """The integrand at these points, and the limit-state function that it is cut by."""
        f = self.f.guarded if moving else self.f
        if self.limit is None:
            return f(x, words), None
        limits: Array = as_constant(self.limit.__call__, x, words)
        x = _only_where(is_inside(limits) if self.f.output.opaque else None, x)
        return cut_values(limits, f(x, words), -np.inf if self.log else 0.0), limits

    def for_black_box(
        self, x: Array, log_weight: Array | None, stretch: Array | None = None
    ) -> Array:
        """The points that have weight, clear of the domain's faces."""
        if isinstance(self.over, AbstractDomain):
            x = self._each(frozen(self.over).well_inside)(x)
        x = _only_where(None if stretch is None else abs(stretch) > 0, x)
        return _only_where(None if log_weight is None else log_weight > -np.inf, x)

    def _each(self, method: Callable) -> Callable:
        """A method of the domain, for a chunk of points."""
        transposed = lambda result: None if result is None else result.T
        return (lambda x: transposed(method(x.T))) if self.uncompiled else over_points(method)

    def log_measure(self, x: Array) -> Float[Array, " n"]:
        """The log density that a problem which is neither `relative` nor `covered` weighs by."""
        return self.measured(x, False)[1]  # type: ignore[return-value]

    def measured(self, x: Array, moving: bool) -> tuple[Array, Array | None]:
        """The points as they move with the bounds, and the log density to weigh by."""
        over, relative = self.over, self.relative
        if isinstance(over, Unnormalized):
            return x, self.target(x)[0]  # type: ignore[misc]
        if isinstance(over, AbstractDomain):
            fixed = frozen(over)
            log_measure = self._each(fixed.log_distortion)(x) if relative else None
            if not self.covered:
                log_measure = real(xp.where(self._each(fixed.contains)(x), 0.0, -np.inf))
            is_carried = moving and (relative or self.gradient != "pathwise")
            return over_points(over.carry)(x) if is_carried else x, log_measure
        if relative:
            return x, None
        if moving and self.gradient != "pathwise":
            return follow_density(over, x)
        return x, over_points(over.log_density)(x)


def _only_where(wanted: Bool[Array, " n"] | None, x: Float[Array, "*point n"]) -> Array:
    """A black box passes over points that are NaN."""
    return x if wanted is None else xp.where(wanted[(None,) * (x.ndim - 1)], x, np.nan)
