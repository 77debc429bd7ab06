"""The cost model: what work is expected to take, in time and in memory, before it is begun.

Time is counted in cells of table work, where a cell is one float that numpy combines or sums. So
`CELLS_PER_X` says how many such cells take as long as one X. Counting cells, and not reading the
clock, is what makes a run without a time limit repeatable.

All values are estimates. A wrong one makes a run slower or a limit less exact, but no answer false.
"""

# --- Time ---

# The one estimate of the machine's speed.
CELLS_PER_SECOND = 1.5e8
# Without a time limit, no single evaluation or sweep is begun that would take more.
MOST_CELLS_IN_ONE_GO = 3e9
# The Python calls for one small bucket.
CELLS_PER_STEP = 5000
# Placing one variable, in one try at an elimination order.
CELLS_PER_ORDERED_VARIABLE = 7500
# Offering one product a rotation, in the annealing of an order.
CELLS_PER_ROTATION = 120
# Storing a cell of a product, and reading it again, counts as this many of its multiplications.
MULTIPLICATIONS_PER_STORED_CELL = 8
# Planning with one more pair of precedence.
CELLS_PER_PRECEDENCE = 100
# One cell of the result of a log-sum-exp.
CELLS_PER_LOG_SUM_CELL = 7
# One multiplication in a matrix product of the envelope.
CELLS_PER_MULTIPLICATION = 0.25
# The numpy calls of one linear map of the envelope.
CELLS_PER_ENVELOPE_MAP = 1500
# The calls of one node in a brief search over rows, beside the work of its bound.
CELLS_PER_BRIEF_NODE = 2**13
# The same in a full search, whose nodes also try several splits and improve strategies.
CELLS_PER_SEARCH_NODE = 2**17
# Making one cell of a sweep's term, and then narrowing that term.
CELLS_PER_NARROWED_CELL = 2
# Copying and sorting one variable's state in one world of a stage.
CELLS_PER_WORLD_STATE = 2
# The calls for one mini-bucket.
CELLS_PER_CLUSTER = 4000
# The calls for one pair of variables, in the bound by triangles.
CELLS_PER_TRIANGLE_EDGE = 4000
# Cutting one table down to a neighbourhood.
CELLS_PER_RESTRICTED_TABLE = 1000
# Evaluating one assignment of a sum of tables.
CELLS_PER_ASSIGNMENT = 1000
# The least that a further call of `optimize` is likely to take, in a ranking.
CELLS_PER_OPTIMIZE_CALL = 5e6
# In the large, dense matrix products along a chain, this many take as long as one cell.
MULTIPLICATIONS_PER_CELL = 64
# One product of small tables of floats, in a compiled plan that needs no guard.
CELLS_PER_PLAIN_PRODUCT = 1000
# The calls around one product of sets, and its pruning.
CELLS_PER_PRUNING = 30_000
# Making and filtering one member on the array path, beside the work on its cells.
CELLS_PER_STACKED_MEMBER = 150
# Comparing one cell of a member with that of one rival, by bit sets.
CELLS_PER_RIVAL = 0.005
# Making one member by an algebra's own methods.
CELLS_PER_CALL = 1500
# One call of its `leq`.
CELLS_PER_COMPARISON = 150
# The array path handles this many members in the time that the four methods take for one.
STACKED_MEMBERS_PER_OBJECT = 64
# The least time that evaluating a strategy takes, for each table.
SECONDS_PER_EVALUATED_TABLE = 1e-4

# --- Memory of the core ---

# A valuation that is a Python object. It is a guess, since its true size cannot be seen.
BYTES_PER_OPAQUE_MEMBER = 200
# A member's back-pointers, and its ranks, orders and trees in the dominance filter.
BYTES_PER_FILTERED_MEMBER = 300
# One index of a result's choices, held in an array and then in a tuple.
BYTES_PER_CHOICE = 16
# One state of a sample: its position, its name in a list, and then its entry in a dictionary.
BYTES_PER_SAMPLED_STATE = 56
# The copies that one piece of a large product takes, at most.
BYTES_PER_PIECE = 2**26
# One entry of a tuple.
BYTES_PER_POINTER = 8
# One float, or one integer, in an array.
BYTES_PER_NUMBER = 8

# --- Memory of searches and rankings ---

# The share of the memory limit that the queue of a branch and bound may take.
OPEN_NODES_SHARE = 0.25
# An entry in the queue of a branch and bound, without the node itself.
BYTES_PER_OPEN_NODE = 200
# A state of a row, while a ranking splits a set of policies.
BYTES_PER_SPLIT_POLICY_CELL = 16
# A state of a row, while a policy is drawn at random.
BYTES_PER_DRAWN_POLICY_CELL = 32
# A corner of the region that a front leaves uncovered, under all the weightings.
BYTES_PER_FRONT_CORNER = 8000
# A cell of a credal enclosure. Sorting it holds about fifteen floats.
BYTES_PER_INTERVAL_CELL = 120
# A float of a credal set's vertex, in its row's list and in the array of all rows.
BYTES_PER_LISTED_VERTEX_CELL = 16

# --- Memory of the methods for any algebra ---

# A cell of one part in a bound by joins: a constant, two passes, and their operands.
BYTES_PER_JOINED_CELL = 40
# All the buckets of a typical plan for joins, for each cell of the largest.
BYTES_PER_WIDEST_JOINED_CELL = 500

# --- Memory of the methods for expected sums ---

# A cell of the envelope, with its indices, a cached pass and a batch of children.
BYTES_PER_ENVELOPE_CELL = 64
# A cell of a policy, which is in the bucket of every term that its decision affects.
BYTES_PER_ENVELOPE_POLICY_CELL = 1000
# A cell that an evaluation holds: its two parts, and their working copies.
BYTES_PER_EVALUATED_CELL = 24
# A cell of a sweep's term, its transposed copy, the result, and the smaller terms beside them.
BYTES_PER_SWEPT_CELL = 32
# One variable in one sample: its random number, its states, and the rows that they select.
BYTES_PER_DRAWN_STATE = 40

# --- Memory of the methods through time ---

# A float of a stage's transitions, with room for what methods make of it.
BYTES_PER_STAGE_CELL = 32
# A cell of a chain, for each strategy that climbs on it: two floats.
BYTES_PER_CLIMBER_CELL = 16
# A float of the sums that extend the suffixes by one link, with its working copies.
BYTES_PER_SUFFIX_TERM = 32
# A row of a policy that the forward search writes out, with the copies on the way to the caller.
BYTES_PER_WRITTEN_ROW = 64
# The Python objects of a belief that the forward search remembers.
BYTES_PER_BELIEF = 1000
# Each number in such a belief.
BYTES_PER_BELIEF_NUMBER = 70
# The Python objects of a distribution over worlds and memories, at one stage.
BYTES_PER_OCCUPANCY_STATE = 3000
# Each joint cluster of histories in such a distribution, with the arrays that are derived from it.
BYTES_PER_JOINT_CLUSTER = 400
# The Python objects of a subproblem of the forward search.
BYTES_PER_SUBPROBLEM = 600
# Each decision rule that a subproblem has tried.
BYTES_PER_RULE = 200

# --- Memory of the methods for sums of logarithms ---

# A cell that an exact elimination holds, with its share of the working copies.
BYTES_PER_ELIMINATED_CELL = 10
# A float of a mini-bucket, and its part of a message.
BYTES_PER_CLUSTER_CELL = 12
# The same, with what a node of a search makes from it.
BYTES_PER_SEARCHED_CLUSTER_CELL = 100
# One variable's possible states in a node: its place in a list, and its share of the arrays.
BYTES_PER_DOMAIN = 40
# A typical bucket and its messages, for each cell of the largest table of a query's bound.
BYTES_PER_QUERY_CELL = 6
