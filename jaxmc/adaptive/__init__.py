"""Adaptive importance sampling: the verbs that choose a proposal, and the search behind them.

`auto_integrate`, `adapt` and `weighted_sample` all call `search.search`, whose steps are folders:

1. `finding/` locates the integrand's mass, by population Monte Carlo.
2. `methods/` each fit a proposal to it.
3. `choosing/` compares those in pilot runs.
4. `surrogate/` adds a tensor train as a control variate, if the integrand has a low rank.

They work in probit space, where the base (the domain's default distribution, or an expectation's
own) is a standard normal. `budget.py` shares out the evaluations, `constants.py` holds the tuning
constants, and `adapted.py` is the proposal that results.
"""
