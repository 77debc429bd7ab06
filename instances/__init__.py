"""Ready-made problems, solved with valalg's public names alone.

Start with the package for your problem: ``limid`` for influence diagrams, ``map_inference`` for
MPE and marginal MAP, ``credal`` for credal networks, ``pareto`` for Pareto fronts, or ``relations``
for sparse tables. To write an algebra yourself, read ``semiring`` first: it is the simplest.
"""

from instances.checks import FileWarning

__all__ = ["FileWarning"]
