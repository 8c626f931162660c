"""The score of an expectation's distribution, and the control variate that is its baseline."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core.numerics import frozen, zeros_with_derivative_of
from ..distributions.base import follow_density, over_points
from ..engine.weights import Drawn
from .problem import Problem


def with_score(problem: Problem, drawn: Drawn) -> Drawn:
    """Add what a derivative in the parameters of an expectation's distribution needs.

    That is kept apart from `Problem.weigh`, since it counts where the integrand is zero too.
    """
    if not problem.has_baseline:
        return drawn
    over: Any = problem.over
    log_q = 0.0 if drawn.log_q is None else frozen(drawn.log_q)
    if problem.relative:
        if problem.gradient != "pathwise":
            x, log_p = follow_density(over, drawn.x)
            drawn = drawn._replace(x=x, score=zeros_with_derivative_of(log_p))
        assert drawn.score is not None
        return drawn._replace(control=zeros_with_derivative_of(jnp.exp(drawn.score - log_q)))
    inside = frozen(over_points(over.log_density)(drawn.x)) > -np.inf
    ordinary = frozen(over).map(jnp.full(over.uniform_shape, 0.4))[..., None]
    x = jnp.where(inside[(None,) * (drawn.x.ndim - 1)], drawn.x, ordinary)
    weights = jnp.exp(jnp.where(inside, follow_density(over, x)[1] - log_q, -np.inf))
    return drawn._replace(control=zeros_with_derivative_of(weights))
