"""Sparse tables over a semiring, as in a database. A row that is absent has the semiring's zero.

In the source, ``relation`` holds the rows, ``matching`` finds equal ones, and ``sparse`` is the
algebra.
"""

from instances.relations.relation import Relation
from instances.relations.sparse import Sparse

__all__ = ["Relation", "Sparse"]
