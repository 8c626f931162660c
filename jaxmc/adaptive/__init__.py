"""Adaptive importance sampling: the verbs that choose a proposal, and the search behind them.

`auto_integrate`, `adapt` and `weighted_sample` all call `search.search`, whose steps are:

1. `population.py` locates the integrand's mass, helped by `modes`, `hints` and `design_points`.
   With a small budget it ends early if the mass is spread out.
2. `methods/` each fit a proposal to it.
3. `pilots.py` compares those in short runs.
4. `surrogate_fit.py` adds a tensor train as a control variate, if the integrand has a low rank.
5. `tempering.py` continues the population by `smc`, if the winner is in doubt.

`budget.py` shares out the evaluations, and `adapted.py` is the proposal that results. Distances are
in probit space, which `coordinates.py` explains.

Each module's constants were set on the integrals of `experiments/integrals` that are not held out.
None can bias an estimate, since the final run draws fresh points.
"""
