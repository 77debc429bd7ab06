"""Running a function on symbols, and collecting the terms that it returns."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from valalg.core.tracing.symbols import Extent, SomeAxes, Symbol, Trace, is_symbol
from valalg.core.tracing.terms import Constant, Input, Term, UntraceableError

# Calls a function on some arrays, and axes of them, and returns the arrays that it gives.
Application = Callable[[tuple[Any, ...], Any], Iterable[Any]]


def traced(apply: Application, count: int, *, folds: bool = False) -> list[Term]:
    """Return what ``apply(arrays, axes)`` computes from `count` arrays, whatever their shapes.

    Args:
        folds: Whether the results must have lost the axes. If not, they must still have them.

    Raises:
        UntraceableError: If symbols cannot show that.
    """
    trace = Trace()
    results = _results(trace, apply, tuple(_inputs(trace, count)), SomeAxes(trace))
    extent = Extent.GONE if folds else Extent.WHOLE
    if any(not is_symbol(result) or result.extent is not extent for result in results):
        raise UntraceableError("returns something else than arrays of the right shape")
    return [result.term for result in results]


def traced_in_one_shape(
    apply: Application, count: int, shape: tuple[int, ...], axes: tuple[int, ...]
) -> list[tuple[tuple[int, ...], list[Term]]]:
    """Run on real arrays with a symbol in each cell. Return each result's shape and cells.

    That suits a function that looks at shapes, and shows nothing about any other shape.
    """
    trace = Trace()
    cells = np.fromiter(_inputs(trace, count * math.prod(shape)), object)
    results = _results(trace, apply, tuple(cells.reshape(count, *shape)), axes)
    if any(type(result) is not np.ndarray for result in results):
        raise UntraceableError("returns something else than arrays")
    return [
        (result.shape, [x.term if is_symbol(x) else Constant(x) for x in result.flat])
        for result in results
    ]


def _inputs(trace: Trace, count: int) -> list[Symbol]:
    return [Symbol(trace, Input(k), Extent.WHOLE, is_shared=True) for k in range(count)]


def _results(trace: Trace, apply: Application, arrays: tuple[Any, ...], axes: Any) -> list[Any]:
    try:
        results = list(apply(arrays, axes))
    except Exception as error:  # the user's own code may raise anything
        raise UntraceableError(trace.refusal or f"raises {error!r}") from error
    if trace.refusal:
        raise UntraceableError(trace.refusal)
    return results
