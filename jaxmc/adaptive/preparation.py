"""The first half of a verb that adapts and then runs: from what was asked to a proposal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._core.arrays import eager, is_traced
from .._core.compile import orchestrate
from .._core.numerics import floor_power_of_two, frozen, real
from .._core.traces.traced import Result, as_constant, trace
from ..distributions import AbstractDistribution
from ..distributions.base import uniform_dim
from ..engine.evaluator import Evaluator
from ..engine.integral import Integral
from ..engine.plan import Options
from ..engine.surrogate import Surrogate
from ..estimators.run import nets_if_possible, suited
from ..results.summary import Summary
from ..results.tuned import FOR_CHANNELS
from ..samplers import AbstractSampler, Lattice, Sobol
from ..samplers.lattice import lattice_with
from .adapted import Adapted
from .budget import LARGEST_BUDGET, REPLICATES, budget_for, budget_for_event
from .channels import mixture_of
from .choice import Choice, counted
from .methods.mixtures import DesignPointMixture
from .search import design_points_alone, least_variance, search
from .start import search_from

RUN_AT_ROUNDING = REPLICATES * 2**15  # when a longer final run could not be better
_UNADAPTED = 0.1  # the default distribution's weight beside a start that nothing has adapted


class Request(NamedTuple):
    """What a user asked of a search.

    Attributes:
        sampler: That of the run which follows, or None if the search may choose it.
    """

    hints: Array | None
    names: tuple[str, ...]
    start: AbstractDistribution | None
    sampler: AbstractSampler | None = None


class Prepared(NamedTuple):
    """What the run is to draw from, if not the default distribution, and with which points.

    Attributes:
        spent: The search's evaluations.
        reserved: Those of `n` that the run must leave. Under `jit` it is the most that a search
            could spend, since sizes are fixed.
        is_exact: Whether a short run would reach rounding, and nothing could hide from it.
        overdrawn: Under `jit`, what a search that may temper spent beyond `reserved`.
    """

    proposal: AbstractDistribution | None
    sampler: AbstractSampler
    spent: Array | int
    reserved: int
    surrogate: Surrogate | None = None
    is_exact: bool = False
    overdrawn: Array | None = None

    def applied_to(self, integral: Integral, request: Request) -> Integral:
        (integrand, measure, _), proposal = integral, self.proposal
        if proposal is None:
            return integral
        if request.start is not None:
            return suited(integral.on(measure.started(proposal)), self.sampler)
        return Integral(integrand, measure.adapted(proposal), self.surrogate)  # type: ignore[arg-type]

    def counted(self, summary: Summary) -> Summary:
        return counted(summary, self.spent, self.reserved)


def adapt_then(
    work: Callable[..., Result],
    integral: Integral,
    request: Request,
    key: PRNGKeyArray,
    options: Options,
) -> Result:
    """Search, and then call `work` with what is `Prepared` and these same inputs.

    A search has no derivative. So if only derivatives are being taken, it runs on the host as it
    does outside any transformation, and nothing of it is compiled but its kernels.
    """
    inputs, mesh = (integral, request, key, options), options.devices.mesh
    if (known := _known_values(*inputs)) is None:
        return orchestrate(_both, work, *inputs, mesh=mesh)
    with jax.core.eval_context():
        prepared = orchestrate(_prepare, *known)
    return orchestrate(work, prepared, *inputs, mesh=mesh)


def _both(work: Callable[..., Result], *inputs: Any) -> Result:
    return work(as_constant(_prepare, *inputs), *inputs)


def _known_values(
    integral: Integral, request: Request, key: PRNGKeyArray, options: Options
) -> tuple | None:
    """Under a transformation, the same inputs with no tracer in them, if there are such."""
    if eager() or options.staged or integral.has_black_box:
        return None
    integrand = integral.integrand.without_controls().as_it_is(integral.measure.base.shape)
    inputs = frozen((Integral(integrand, integral.measure), request, key, options))
    laws = [inputs[0].measure.base, *filter(None, [inputs[1].start])]
    return None if is_traced(inputs) or any(map(_closes_over_tracer, laws)) else inputs


def _closes_over_tracer(law: AbstractDistribution) -> bool:
    """As a user's map or limits may, where no leaf shows it."""
    return is_traced(trace(law.map_chunk, real(np.full((uniform_dim(law), 1), 0.5)))[0])


def _prepare(integral: Integral, request: Request, key: PRNGKeyArray, options: Options) -> Prepared:
    (integrand, measure, _), (hints, names, start, sampler) = integral, request
    searched = Integral(integrand.without_controls(), measure.adapted(None))
    evaluator, is_free = Evaluator(searched, options.devices), sampler is None and start is None
    if (budget := budget_for(evaluator, options, hints, names, on_lattices=is_free)) is None:
        return _with_few_evaluations(evaluator, request, key, options.n)
    if start is not None:
        fitted = search_from(start, evaluator, key, budget.total, budget.final, hints, names)
        return _from_start(*fitted[:2], budget.total, evaluator, request, options.n)

    budget = budget.with_overdraft() if eager() or is_free else budget
    choice = search(evaluator, key, budget, hints)
    if not isinstance(sampler, Lattice | None):
        choice = least_variance(choice, budget)
    proposal = choice.for_own_run(evaluator)
    reserved = int(choice.spent) if eager() else budget.most
    if sampler is not None:
        return Prepared(proposal, sampler, choice.spent, max(reserved, budget.total))

    left, surrogate = options.n - reserved, proposal.surrogate and proposal.surrogate.settled()
    replicates = REPLICATES - (REPLICATES - 1 == left // budget.length)
    # What no lattice can use is reserved too, so that searches of any length share one program.
    reserved += left % min(floor_power_of_two(left // replicates), LARGEST_BUDGET)
    is_exact = eager() and _is_exact(integral, choice, surrogate)
    lattices = lattice_with(replicates, proposal.periodization)
    overdrawn = None if eager() or not budget.overdraft else choice.spent - reserved
    return Prepared(proposal, lattices, choice.spent, reserved, surrogate, is_exact, overdrawn)


def _from_start(
    proposal: AbstractDistribution,
    spent: Array | int,
    reserved: int,
    evaluator: Evaluator,
    request: Request,
    n: int,
) -> Prepared:
    nets = proposal.sampler if isinstance(proposal, Adapted) else FOR_CHANNELS
    sampler = request.sampler or nets_if_possible(nets, evaluator.measure.started(proposal), n)
    return Prepared(proposal, sampler, spent, reserved)


def _with_few_evaluations(
    evaluator: Evaluator, request: Request, key: PRNGKeyArray, n: int
) -> Prepared:
    """Too few to compare methods. Only a rare event can repay any search."""
    measure, trials = evaluator.measure, evaluator.integral.trials
    if request.start is not None:
        mixture = mixture_of([measure.base, request.start], real([_UNADAPTED, 1 - _UNADAPTED]))
        return _from_start(frozen(mixture), trials, trials, evaluator, request, n)
    sampler = request.sampler or nets_if_possible(Sobol(), measure, n)
    is_wanted = request.sampler is None and DesignPointMixture.name in request.names
    if not is_wanted or (sizes := budget_for_event(evaluator, n)) is None:
        return Prepared(None, sampler, 0, 0)
    proposal, spent = design_points_alone(evaluator, key, *sizes[:2])
    if proposal is not None:
        sampler = lattice_with(REPLICATES - 1, proposal.periodization)
    reserved = int(spent) if eager() else sizes[2]
    return Prepared(proposal, sampler, spent + trials, reserved + trials)


def _is_exact(integral: Integral, choice: Choice, surrogate: Surrogate | None) -> bool:
    if integral.may_jump():
        return False
    if surrogate is not None:
        return bool(surrogate.misfit.at_rounding(RUN_AT_ROUNDING))
    return bool(choice.pilots.results.at_rounding()[choice.proposal.chosen])
