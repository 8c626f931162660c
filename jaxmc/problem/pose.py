"""Checking the parts of a problem against one another."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._core.arrays import eager, to_device
from .._core.checks import known_equal, warn
from ..distributions import (
    AbstractDistribution,
    AbstractReweighted,
    Discrete,
    FromCDF,
    Unnormalized,
)
from ..distributions.base import map_may_jump, require_distribution
from ..distributions.reweighted import base_of
from ..domains import AbstractDomain, Hemisphere, Region, Sphere
from ..integrands.arguments import require_args
from ..integrands.controls import Control, Controls
from ..integrands.cut import Cut
from ..integrands.function import Constant, UserFunction, require_function
from .edges import is_whole_space, stays_inside
from .problem import Over, Problem

_SMALL = 4096
_STEP_MAY_MOVE = (
    '`{name}` may jump as the point moves, and `gradient="pathwise"` would miss what a jump adds '
    'to the derivative. If it does jump, use `jaxmc.cut` or `gradient="score"`. If it is '
    "continuous, `jnp.maximum` and `jnp.abs` show that where `jnp.where` cannot."
)


def pose(
    f: Callable,
    over: Over,
    proposal: AbstractDistribution | None = None,
    args: Any = (),
    controls: Sequence[Control] = (),
    log: bool = False,
    pass_key: bool = False,
    name: str = "f",
) -> Problem:
    require_function(name, f)
    if proposal is not None:
        require_distribution("proposal", proposal)
    if isinstance(over, Unnormalized):
        if proposal is None:
            raise ValueError("An `Unnormalized` target cannot be sampled. Give a `proposal`.")
    elif proposal is not None and (shape := base_of(over).shape) != proposal.shape:
        raise ValueError(
            f"`proposal` has points of shape {proposal.shape}, but the integral is "
            f"over points of shape {shape}. Give its parameters or its box that shape."
        )
    elif proposal is not None and len({base_of(over).packing, proposal.packing} - {None}) > 1:
        raise ValueError(
            f"`proposal` has points like {proposal.packing.outline()}, but the integral is over "  # type: ignore[union-attr]
            f"points like {base_of(over).packing.outline()}."  # type: ignore[union-attr]
        )
    on_surface = isinstance(over, Sphere | Hemisphere)
    fills = proposal is not None and proposal.traits.fills_support
    if on_surface and fills and not isinstance(proposal.support, Sphere | Hemisphere):  # type: ignore[union-attr]
        raise ValueError("`proposal` fills a volume, but the integral is over a surface.")
    controls = (controls,) if isinstance(controls, Control) else controls
    if not isinstance(controls, Sequence) or not all(isinstance(c, Control) for c in controls):
        raise TypeError(f"`controls` must be a list of `jaxmc.Control`, but got {controls!r}.")
    relative = proposal is None or (
        isinstance(proposal, AbstractReweighted)
        and not isinstance(over, Unnormalized)
        and known_equal(proposal.base, base_of(over))
    )
    covered = relative or _covers(proposal, over)  # type: ignore[arg-type]

    # A black box is first tried where the integral is, which a proposal may not be.
    args, source = require_args(args), proposal if isinstance(over, Unnormalized) else base_of(over)
    assert source is not None
    if isinstance(f, Cut):
        integrand, limit = f.parts(args, source, bool(pass_key), bool(log))
    else:
        integrand, limit = UserFunction.of(name, f, args, source, bool(pass_key)), None
    if isinstance(over, Region) and over.steps:
        integrand = integrand._replace(output=dataclasses.replace(integrand.output, steps=True))
    is_given, target = not isinstance(integrand.function, Constant), None
    if log and is_given and any(integrand.output.packing.complex + integrand.output.booleans):
        raise TypeError(f"With `log=True`, `{name}` must return real logarithms.")
    if isinstance(over, Unnormalized):
        if isinstance(over.log_density, Cut):
            raise TypeError("`log_density` cannot be a `cut`, which is 0 outside, and not -inf.")
        target = UserFunction.of("log_density", over.log_density, (), source)
        over = Unnormalized(target.function)
        if target.size != 1:
            raise ValueError("`log_density` must return one real number for one point.")
    over, proposal = _moved_once((over, proposal))
    columns = Controls.of(controls, args, source, integrand.size)
    functions = (integrand, target, *columns.functions)
    jumps = any(g.output.steps for g in functions if g) or map_may_jump(proposal or source)
    parts = (integrand, over, proposal, columns, target)
    return Problem(*parts, bool(log), relative, covered, jumps, limit)


def _moved_once(tree: Any) -> Any:
    """Large NumPy arrays, which every launch would copy. The host reads small ones itself."""
    is_large = lambda leaf: isinstance(leaf, np.ndarray) and leaf.size > _SMALL
    return jax.tree.map(lambda leaf: to_device(leaf) if is_large(leaf) else leaf, tree)


def with_gradient(problem: Problem, gradient: str) -> Problem:
    """The problem, to be differentiated in this way."""
    if not isinstance(gradient, str) or gradient not in ("score", "pathwise"):
        raise ValueError(f'`gradient` must be "score" or "pathwise", but got {gradient!r}.')
    over, proposal = problem.over, problem.proposal
    nothing_moves = isinstance(proposal, Discrete) or (
        proposal is None and isinstance(over, AbstractDomain)
    )
    if gradient == "score" or nothing_moves or eager():
        return problem
    if not (problem.relative or _is_on(proposal, over) or stays_inside(proposal, over)):  # type: ignore[arg-type]
        return problem._replace(gradient="refused")
    source = problem.measure if proposal is None else proposal
    moving = source._moving_coordinates
    functions = (problem.f, problem.limit, problem.target)
    stepped = [g.name for g in functions if g and g.may_jump_along(moving)]
    stepped += ["domain"] * bool(isinstance(over, Region) and over.steps and moving.any())
    if stepped:
        warn(_STEP_MAY_MOVE.format(name=stepped[0]))
    return problem._replace(gradient="pathwise")


def _is_on(proposal: AbstractDistribution, over: Over) -> bool:
    """Whether its density is positive and continuous on the support of `over`, and on no more."""
    if not proposal.traits.fills_support or isinstance(over, Unnormalized | FromCDF):
        return False
    support = over if isinstance(over, AbstractDomain) else over.support
    return support is not None and known_equal(proposal.support, support)


def _covers(proposal: AbstractDistribution, over: Over) -> bool:
    if not proposal.traits.fills_support:
        return False
    if isinstance(over, AbstractDomain):
        return known_equal(proposal.support, over) or (
            proposal.support is None and is_whole_space(over)
        )
    # A density on all of R^d still misses atoms and surfaces.
    if proposal.support is not None or isinstance(over, FromCDF):
        return False
    return isinstance(over, Unnormalized) or (
        over.traits.invertible and over.shape == over.uniform_shape
    )


def require_domain(domain: object) -> None:
    if not isinstance(domain, AbstractDomain):
        raise TypeError(
            f"`domain` must be a domain such as `jaxmc.Box(0, 1)`, but got a "
            f"{type(domain).__name__}. For a mean under a distribution, use `expectation`."
        )
