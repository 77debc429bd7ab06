"""The most probable explanation (MPE) and marginal MAP, in Bayesian and Markov networks.

Get a :class:`Network` from :class:`NetworkBuilder` or :func:`read`. Then :func:`solve` finds the
most probable assignment, and :func:`ranked` lists assignments from the most probable down.
:func:`marginals` gives the posterior of every variable.

In the source, start with ``network.py``, and then ``solving.py``.
"""

from instances.map_inference.bridge import assignment_of, sets_of
from instances.map_inference.files import read, read_evidence, read_query
from instances.map_inference.network import Network, NetworkBuilder
from instances.map_inference.posteriors import marginals
from instances.map_inference.solving import ImpossibleEvidenceError, Solution, ranked, solve
from valalg import LogSumProduct

__all__ = [
    "ImpossibleEvidenceError",
    "LogSumProduct",
    "Network",
    "NetworkBuilder",
    "Solution",
    "assignment_of",
    "marginals",
    "ranked",
    "read",
    "read_evidence",
    "read_query",
    "sets_of",
    "solve",
]
