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
BROAD_CLAIMS = (0.1, 0.3)  # the base's and the spanning one's odds on a point: they give way
ELITE, OWN_ELITE, LEAST_ELITE = 12, 6, 4  # one in so many of all points, or of one's own, count
CONTRACTION = 0.25  # of its variance, that a component with one effective point keeps
DUPLICATE_CLAIM = 0.55  # two equal components each claim half of their own points
RANK_OFFSET = 8  # a seed's merit is 1 / (this + its rank), so that distance counts as much
RESTART_ANYWHERE = 4  # one round in so many restarts at the best point of all, to split a mode
ROUNDS_TO_PROVE = 2  # for a new component, before it may be restarted or its points kept
SHARPEST = 0.1  # over epsilon: a narrower component cannot be told from a point
SCALE_STRIDE = 13  # coprime to the number of scales, so that each point meets them all in turn

# Gradient ascent

ASCENT_STEPS = 16  # enough to tell modes apart. The population does the rest
FIRST_RATE = 0.01  # small, since nothing is known of the curvature yet
LEAST_MOVE = 1e-6  # squared, in variances: a shorter step shows only rounding
MODE_DEPTH = 16.0  # a mode whose log mass seems this far below the greatest is left out
MODES_APART = 4.0  # in widths
GRADIENTS_AT_ONCE = 256  # each keeps every step of f's loops, which its footprint does not count

# Hints

STEP_RATIO = 3  # between the lengths of the steps that measure a scale
LONGEST_STEP = 2.0  # as wide as the base
FINEST_STEP = 16  # epsilons
VISIBLE_CHANGE = 0.25  # in the log of the integrand, that shows its scale
MOST_MISSED = 0.01  # of the hints' mass, before the status says so
OFF_FACE = 5.0  # a hint on a face is moved in to here

# What floats cannot reach

MOST_BEYOND = 0.05  # the largest share of an integral to leave to extrapolation
MOST_COARSE = 0.01  # past this, a singularity may hide most of its mass between two floats
LOG_ORDINARY = math.log(8)  # values up to this far above the mean lose nothing to coarse floats
SLOWEST_DECAY = 0.8  # from one band of depth to the next, in an integral that is seen to converge
CAPPED_DECAY = 0.9  # keeps the extrapolated sum finite
QUICK_DECAY = 0.3  # below this, the last band has too few points to measure the decay
SHORTFALL = 20  # a last band this far below the trend shows that the tail has ended
LAST_SLIVER = 15 / 16  # of the depth at which floats end. Mass past it shows that a tail goes on
MOST_SLIVERS = 40  # what lies beyond is at most so many times that mass
DIVERGENT_SLIVER = 0.005  # of the integral, lying past it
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
PROBES = 16  # points by whose values a saved surrogate recognises its integrand
PIVOT_NOISE = 32  # epsilons, below which a pivot is rounding
