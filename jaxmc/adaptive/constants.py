"""The numbers that tune the search, each with its reason.

They were set on the integrals of `experiments/integrals` that are not held out. None can bias an
estimate, since the final run draws fresh points. Distances are in probit space.
"""

import math

# Sharing out the evaluations

ADAPTING_SHARE = (2, 7)  # of `n` at most, rounded down to a power of two: a quarter of 2^k
LEAST_BUDGET = 256  # with fewer evaluations, Sobol points alone do better
LEAST_FOR_NETS = 64  # and with fewer than this, their replicates would be too short
LARGEST_BUDGET = 2**20  # more would improve the fit little, and cost memory
BUDGET_WITH_TOLERANCE = 2**17  # a cap says little about what the problem needs
FINAL_OVER_BUDGET = 3  # the run that `adapt` chooses for, as `auto_integrate` would share 2^k
REPLICATES = 6  # few long lattices beat many short ones, and six fill three quarters of 2^k
RUN_AT_ROUNDING = REPLICATES * 2**15  # when a longer final run could not be better
PILOTS_IN_BUDGET = 32  # enough to try every method, and to refine a few
LEAST_PILOT = 16  # points, for a variance to mean anything
AMPLE_BUDGET, AMPLE_TO_DIM = 2**17, 16  # from here on a quarter finds the mass, and else a half
LEAST_FOR_ASCENT = 2**13  # below this, the fewest starts would take too much of the budget
LEAST_FOR_LINES = 2**15  # likewise
STARTS = (32, 256)  # the fewest and the most gradient ascents, or bisected lines
POINTS_FOR_A_START = 32  # in one pilot, so that all ascents cost about one pilot
GRADIENT_COST = 2  # evaluations that a gradient counts as
GRADIENTS, GRADIENTS_FOR_AN_AXIS = 256, 8  # at least, to estimate a matrix from
SHARE_FOR_HINTS, SHARE_FOR_SCALES = 16, 4  # one part in so many evaluates hints, and measures them
BINS = (4, 64)  # the fewest and the most pieces of a spline

# Population Monte Carlo

ROUNDS = (4, 32)  # the fewest and the most: each narrows a component by a modest factor
COMPONENTS_BY_DIM = ((3, 16), (16, 8))  # up to each dimension: more axes need more points each
LEAST_COMPONENTS, MOST_COMPONENTS = 4, 64  # the most is for hints
POINTS_FOR_A_COMPONENT, FEWEST_FOR_A_COMPONENT = 128, 16  # in one round, and with many hints
KEPT_ROUNDS = 4  # one in so many, the last, make up the sample that methods are fitted to
BROAD_CLAIMS = (0.1, 0.3)  # prior odds of the base and the spanning component, against 1 for others
ELITE, OWN_ELITE = 12, 6  # weights are truncated at the top 1/12 of all, or 1/6 of a component's
LEAST_ELITE = 4  # points above that level
CONTRACTION = 0.25  # of its variance, that a component with one effective point keeps
DUPLICATE_CLAIM = 0.55  # two equal components each claim half of their own points
RANK_OFFSET = 8  # a seed's merit is 1 / (this + its rank), so that distance counts as much
RESTART_ANYWHERE = 4  # one round in so many restarts at the best point of all, to split a mode
ROUNDS_TO_PROVE = 2  # for a new component, before it may be restarted or its points kept
SHARPEST = 0.1  # over epsilon: a narrower component cannot be told from a point
SCALE_STRIDE = 13  # coprime to the number of scales, so that each point meets them all in turn
AT_AN_END = 1.5  # of an axis, for the mean of the mass. Short of this, the base sees both ends

# Gradient ascent

ASCENT_STEPS = 16  # enough to tell modes apart. The population does the rest
FIRST_RATE = 0.01  # small, since nothing is known of the curvature yet
LEAST_MOVE = 1e-6  # squared, in variances: a shorter step shows only rounding
AT_MODE = 1.0  # the squared distance, in widths, at which an ascent has arrived
MODE_DEPTH = 16.0  # a mode whose log mass seems this far below the greatest is left out
MODES_APART = 4.0  # in widths
GRADIENTS_AT_ONCE = 256  # each keeps every step of f's loops, which its footprint does not count

# Cuts

BELOW_LEVEL = 0.15  # of a round's points. Over the elite's share, so that the base's density counts
LOG_UNDER_ANY, LOG_STEP_FOR_A_RANK = -1e5, 50.0  # for the points above it: each outweighs the next
LEVELS_OVER_POPULATION = 4  # in evaluations, at most. A round lowers the level by about three bits
DESIGN_SHARE = (3, 4)  # of the rest of the budget, at most, is added for finding design points
DESIGN_STARTS = (64, 1024)  # the fewest and the most: enough to meet each of `MOST_MODES`
DESIGN_STEPS = (2, 8)  # one reaches a flat edge, and the second shows that it did
DESIGN_SCALES = (1.0, 2.0, 3.0)  # of the starts, in turn
COMMON_EVENT = 0.2  # a likelier cut does not lie about its design points, and needs none
STARTS_FOR_A_SLOT, SLOTS_FOR_AN_AXIS = 2, 16  # each slot takes time at every point
POINTS_FOR_AN_AXIS = 6  # in one round, for a component of the population at each design point
LONGEST_DESIGN_STEP = 6.0  # a tangent says little about what lies further off
DIFFERENCE_STEP = 0.01  # long enough for float32, and for a solver's noise
NEAR_EDGE, AT_DESIGN_POINT, DESIGNS_APART = 1.0, 0.1, 1.0  # a component is 1 wide

# Hints

STEP_RATIO = 3  # between the lengths of the steps that measure a scale
LONGEST_STEP = 2.0  # as wide as the base
FINEST_STEP = 16  # epsilons
VISIBLE_CHANGE = 0.25  # in the log of the integrand, that shows its scale
OFF_FACE = 5.0  # a hint on a face is moved in to here

# What floats cannot reach

LOG_ORDINARY = math.log(8)  # values up to this far above the mean lose nothing to coarse floats
SLOWEST_DECAY = 0.8  # from one band of depth to the next, in an integral that is seen to converge
CAPPED_DECAY = 0.9  # keeps the extrapolated sum finite
QUICK_DECAY = 0.3  # below this, the last band has too few points to measure the decay
SHORTFALL = 20  # a last band this far below the trend shows that the tail has ended
LAST_SLIVER = 15 / 16  # of the depth at which floats end. Mass past it shows that a tail goes on
MOST_SLIVERS = 40  # what lies beyond is at most so many times that mass
DIVERGENT_SLIVER = 0.005  # of the integral, lying past it
SENTINEL_DEPTH = 0.8  # of that at which floats end. Deeper, a slow tail's values would underflow
WITNESSES = 8  # points that stand for what floats cannot reach
SHALLOWEST_END = 4.0  # in depth. A NaN nearer than this is no end of floats

# The methods

TARGET_POINTS = 4096  # that they are fitted to. More would slow the regressions for little
DEFENSIVE_SHARE = 0.03  # of a mixture's points come from the base, which bounds every weight
WIDE_SHARE = 0.25  # of each component's points come from a wider twin
TWIN_WIDENING = 1.5  # over √dim, which costs about the same variance in any dimension
PARTS_FOR_A_COMPONENT = 16  # each gets one, and the rest go by mass
LAPLACE_TO_DIM = 256  # its map takes time as the square of the dimension
MOST_MISFIT = 0.5  # the share of the gradients' variance that a Gaussian may leave unexplained
OVERDISPERSED_TO_DIM = 8  # each widened axis multiplies the variance
# The most widening, and a cap on it times dim². The base is widened more than a fit to the mass.
BASE_WIDENING, FIT_WIDENING = (1.5, 14), (1.0, 16)
SUBSPACE_TO_DIM = 512  # beyond this, there are too few gradients
LEADING_SHARE, LEADING_AXES = 0.8, 3  # of the gradients' energy, in one direction in so many
SUBSPACE_WIDENING = 2.0  # up to the base's own width, so that weights fade in the tails
MOMENT_NOISE = 16  # plus the dimension: the χ² below which a mean or a log spread is chance
TRANSPORT_TO_DIM = 32  # its regressions take time as the cube of the dimension
CUBICS_TO_DIM = 8  # more axes would have more terms than the points can fit
TRANSPORT_WIDENING = 3  # over dim, up to 1: it covers a rough fit, and lets weights fade smoothly
SCORING_STEPS, DENSE_STEPS = 6, 2  # Fisher scoring, of which the first do not prune terms
COEFFICIENT_SCALE = 3.0  # of the ridge prior in those, for standardised coordinates
RIDGE_PENALTY = 3  # over the effective size: a term must stand √3 errors from zero to stay
MOST_OUTLYING = 30  # squared residuals count up to this, so that none throws the first steps
MOST_SCALING = 12.0  # of a log spread, which is extrapolated far beyond the fitted points
MOST_SHIFT = 1e4  # likewise, of a mean: a chain of powers would soon overflow
FARTHEST_MEAN = 10.0  # in spreads, outside its bounds. Even float32 resolves this
BISECTIONS = 32  # of each line, which is about all that float32 resolves
LINE_PASSES = 2  # the first set of lines shows the surface's normal, and the second runs along it
LINE_REACH = 8.0  # how far back along its line a point looks
LEAST_CROSSING = 0.8  # of the lines must meet the surface
COUPLED_TO_DIM = 16  # axes whose products there are lines enough to fit
LINES_FOR_A_TERM = 1.5  # in the quadratic that is fitted to the crossings
# Along the lines: times the depth of the mass, at least and at most, and the cap on the latter.
ALONG_WIDENING = (1.5, 3, 1.2)  # past the surface, the base falls off more slowly than a Gaussian
ACROSS_WIDENING = 1.3  # up to the base's own width

# Choosing

BLOCKS = 32  # of each pilot, whose means show its error at several sizes
LONGEST_LATTICE = 4  # the most pilots that continue one lattice
RATE_NOISE = 1.2  # about the noise in a rate of convergence that four sizes show
PERSISTENCE = 0.75  # the share of its gain on independent points that a lattice is sure to keep
SURE_GAIN = 3.0  # in log variance. A smaller one is mostly noise
FASTEST_RATE = 12  # of the variance, as a power of n. Rounding comes first
AT_ROUNDING = 4  # epsilons
PROGRESS = 0.9  # a map is improving while each pilot leaves at most this share of its variance
STALLS = 2  # pilots without progress, before a spline is left as it is
WITHIN_REACH = 200  # one more pilot seldom cuts a risk by more
STILL_TO_GAIN = 30  # in risk, for a spline that is improving
CROSS_CHECKS = 3  # the first methods run even if one is exact, in case it has missed a mode
SURELY_BELOW = 4  # standard errors, for one method's estimate to show that another missed mass
ESTIMATE_ROUNDING = 64  # epsilons, by which two exact methods may still differ
MOST_REWEIGHTED = 8192  # points of the population, at which a leader's density is evaluated
LOG_OUTWEIGHS = 1.0  # a point this far above a run's largest log weight lies where it did not go
LOG_FAR_OUTWEIGHS = 4.0  # and a peak this far above it lies in a mode that the run did not see

# The surrogate

LEAST_FOR_SURROGATE = 2**15  # a smaller budget affords only the lowest ranks
MOST_FOR_SURROGATE = 10  # pilots' worth of evaluations
PILOTS_KEPT = (9, 5)  # for the methods, up to `OVERDISPERSED_TO_DIM` and above it
MOST_CHECKS = 2048  # points at which it is compared with the integrand
MOST_RANK = 16  # evaluating a tensor train takes time as its cube
PANELS, FIRST_PANELS = 16, 6  # on each axis, at the end and before any is halved
TERMS = 10  # of the polynomial on a panel
PANEL_REACH = 5.0  # beyond the furthest point that has weight
INNER_EDGES = ((4, 12), (2.5, 5))  # of the first panels: in the mass's spreads, and at most
MOST_UNEXPLAINED = 1e-3  # by a low rank, in a cheap test, for a fit to be worth trying
SURROGATE_MARGIN = 5  # a pilot's prediction is cautious, and a surrogate takes time at every point
PROBES = 16  # points by whose values a surrogate or a survey recognises its integrand
PIVOT_NOISE = 32  # epsilons, below which a pivot is rounding

# When the first search is in doubt

POOR_RISK = 10.0  # a relative variance, above which the second search is likely to pay for itself
UNEVEN_RISK, UNEVEN_SHARE = 0.5, 0.1  # or above this, if one point has this share of the squares
NEGLIGIBLE_SHARE = 1e-3  # of the mass, in a mode that was missed
ISOLATED = 10.0  # widths between components, across which no point is likely to stray
OVERDRAFT = (2, 3)  # of the final run's evaluations may go to the second search
MOST_FOR_SECOND_SEARCH = 2**21  # more would improve its fit little
LEAST_FOR_SECOND_SEARCH = 2**14  # with fewer, one batch of particles could hardly move
SECOND_SEARCH_TO_DIM = 256  # its fits take time as the cube of the dimension

# The second search

NEWTON_SHARE, LAPLACE_SHARE = 0.12, 0.015  # of its evaluations, for the modes and a test of them
TEMPERING_SHARE, CHAIN_SHARE = 0.62, 0.12  # spent by the end of tempering, and on moves at β = 1
START_WIDENING = 2.0  # of the first density, over the reach of what the first search found
MOST_NEWTON_STARTS = 1024  # enough to meet each of `MOST_MODES` several times
KNOWN_STARTS = 8  # one in so many is a point that the first search found
TYPICAL_NEWTON_STEPS, MOST_NEWTON_STEPS = 14, 40
NEWTON_LENGTHS = (3.0, 1.0, 0.3, 0.05)  # of a step, tried together: an exponential needs a long one
FIRST_NEWTON_AXES = 0.03  # of the start's scale, for the first differences
MOST_AXIS_GROWTH = 10.0  # in one step
NEWTON_TOLERANCE = 0.01  # the squared distance to a mode, in its own widths
GOOD_LAPLACE = 0.01  # an effective share of points that shows the modes to be roughly Gaussian
MOST_PARTICLES = 4096
FEWEST_STAGES, STAGES_FOR_A_ROOT_DIM = 8, 3  # a first guess of the number of temperatures
EVALUATIONS_FOR_A_STAGE, MOST_FOR_A_STAGE = 12, 48  # for each particle: planned, and at most
SPARE_STAGES = 4  # in case that guess is low
KEPT_SIZE = 0.5  # of the effective sample size, from one temperature to the next
TEMPERING_DOUBT = 8  # times its error by the textbook formula, which takes the moves to be perfect
KEPT_STATES = 6  # of each particle at β = 1
FIRST_STEP_SIZE, TRAJECTORY, MOST_LEAPFROGS = 0.5, 1.5, 8  # a quarter turn forgets a Gaussian
STEP_JITTER = (0.3, 1.5)
HAMILTONIAN_ACCEPTANCE, RANDOM_WALK_ACCEPTANCE = 0.7, 0.25  # near the known optima
TYPICAL_GRADIENTS = 0.9  # longer gradients than this share of them are shortened, in a covariance
MODE_JUMPS = 0.1  # of the moves take the whole difference of two particles, to swap modes
EVOLUTION_NOISE = 0.1  # so that repeated particles can part
RETRY_MOVE = 8  # one turn in so many goes to the move that did worse
FORGOTTEN = 1.2  # squared distance moved on every axis, in variances. Independent points give 2
REFITS = 4  # rounds of fitting and importance sampling
IMPORTANCE_SHARE = 0.6  # of a round's evaluations. The rest move points
GOOD_ENOUGH, STALLED = 0.6, 0.3  # effective shares that end the rounds: the latter if it is no gain
LIGHT_TAIL = 0.002  # the most that one point may then have of the squared weights
FRESH_SHARE = 0.04  # of the evaluations, for Newton's method to test the fit from new starts
LEAST_MODE = 1e-4  # of the mass. Where modes are smaller, only the particles test the fit
FORGETTING = 0.5  # what each round leaves of the worth of earlier points

# Its fits

FITTED_POINTS = 8192  # more would slow the fits for little
MOST_MODES = 128  # components, each of which takes time at every point
FEWEST_IN_A_MODE, POINTS_FOR_A_COVARIANCE = 4, 4  # effective points: in all, and for each axis
SPLIT_EM_STEPS, FINAL_EM_STEPS = 6, 3
EQUAL_SHARE = 0.1  # of a mixture is shared equally, since a small mode's mass is poorly known
TAIL_SHARES, TAIL_WIDENINGS = (0.75, 0.2, 0.05), (0.1, 1.5, 5.0)  # the latter over √dim
MIXTURE_SHARES = (0.125, 0.25, 0.5, 0.75, 0.875)  # to choose from. Each part keeps an eighth
LINEAR_PENALTY = 2.0  # in log likelihood, that a linear term must add: two standard errors
NONLINEAR_TERMS = 6  # for each axis
NEAR_AXES = 6  # among which the next term is sought
LEAST_GAIN = 1e-3  # in mean log likelihood. A term that adds less is not worth its time
UNEVEN_SPREAD = 0.1  # a log spread that varies by more may be a funnel's
PRODUCT_STEPS = 20
PRODUCT_BONUS = 0.01  # in mean log likelihood
EXPERTS, EXPERT_EM_STEPS = 3, 12
UNUSED_LOG_ODDS = -1e4  # of an expert that only fills the table
MOST_POLISHED = 2000  # coefficients, since a step takes time as their square
POLISHING_STEPS, POLISHING_TRIALS, FIRST_DAMPING = 10, 4, 1e-3
MOST_LIKELIHOOD_LOST = 0.02  # a larger loss shows that the fit leaks mass where there are no points
EXPERT_FLOOR = 4  # effective points' worth of the whole sample, in each expert's fit
WIDE_EXPERT, WIDE_EXPERT_SHARE = 3.0, 0.3  # the latter over dim + 4, so that most points have none
