"""Ordered valuation algebras, and solvers for all of them.

:func:`solve` runs an algebra by fusion, and returns every undominated result. :func:`optimize`
finds the best one under a score, by special methods if it recognises the algebra. To read the
source, start at ``valalg/core``.
"""

from valalg.core.algebra.expectations import ExpectationAlgebra
from valalg.core.algebra.logarithms import LogSumProduct
from valalg.core.algebra.protocols import (
    ApproximateAlgebra,
    ArrayAlgebra,
    SparseAlgebra,
    ValuationAlgebra,
)
from valalg.core.algebra.scales import LogScale, RatioScale
from valalg.core.algebra.sets import Policies, combine_sets, marginalize_set, maximal
from valalg.core.algebra.table_algebra import TableAlgebra
from valalg.core.coverings.approximation import Epsilon, Greedy, Grid
from valalg.core.coverings.base import (
    Cover,
    Covering,
    KeepAtMost,
    Max,
    RelationCovering,
    Site,
    SizeLimit,
)
from valalg.core.coverings.convex.covering import Convex
from valalg.core.coverings.dominance.filter import maximal_rows
from valalg.core.coverings.members import Members
from valalg.core.fusion.lookahead import Bounded
from valalg.core.fusion.results import Result, StepStatistics
from valalg.core.fusion.solving import solve
from valalg.core.planning.ordering import Ordering
from valalg.core.planning.plans import Plan, plan
from valalg.core.planning.steps import Step
from valalg.core.propagation.join_tree import JoinTree
from valalg.core.propagation.one_call import best_configuration, complements, eliminate
from valalg.errors import (
    CapabilityError,
    InputError,
    LimitError,
    MemoryLimitError,
    TimeLimitError,
    ValalgError,
)
from valalg.limits import Budget
from valalg.optimization.optimizing import optimize
from valalg.optimization.optimum import Optimum
from valalg.optimization.runners_up import ranked
from valalg.tables import Stack, Table, Variable
from valalg.tables.matrices import sum_product

__version__ = "0.1.0"

# fmt: off
__all__ = [
    # Model a problem and solve it.
    "Variable", "Table", "ValuationAlgebra", "TableAlgebra", "Policies", "solve", "Result",
    "optimize", "Optimum", "ranked",
    "StepStatistics", "Budget", "plan", "Plan", "Step", "Ordering",
    # The algebras that `optimize` restates questions in.
    "ExpectationAlgebra", "LogSumProduct",
    # Make an algebra faster, or approximate.
    "ArrayAlgebra", "SparseAlgebra", "Stack", "sum_product",
    "ApproximateAlgebra", "RatioScale", "LogScale",
    # Prune.
    "Covering", "Cover", "Members", "Site", "Max", "Epsilon", "Greedy", "Grid", "KeepAtMost",
    "RelationCovering", "SizeLimit", "Bounded", "Convex", "maximal_rows",
    # Work on sets and on single valuations.
    "combine_sets", "marginalize_set", "maximal",
    "JoinTree", "eliminate", "best_configuration", "complements",
    "ValalgError", "InputError", "CapabilityError",
    "LimitError", "TimeLimitError", "MemoryLimitError",
]
# fmt: on
