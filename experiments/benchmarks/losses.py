"""Proposals trained in a loop of one's own, on the variance and on the Kullback-Leibler divergence.

Each is trained from 20 keys, and each result is used for 100 runs with fresh keys.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import jaxmc
from experiments.common import header, machine, row

TRAININGS, RUNS, STEPS, N = 20, 100, 200, 4096
CUBE, LINE = jaxmc.Box(0, 1, dim=20), jaxmc.Box(-np.inf, np.inf)
SPACE = jaxmc.Box(-np.inf, np.inf, dim=5)


class Problem(NamedTuple):
    log_f: Any
    domain: Any
    family: Any  # from parameters to a proposal
    start: Any
    exact: float


def normal(parameters):
    return jaxmc.Normal(parameters[0], jnp.exp(parameters[1]))


PROBLEMS = {
    "The ball in 20 dimensions": Problem(
        lambda x: jnp.where(x @ x < 1, 0.0, -jnp.inf),
        CUBE,
        lambda rate: jaxmc.TruncatedExponential(rate, CUBE),
        4.0,
        math.pi**10 / math.factorial(10) / 2**20,
    ),
    "A normal tail, past 3": Problem(
        lambda x: jnp.where(x > 3, jax.scipy.stats.norm.logpdf(x), -jnp.inf),
        LINE,
        normal,
        jnp.array([2.0, 0.0]),
        stats.norm.sf(3),
    ),
    "A skewed peak in 5 dimensions": Problem(
        lambda x: -(x + jnp.exp(-x)).sum(), SPACE, normal, jnp.zeros((2, 5)), 1.0
    ),
}


def estimate(problem, proposal, key):
    log_f, domain = problem[:2]
    return jaxmc.integrate(log_f, domain, key=key, n=N, proposal=proposal, log=True)


def log_variance(problem, proposal, key):
    return jnp.log(estimate(problem, proposal, key).variance)


def divergence(problem, proposal, key):
    target = jaxmc.Unnormalized(problem.log_f)
    return -jaxmc.expectation(proposal.log_prob, target, key=key, n=N, proposal=proposal).value


def train_and_run(problem, loss, key):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))

    def step(state, key):
        parameters, moments = state
        gradient = jax.grad(lambda p: loss(problem, problem.family(p), key))(parameters)
        updates, moments = optimizer.update(gradient, moments)
        return (optax.apply_updates(parameters, updates), moments), None

    start, keys = jnp.asarray(problem.start, float), jax.random.split(key, STEPS + RUNS)
    (parameters, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), keys[:STEPS])
    return jax.lax.map(lambda key: estimate(problem, problem.family(parameters), key), keys[STEPS:])


def main():
    print(machine())
    keys = jax.random.split(jax.random.key(0), TRAININGS)
    header("Integral", "Loss", "RMS error", "95% intervals cover", "`ok`", "Of those, cover")
    for name, problem in PROBLEMS.items():
        for label, loss in {"Variance": log_variance, "KL": divergence}.items():
            one = lambda key, problem=problem, loss=loss: train_and_run(problem, loss, key)
            runs = jax.jit(lambda keys, one=one: jax.lax.map(one, keys))(keys)
            low, high = (np.asarray(end, float) for end in runs.interval(0.95))
            covers, ok = (low <= problem.exact) & (problem.exact <= high), np.asarray(runs.ok)
            error = np.sqrt(np.mean((np.asarray(runs.value, float) / problem.exact - 1) ** 2))
            shares = error, covers.mean(), ok.mean(), covers[ok].mean()
            row(name, label, *(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    main()
