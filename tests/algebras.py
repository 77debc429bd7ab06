"""Algebras that several test modules use."""

import functools

import numpy as np
from hypothesis import strategies as st

from valalg import RatioScale, TableAlgebra


class FourMethods:
    """An algebra with its array path hidden."""

    def __init__(self, algebra, *also):
        for name in ("scope", "combine", "marginalize", "leq", *also):
            setattr(self, name, getattr(algebra, name))


class Counting(FourMethods):
    """The same, and it counts its combinations."""

    def __init__(self, algebra, *also):
        super().__init__(algebra, *also)
        self.combinations, self._combine, self.combine = 0, algebra.combine, self._counted

    def _counted(self, a, b):
        self.combinations += 1
        return self._combine(a, b)


class Relations:
    """Sets of tuples under join, projection and inclusion. The values are not hashable."""

    def scope(self, a):
        return frozenset(a["over"])

    def combine(self, a, b):
        rows = [
            x | y
            for x in a["rows"]
            for y in b["rows"]
            if all(x[v] == y[v] for v in x.keys() & y.keys())
        ]
        return {"over": a["over"] | b["over"], "rows": rows}

    def marginalize(self, a, keep):
        return {"over": set(keep), "rows": [{v: row[v] for v in keep} for row in a["rows"]]}

    def leq(self, a, b):
        return all(row in b["rows"] for row in a["rows"])

    @staticmethod
    @functools.cache
    def valuations(scope):
        ordered = sorted(scope, key=lambda variable: variable.name)
        row = st.fixed_dictionaries({v: st.sampled_from(v.states) for v in ordered})
        return st.lists(row, max_size=3).map(lambda rows: {"over": set(scope), "rows": rows})


def _refuse(self, *_):
    raise AssertionError("a valuation was touched other than through its algebra")


class Untouchable:
    """A valuation that only its algebra may look into."""

    __eq__ = __ne__ = __hash__ = __bool__ = __len__ = __iter__ = __getitem__ = _refuse
    __lt__ = __le__ = __contains__ = __array__ = _refuse

    def __init__(self, table):
        self.table = table


class UntouchableTuple(Untouchable, tuple):
    """The same, for code that would know what to do with a tuple."""

    def __new__(cls, table):
        return tuple.__new__(cls, [table.values])


class Hostile:
    """Sum-product by the four methods and a join, on untouchable valuations."""

    def __init__(self, lift=Untouchable):
        self.lift = lift

    def scope(self, a):
        return a.table.scope

    def combine(self, a, b):
        return self.lift(a.table * b.table)

    def marginalize(self, a, keep):
        return self.lift(a.table.sum_to(keep))

    def leq(self, a, b):
        return a.table <= b.table

    def leq_alpha(self, a, b, alpha):
        return a.table <= b.table * alpha

    def join(self, a, b):
        return self.lift(a.table.combine(b.table, np.maximum))

    def score(self, a):
        return float(a.table)


class HostileTables(RatioScale, TableAlgebra):
    """The same on the array path."""

    score = Hostile.score

    def __init__(self, lift=Untouchable):
        self.lift = lift

    def parts(self, a):
        return (a.table,)

    def from_parts(self, parts):
        return self.lift(*parts)

    def combine_cells(self, a, b):
        return (a[0] * b[0],)

    def marginalize_cells(self, a, axes):
        return (a[0].sum(axes),)
