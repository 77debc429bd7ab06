"""Every allowance that the framework makes for floating-point rounding, with its reason.

Values are relative unless they say otherwise. One operation on floats rounds by up to 1.1e-16.
Exact numbers get no allowance. The law kit has its own, in `valalg.testing`, and each instance has
those for its own units.
"""

import sys
from fractions import Fraction

# --- What a proof forgives ---

# Two scores this close are one value, so a bound this close to a value has met it.
EQUAL_SCORES = 1e-12
# Each valuation that goes into a configuration's worth may round it by this, in two orders.
TIED_SOLUTIONS_PER_VALUATION = sys.float_info.epsilon
# Two entries of a tuple score tie. It is above EQUAL_SCORES, so that proved optima always tie.
EQUAL_TUPLE_ENTRIES = 1e-11
# The rounding of an expectation, relative to the size of the utilities that it meets.
EXPECTATION_ROUNDING = 1e-13
# The rounding of a sum of logarithms, relative to the sum or to that of the tables' maxima.
LOG_SUM_ROUNDING = 1e-13
# Subtracting each table's maximum rounds its other cells. Below this share of the cells that make
# up a value, that leaves the value proved.
NEGLIGIBLE_SHIFT_ROUNDING = 1e-9
# How closely the caller's algebra must confirm a restatement's value. Each row of probabilities may
# miss 1 by 1e-13, and a restatement leaves many rows out.
VIEW_AGREEMENT = 1e-10
# Two lines tie at a point, relative to the size of what was added up. Lines are exact fractions.
EQUAL_LINES = Fraction(1, 10**13)
# The duality gap that a linear program may leave. It is a fifth of what a credal proof forgives.
CREDAL_PROGRAM_GAP = 2e-13
# How far a distribution may cross a constraint, relative to the terms of their product.
CUT_VIOLATION = 1e-13
# A value that is computed from numbers this many times its size has too much of their rounding.
MOST_CANCELLATION = 100
# A bound from shifted utilities allows for their rounding if it is over this many times a value's.
MOST_CANCELLATION_BY_A_SHIFT = 1000

# --- Margins that keep a bound true ---

# A member's best case adds up in another order than the result that it bounds.
BEST_CASE_MARGIN = 1e-12
# Kept back from an allowed loss, so that the rounded product of several losses stays within it.
LOSS_MARGIN = 1e-15
# What the envelope loses by a state rounds in another way than the bound that it comes off.
ENVELOPE_LOSS_MARGIN = 1e-13
# A weighted sum of expectations rounds in another way than the caller's algebra.
WEIGHTED_SUM_MARGIN = 1e-14
# A point counts as cut off by a plane only past this, relative to the terms of their product.
PLANE_MARGIN = 2e-15
# The bound by triangles is raised by this for each share of a table that it adds.
TRIANGLE_MARGIN = 1e-14
# A bound on a front is raised by this, relative to the sizes that it adds up.
FRONT_BOUND_MARGIN = 1e-10
# A bound on a runner-up is raised by this, relative to the sum of the tables' largest cells.
RUNNER_UP_MARGIN = 1e-15
# The rounding of a linear program's priced constraints, relative to their terms.
PRICED_CUT_MARGIN = 4 * sys.float_info.epsilon

# --- When cells count as equal ---

# Sums of probabilities that are equal on paper differ by less.
EQUAL_PROBABILITIES = 1e-14
# A table whose sums over a variable differ by less is constant once that is summed out.
EQUAL_ROW_SUMS = 1e-14
# A cell in which all members differ by less is left out of their convex hull.
EQUAL_HULL_CELLS = 3e-14
# A table algebra's cells that differ by less are the same.
EQUAL_CELLS = 1e-13
# A member that leads its rival by less, relative to each of its cells, is dominated.
DOMINANCE_IN_CONTEXT = 2e-15
# Absolute, in grid cells. A number this near to an edge is placed by exact arithmetic.
GRID_EDGE = 1e-6
# The forward search ranks histories to so many decimals, so that equal distributions look equal.
DECIMALS_OF_A_RANKED_PROBABILITY = 9

# --- Trying the caller's methods on numbers ---

# Two ways to compute one cell differ by less.
TRIAL_AGREEMENT = 1e-12
# A smaller fall of a cell may be the rounding of a method that is monotone.
MONOTONE_CELL_SLACK = 1e-9
# A smaller fall of a score may be the score's own rounding.
MONOTONE_SCORE_SLACK = 1e-9
# A score is not convex if a mixture beats both of its ends by more.
CONVEX_SCORE_SLACK = 1e-6
# An operation that is linear misses linearity by less, though its terms may cancel.
LINEARITY_SLACK = 1e-9
# A row this close to 1 suggests an arc. Arcs only guide the ordering, so rounded rows may pass.
LOOKS_NORMALISED = 1e-5
# In floats of low precision, a cell may fall by this many of their steps instead.
MONOTONE_CELL_SLACK_IN_EPSILONS = 100

# --- Convex pruning and linear programs ---

# The rounding of a mixture of rows, relative to the entries that are compared.
MIXTURE_ROUNDING = 2e-15
# A row ties with a mixture of a facet's vertices within this share of the mixture's terms,
FACET_TERM_ROUNDING = 4e-15
# plus this share of the mixture itself.
FACET_MIXTURE_ROUNDING = 3e-13
# Absolute. A ray misses a facet if some vertex's weight is below minus this.
OUTSIDE_A_FACET = 1e-14
# A row equals a mixture of others within this share of each of its entries.
RAY_ROUNDING = 4e-15
# A direction in which all rows agree this well is dropped before a hull is taken.
FLAT_DIRECTION = 4e-15
# Qhull cannot see an entry that is this far below the greatest of its column.
LOST_ON_QHULL = 1e-9
# Absolute, in columns that span about 1. A smaller entry of a tableau may be rounding.
SIMPLEX_PIVOT = 1e-9
# Absolute. The least feasibility tolerance that HiGHS accepts.
HIGHS_FEASIBILITY = 1e-10
# Absolute. A point from HiGHS that is this near to a constraint is taken to lie on it.
HIGHS_ACTIVE_CUT = 1e-9
# A vector that leads the others in some direction by less is not needed there.
CROSS_SUM_LEAD = 1e-14
# Absolute. A tableau is optimal if no variable would raise the objective at this rate.
SIMPLEX_GAIN = SIMPLEX_PIVOT / 1000
# A shift of more than this many times the span of the whole sum would round the cells away.
LARGEST_DUAL_SHIFT = 100
# HiGHS works to absolute tolerances, which a table with a wider span would swamp.
WIDEST_SPAN_FOR_HIGHS = 1e12
# An objective's range counts as at least this share of the widest, so that no weight overflows.
NARROWEST_WEIGHED_RANGE = 1e-90
# An algebra that is sampled must add and multiply this closely, as an absolute error in logarithms.
SUMS_OF_WEIGHTS = 1e-5

# --- When an iteration has converged ---

# A step of an ascent that gains less, relative to its terms, may be only rounding.
ASCENT_GAIN = 1e-14
# A point this near to the hull of the known choices, relative to their ranges, is inside it.
AMONG_THE_CHOICES = 1e-11
# A box that is narrower, relative to its coordinates, is not split.
FINEST_BOX = 1e-13
# The forward search does not leave a decision rule for one whose bound is better by less.
TIED_RULES = 1e-9

# --- The range of floats. These are absolute ---

# Underflow drops less than this, in all, from a probability.
UNDERFLOWED_PROBABILITY = 1e-305
# In a column whose greatest entry is 1, mixing a smaller entry could underflow.
SMALLEST_TO_MIX = 1e-290
# Up to this sum of cells, moving amounts from one table to another cannot overflow.
LARGEST_TO_SHIFT = 1e300
# Up to this size, objectives can be multiplied by weights and added with no overflow.
LARGEST_TO_WEIGH = 1e100
# A search clips what a state loses, or a split gains, to this, so that its rankings stay finite.
LARGEST_FINITE_LOSS = 1e300
# The slopes of an ascent are clipped to this, so that their sums stay finite.
STEEPEST_SLOPE = 1e250
