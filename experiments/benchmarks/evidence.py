"""The evidence of models with known answers, by `auto_integrate` and by three peers.

The peers' results are read from evidence_peers.json, which
`python -m experiments.benchmarks.evidence_peers` writes. That needs the `evidence-peers` extra.
"""

import argparse
import time
import warnings

import jax
import numpy as np

import jaxmc
from experiments.common import header, machine, row
from experiments.integrals import held_out_posteriors

from .evidence_peers import PEERS, SCORED, Run, load

CLOSE, FAR_OFF = 0.05, 5  # in log Z, and in standard errors


def measure(target, n, seed):
    """The run, whether it was ok, and whether it was ok but wrong."""
    box, start = jaxmc.Box(target.lower, target.upper), time.perf_counter()
    estimate = jaxmc.auto_integrate(target.logf, box, key=jax.random.key(seed), n=n, log=True)
    error, ok = float(estimate.log_value) - target.log_z, bool(estimate.ok)
    is_wrong = ok and abs(np.expm1(-error)) > FAR_OFF * float(estimate.rel_error)
    return Run(error, int(estimate.n), time.perf_counter() - start), ok, is_wrong


def cell(runs, remark=""):
    if not runs:
        return ""
    errors, evaluations, seconds = np.transpose(runs)
    error = np.sqrt(np.mean(errors**2))
    return f"{error:.1g}{remark} ({evaluations.mean() / 1000:,.0f}k, {seconds.mean():.0f} s)"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--held-out", action="store_true", help="models that nothing was tuned on")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--powers", nargs="+", type=int, default=[15, 17, 20], help="of 2, for n")
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    targets = held_out_posteriors.targets() if options.held_out else SCORED
    targets = [target for target in targets if target.name in (options.only or [target.name])]
    stored, tallies = load(), {power: [] for power in options.powers}

    print(f"{machine()}. Error in log Z (evaluations, seconds). A star marks a run that is not ok.")
    header("Model", *(f"jaxmc, 2^{power}" for power in tallies), *PEERS)
    for target in targets:
        cells = []
        for power, tally in tallies.items():
            results = [measure(target, 2**power, seed) for seed in range(options.seeds)]
            tally += [(ok and abs(run.error) < CLOSE, is_wrong) for run, ok, is_wrong in results]
            runs, oks, wrongs = zip(*results, strict=True)
            cells.append(cell(runs, "*" * (not all(oks)) + " wrong" * any(wrongs)))
        theirs = (stored.get(f"{peer} {target.name}", {}).get("runs") for peer in PEERS)
        row(target.name, *cells, *map(cell, theirs))
        jax.clear_caches()
    header("n", "Runs", f"ok and within {CLOSE}", f"ok and over {FAR_OFF} standard errors off")
    for power, tally in tallies.items():
        row(f"2^{power}", len(tally), *np.sum(tally, axis=0))


if __name__ == "__main__":
    main()
