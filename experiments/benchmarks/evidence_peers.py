"""Measures nautilus, dynesty and BlackJAX's tempered SMC on the posteriors, and stores that."""

import argparse
import json
import math
import pathlib
import time
import warnings
from importlib.metadata import version
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from experiments.integrals.posteriors import TARGETS

STORE = pathlib.Path(__file__).with_suffix(".json")
SCORED = [target for target in TARGETS if target.name != "spike10"]  # which no method finds


class Run(NamedTuple):
    error: float  # in log Z
    evaluations: int  # a gradient counts as two
    seconds: float  # compiling included


def on_cube(target):
    def log_likelihood(u):
        value = target.loglike(target.prior_transform(u))
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    return log_likelihood


def run_nautilus(target, seed):
    """With 500 live points, so that it can finish within 2^15 evaluations, where it is stopped."""
    from nautilus import Sampler

    f = jax.jit(jax.vmap(on_cube(target)))
    sampler = Sampler(
        lambda u: u, lambda u: np.asarray(f(u)), target.dim, 500, vectorized=True, seed=seed
    )
    sampler.run(n_like_max=2**15, discard_exploration=True)
    return sampler.log_z, sampler.n_like


def run_dynesty(target, seed):
    """Its static sampler's defaults, stopped at 2^20 evaluations."""
    from dynesty import NestedSampler

    f, rng = jax.jit(on_cube(target)), np.random.default_rng(seed)
    sampler = NestedSampler(lambda u: float(f(u)), lambda u: u, target.dim, rstate=rng)
    sampler.run_nested(maxcall=2**20, print_progress=False)
    return sampler.results.logz[-1], sampler.ncall


def run_blackjax(target, seed, particles=1024, moves=3, leapfrogs=8):
    """Adaptive tempering where the prior is a standard normal. HMC's metric is the particles'
    covariance, and its step follows the acceptance rate."""
    import blackjax

    log_likelihood = lambda z: on_cube(target)(ndtr(jnp.clip(z, -8, 8)))

    @jax.jit
    def step(key, state, step_size):
        parameters = dict(
            step_size=step_size,
            inverse_mass_matrix=jnp.cov(state.particles.T) + 1e-12 * jnp.eye(target.dim),
            num_integration_steps=leapfrogs,
        )
        smc = blackjax.adaptive_tempered_smc(
            lambda z: -z @ z / 2,
            log_likelihood,
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            blackjax.smc.extend_params(parameters),
            blackjax.smc.resampling.systematic,
            target_ess=0.5,
            num_mcmc_steps=moves,
        )
        state, info = smc.step(key, state)
        rate = jnp.nan_to_num(info.update_info.acceptance_rate).mean()
        return state, step_size * jnp.exp(2 * (rate - 0.7)), info.log_likelihood_increment

    start, *keys = jax.random.split(jax.random.key(seed), 200)
    state = blackjax.smc.tempered.init(jax.random.normal(start, (particles, target.dim)))
    step_size, log_z, evaluations = jnp.array(0.2, float), 0.0, 0
    while state.tempering_param < 1 and keys:
        state, step_size, increment = step(keys.pop(), state, step_size)
        log_z += increment
        evaluations += particles * (1 + 2 * (1 + moves * leapfrogs))
    return log_z, evaluations


# Each peer's package, its runner, and the most dimensions it is tried in.
PEERS = {
    "nautilus": ("nautilus-sampler", run_nautilus, 12),
    "dynesty": ("dynesty", run_dynesty, 12),
    "BlackJAX": ("blackjax", run_blackjax, math.inf),
}


def measure(run, target, seed):
    start = time.perf_counter()
    log_z, evaluations = run(target, seed)
    error, seconds = float(log_z) - target.log_z, time.perf_counter() - start
    return Run(float(f"{error:.3g}"), int(evaluations), round(seconds, 1))


def load():
    return json.loads(STORE.read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS, help="keep the rest")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    stored = load()
    for peer in options.peers:
        package, run, most = PEERS[peer]
        for target in SCORED:
            if target.dim > most or target.name not in (options.only or [target.name]):
                continue
            runs = [measure(run, target, seed) for seed in range(options.seeds)]
            print(peer, target.name, *runs, flush=True)
            stored[f"{peer} {target.name}"] = {"runs": runs, "version": version(package)}
            lines = (f'"{name}": {json.dumps(entry)}' for name, entry in stored.items())
            STORE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
