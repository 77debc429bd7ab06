"""Upper bounds on an expected sum over all policies, compiled once and evaluated many times.

Each set of :class:`valalg.Policies` is replaced by its upper envelope: a pointwise maximum over the
allowed states, as if the choice saw its whole bucket. Terms pass through conditional tables apart
and meet only at choices. Before each maximum, variables are averaged out wherever their
distribution is the same under all policies, which tightens the bound.

The manual's page on the envelope explains every term used here on one example.
"""

from valalg.bounds.envelope.circuit import Envelope
from valalg.bounds.envelope.context import InContext
from valalg.bounds.envelope.nodes import Pass
from valalg.bounds.envelope.schedule import Schedule, schedule
from valalg.bounds.sweeps import Sweep, Swept
from valalg.limits import affordable
from valalg.local_search.sampling import Estimate, Sampler
from valalg.questions.expected_sums import ExpectedSum
from valalg.questions.network import Network

__all__ = [
    "Envelope",
    "Estimate",
    "ExpectedSum",
    "InContext",
    "Network",
    "Pass",
    "Sampler",
    "Schedule",
    "Sweep",
    "Swept",
    "affordable",
    "schedule",
]
