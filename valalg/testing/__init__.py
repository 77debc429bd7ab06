"""Check an algebra against the axioms and lemmas that the solver relies on.

A passing check is evidence: each law is tried on random inputs. For a table algebra,
:func:`prove_algebra` gives a proof.

To read the kit, start at ``axioms.py``, where each law is a few lines under its formula.
``law.py`` says what a law is, and ``runner.py`` tries laws under Hypothesis. ``proofs/`` is the
prover.
"""

try:
    import hypothesis as _hypothesis  # noqa: F401
except ImportError:
    raise ImportError(
        'valalg.testing needs Hypothesis: in the checkout, pip install ".[testing]"'
    ) from None

from valalg.testing.problems import check_problem
from valalg.testing.proofs.prover import prove_algebra
from valalg.testing.proofs.report import ProofReport
from valalg.testing.report import LawResult, Report
from valalg.testing.runner import LawCheck, check_algebra, parametrize_with_laws
from valalg.testing.strategies import scopes, tables, valuation_sets, variables

__all__ = [
    "LawCheck",
    "LawResult",
    "ProofReport",
    "Report",
    "check_algebra",
    "check_problem",
    "parametrize_with_laws",
    "prove_algebra",
    "scopes",
    "tables",
    "valuation_sets",
    "variables",
]
