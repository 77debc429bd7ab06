"""Tracing a method that looks its results up in an array, as ``TABLE[a[0], b[0]]`` does.

numpy lets no index override indexing. So a copy of the method is traced, in which the arrays that
it names record their lookups. The algebra is not changed. An array that the copy reaches in another
way just ends the trace.
"""

import copy
import inspect
import types
from typing import Any

import numpy as np

from valalg.core.tracing.symbols import is_symbol

_DEPTH = 3  # of the helper functions that are copied too; the limit also ends recursion


class _LookupTable(np.ndarray):
    """An array that symbols can index, with an index for each of its axes."""

    def __getitem__(self, key: Any) -> Any:
        indices = key if type(key) is tuple else (key,)
        symbols = list(filter(is_symbol, indices))
        if not symbols:
            return super().__getitem__(key)
        are_cells = all(is_symbol(index) or type(index) is int for index in indices)
        if len(indices) != self.ndim or not are_cells:
            raise IndexError("a lookup must give one cell")
        table = self.view(np.ndarray)
        # Booleans would select cells, where numbers look them up. Adding 0 makes numbers of them,
        # so the comparison with the real method shows the difference.
        return symbols[0].cellwise(lambda *at: table[tuple([index + 0 for index in at])], *indices)


def with_lookups(method: Any) -> Any:
    """Return a copy of a method or function, whose arrays symbols can index."""
    if not isinstance(method, types.MethodType):
        return _rewired(method, _DEPTH)
    try:
        holder = copy.copy(method.__self__)
    except Exception:  # the user's own class may raise anything
        return method
    if holder is method.__self__ or not hasattr(holder, "__dict__"):
        return method
    for name in dir(holder):
        if type(attribute := inspect.getattr_static(holder, name, None)) is np.ndarray:
            vars(holder)[name] = attribute.view(_LookupTable)
    return types.MethodType(_rewired(method.__func__, _DEPTH), holder)


def _rewired(value: Any, depth: int) -> Any:
    if type(value) is np.ndarray:
        return value.view(_LookupTable)
    if not isinstance(value, types.FunctionType) or not depth:
        return value
    named = _names_in(value.__code__) & value.__globals__.keys()
    namespace = value.__globals__ | {k: _rewired(value.__globals__[k], depth - 1) for k in named}
    defaults = tuple([_rewired(default, depth - 1) for default in value.__defaults__ or ()])
    closure = tuple([_rewired_cell(cell, depth - 1) for cell in value.__closure__ or ()])
    function = types.FunctionType(value.__code__, namespace, value.__name__, defaults, closure)
    function.__kwdefaults__ = value.__kwdefaults__
    return function


def _rewired_cell(cell: types.CellType, depth: int) -> types.CellType:
    try:
        return types.CellType(_rewired(cell.cell_contents, depth))
    except ValueError:  # the variable has no value yet
        return cell


def _names_in(code: types.CodeType) -> set[str]:
    """Return the global names that code may use, in its comprehensions and lambdas too."""
    inner = [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return set(code.co_names).union(*map(_names_in, inner))
