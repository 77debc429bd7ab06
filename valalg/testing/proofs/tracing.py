"""The premise of every proof: an algebra's methods work cell by cell, whatever the shape.

A trace shows that. But ``type(x)`` can tell a symbol from an array, and no symbol can notice it. So
a method is refused if any of the user's code that it runs names ``type``. In case it has some other
way to tell, each trace is also compared with the real method, on arrays of many shapes and dtypes.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any

import numpy as np

from valalg import tolerances
from valalg.core.algebra.shortcuts import overridden
from valalg.core.algebra.table_algebra import TableAlgebra
from valalg.core.tracing.running import traced
from valalg.core.tracing.terms import (
    Call,
    Constant,
    Input,
    Reduction,
    Term,
    UntraceableError,
    bottom_up,
    in_order,
)
from valalg.tables import Array, Parts, Table, Variable

# Each is a stack's shape, with the number of axes after the first that are folded away.
_STACKS = [
    *(((1, length), 1) for length in (*range(1, 11), 16, 300)),
    ((3, 2, 3), 1),
    ((1, 3, 4, 40), 2),
    *(((2, 2, 1, 2, 3, 2, 2, 2), folded) for folded in (3, 4, 7)),
]
_TRUSTED_PACKAGES = {"valalg", "numpy", *sys.stdlib_module_names}
_TWO_VARIABLES = Variable("x", ("0", "1")), Variable("y", ("0", "1"))


class Traces:
    """The terms of an algebra's cell methods. Each raises ``UntraceableError`` if it has none.

    In `combination` the inputs are the parts of one cell, and then those of the other.

    Args:
        samples: Some cells, as an array for each part, in each of the dtypes to compare in.
            The methods must take the first.
        rewired: Maps a method to the version of it that is to be traced.
    """

    def __init__(
        self,
        algebra: TableAlgebra[Any],
        samples: Sequence[Parts],
        rewired: Callable[[Any], Any] = lambda method: method,
    ) -> None:
        self._algebra, self._samples, self._rewired = algebra, samples, rewired
        self._count = len(samples[0])
        self._refusals: dict[str, str] = {}

    @functools.cached_property
    def combination(self) -> list[Term]:
        def apply(combine: Any, arrays: Parts, _: Any) -> Any:
            return combine(arrays[: self._count], arrays[self._count :])

        return self._traced("combine_cells", apply, cells=2)

    @functools.cached_property
    def marginal(self) -> list[Term]:
        return self._traced("marginalize_cells", lambda fold, a, axes: fold(a, axes), folds=True)

    @functools.cached_property
    def orientation(self) -> list[Term]:
        return self._traced("orient", lambda orient, arrays, _: map(orient, arrays))

    def _traced(self, name: str, apply: Any, *, cells: int = 1, folds: bool = False) -> list[Term]:
        """A method has one chance, since one that is random could pass the next time."""
        if name not in self._refusals:
            try:
                return self._traced_and_compared(name, apply, cells, folds)
            except UntraceableError as error:
                self._refusals[name] = f"{name} {error}"
        raise UntraceableError(self._refusals[name])

    def _traced_and_compared(self, name: str, apply: Any, cells: int, folds: bool) -> list[Term]:
        method = getattr(self._algebra, name)
        on_symbols = functools.partial(apply, self._rewired(method))
        with _watching_for_type():
            terms = traced(on_symbols, cells * self._count, folds=folds)
        for sample in self._samples:
            for arrays, axes in _stacks(sample, cells, folds):
                try:
                    with np.errstate(all="ignore"):
                        actual = list(apply(method, tuple([x.copy() for x in arrays]), axes))
                    is_alike = _are_alike(actual, on_arrays(terms, arrays, axes))
                except Exception as error:  # the user's own code may raise anything
                    if sample is not self._samples[0]:  # it need not take integers or infinities
                        continue
                    raise UntraceableError(f"raises {error!r}") from error
                if not is_alike:
                    raise UntraceableError("does something else on arrays than on symbols")
        return terms


@contextlib.contextmanager
def _watching_for_type() -> Iterator[None]:
    """At the end, raise ``UntraceableError`` if the user's code that ran names ``type``."""
    asking = []

    def on_a_call(frame: FrameType, *_: object) -> None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if "type" in frame.f_code.co_names and package not in _TRUSTED_PACKAGES:
            asking.append(frame.f_code.co_name)

    earlier = sys.gettrace()  # a debugger's, perhaps
    sys.settrace(on_a_call)
    try:
        yield
    finally:
        sys.settrace(earlier)
    if asking:
        raise UntraceableError(f"asks for a type, in {asking[0]}")


def _stacks(sample: Parts, cells: int, folds: bool) -> Iterator[tuple[Parts, tuple[int, ...]]]:
    """Yield random arrays for the parts of so many cells, and the axes to fold away."""
    draw = np.random.default_rng(0)
    for shape, folded in _STACKS:
        # Two operands need only broadcast against each other.
        thin = (*shape[:-1], 1)
        for shapes in [(shape, shape), (thin, shape), (shape, thin)] if cells > 1 else [[shape]]:
            places = [draw.integers(len(sample[0]), size=size) for size in shapes]
            arrays = tuple([part[place] for place in places for part in sample])
            yield arrays, tuple(range(1, folded + 1)) if folds else ()


def on_arrays(terms: Sequence[Term], arrays: Parts, axes: tuple[int, ...]) -> list[Array]:
    """Do to real arrays what some terms record."""

    def value(term: Term, operands: list[Any]) -> Any:
        match term:
            case Input(position):
                return arrays[position]
            case Constant(constant):
                return constant
            case Call(function):
                return function(*operands)
        return term.function.reduce(operands[0], axes, keepdims=True)

    with np.errstate(all="ignore"):
        return [array.squeeze(axes) for array in bottom_up(terms, value)]


def reductions_in(terms: Sequence[Term]) -> list[Reduction]:
    """Return the reductions in some terms, each after those that it depends on."""
    return [term for term in in_order(terms) if isinstance(term, Reduction)]


def _are_alike(actual: list[Array], expected: list[Array]) -> bool:
    if list(map(np.ndim, actual)) != list(map(np.ndim, expected)):
        return False
    for x, y in zip(actual, expected, strict=True):
        agree = (x == y) | ((x != x) & (y != y))  # NaNs, in arrays of objects too
        if y.dtype.kind == "f":
            agree |= np.isclose(x, y, rtol=tolerances.TRIAL_AGREEMENT, atol=0)
            # numpy's own versions of a function, such as ** 0.5 and sqrt, differ on infinities.
            agree |= ~np.isfinite(x) & ~np.isfinite(y)
        if not agree.all():
            return False
    return True


def require_cell_methods(algebra: TableAlgebra[Any], count: int, *methods: str) -> None:
    """Raise ``UntraceableError`` unless these methods do just what the cell methods say."""
    if replaced := overridden(algebra, TableAlgebra, *methods, "scope", "unstack"):
        raise UntraceableError(f"the algebra overrides {replaced[0]}, which takes whole tables")
    if overridden(algebra, TableAlgebra, "parts", "from_parts"):
        terms: list[Term] = []
        with contextlib.suppress(UntraceableError):
            terms = traced(functools.partial(_wrapped_and_unwrapped, algebra), count)
        positions = [term.position if isinstance(term, Input) else None for term in terms]
        if positions != list(range(count)):
            raise UntraceableError("from_parts and parts do more than hold the tables")


def _wrapped_and_unwrapped(algebra: TableAlgebra[Any], symbols: Parts, _: Any) -> list[Any]:
    tables = tuple([Table(_TWO_VARIABLES, np.zeros((2, 2))) for _ in symbols])
    for table, symbol in zip(tables, symbols, strict=True):
        object.__setattr__(table, "values", symbol)  # the constructor takes only real arrays
    unwrapped = algebra.parts(algebra.from_parts(tables))
    return [table.values for table in unwrapped if table.variables == _TWO_VARIABLES]
