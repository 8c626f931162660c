"""Test integrals with exact values, in a file for each kind.

Each integrand takes an array module (numpy or jax.numpy) and points whose last axis is the
dimension, so one definition serves jaxmc (one point) and the peers (a batch).

Values are good to 9 digits or more, and stored ones come from composite Gauss-Legendre rules at two
orders. A source that is a paper or a book is recalled and unchecked, and some sizes and data are
chosen here: each value is exact for the formula as written.

Those marked `held_out` were chosen by a model that had not seen the methods.
"""

from . import (
    cuts,
    everyday,
    finance,
    held_out_everyday,
    kinks,
    peaks,
    rare_events,
    ridges,
    singular,
    smooth,
)

KINDS = {
    module.__name__.rpartition(".")[2]: module.PROBLEMS
    for module in (smooth, peaks, ridges, kinks, singular, cuts, rare_events, finance, everyday)
}
PROBLEMS = {problem.name: problem for kind in KINDS.values() for problem in kind}

# The groups that the manual reports on. The methods were developed on all of these.
_GROUPS = {
    "main": """
        ball10 ball20 ball30 peak4 peak16 camel8 three_peaks6 genz_oscillatory10
        genz_product10 genz_corner10 genz_gaussian10 genz_kink10 genz_step10 ring2 keister25
        asian16_k100 asian16_k160 walk3 cuba2_edge3 cuba3_smooth3 hartmann6 vegas_ridge4
        iflow_circles2 form_factor5 eggbox2 funnel10 rosenbrock2 schools10 four_branch2
        rp107_10 orthant20 asian_arith16
    """,
    "classic": """
        cuba4_kink3 cuba6_pole3 cuba7_cusp3 cuba9_smooth3 cuba11_cut3 sobol_g24 roos_arnold8
        bratley12 morokoff30 least10 inverse_radius5 robbins6 diagonal_cusps8 annulus2
        polynomial54 resonance3 shells2 shells10 log_gamma10 rp111_2 rp54_20 best_of5
        barrier12 ising_d3 tsuda8
    """,
    "fresh": """
        cone4 crease3 hyperbolic_cut5 torus3 corner_pole4 beukers3 shells5 tilted_modes7
        chirp2 ising5 paraboloid8 tie_rod3 late_funnel7 bent_ridge6 lookback32
        random_effects40
    """,
    "more": """
        rosenbrock5 rosenbrock10 orthant100 waves8 narrow_peak8 five_peaks4 twelve_peaks2
        two_peaks20 peak100 uneven_peaks3 correlated10 correlated24 half_space50 half_space1
        two_tails10 outside_ball8 centred_ball20 far_corner15 banana2 lorentz4 far_peak3
        singular3 step1 smooth1 sum100 genz_oscillatory4
    """,
}
GROUPS = {name: [PROBLEMS[each] for each in names.split()] for name, names in _GROUPS.items()}
GROUPS["everyday"] = everyday.PROBLEMS
GROUPS["unseen"] = [problem for problem in PROBLEMS.values() if problem.held_out]
GROUPS["unseen-everyday"] = held_out_everyday.PROBLEMS
PROBLEMS |= {problem.name: problem for problem in held_out_everyday.PROBLEMS}
