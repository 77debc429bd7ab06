"""Symbols, which stand for arrays of any shape and record what numpy is asked to do to them.

numpy hands its operations on them to ``__array_ufunc__`` and ``__array_function__`` (NEP 13 and
NEP 18). Anything else that could tell one array from another is refused.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from valalg.core.tracing.terms import Call, Constant, Reduction, Term, UntraceableError

_REDUCTIONS: dict[str, np.ufunc] = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "amax": np.maximum,
    "min": np.minimum,
    "amin": np.minimum,
    "any": np.logical_or,
    "all": np.logical_and,
}
# Functions or methods of numpy's. `Symbol` records each one in its method of that name, with a _.
_OPERATIONS = {"mean", "clip", "squeeze", "expand_dims", "astype", "copy"}
_CELLWISE_FUNCTIONS = {np.where: 3, np.zeros_like: 1, np.ones_like: 1}  # with their arities
_OF_THE_SHAPE = {"shape", "size", "ndim", "strides", "nbytes"}


class Extent(enum.Enum):
    """What has become of the axes that are to be folded away, in the array of a symbol."""

    WHOLE = enum.auto()
    KEPT = enum.auto()  # they have length 1, as after keepdims=True
    GONE = enum.auto()


class Trace:
    """One run of a function on symbols.

    Attributes:
        refusal: The first thing that the function was refused. It may have caught the error.
    """

    def __init__(self) -> None:
        self.refusal = ""

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = self.refusal or reason
        raise UntraceableError(reason)


def _refused(reason: str) -> Callable[..., NoReturn]:
    def refuse(self: "_Opaque", *_: Any, **__: Any) -> NoReturn:
        self._trace.refuse(reason)

    return refuse


class _Opaque:
    """Something that a traced function may pass on, but not look into."""

    def __init__(self, trace: Trace) -> None:
        self._trace = trace

    # `isinstance` asks for this unless the type itself matches.
    __class__ = property(
        _refused("asks for the type of an argument, or calls a function that does")
    )


class SomeAxes(_Opaque):
    """Stands for the axes that are to be folded away, of which there is at least one."""

    __len__ = __iter__ = __getitem__ = __getattr__ = __index__ = _refused("reads the axes")
    __add__ = __radd__ = __eq__ = __hash__ = _refused("reads the axes")

    def __bool__(self) -> bool:
        return True


def cast(cells: Any, kind: np.dtype[Any]) -> Any:
    """The function under which ``astype`` is recorded."""
    return cells.astype(kind)


class Symbol(_Opaque, NDArrayOperatorsMixin):
    """An array of which nothing is known but `term`, the formula for each of its cells.

    Attributes:
        is_shared: Whether its memory is the caller's or also another array's, so that changing it
            in place would change more than this symbol.
    """

    def __init__(self, trace: Trace, term: Term, extent: Extent, *, is_shared: bool = False):
        super().__init__(trace)
        self.term, self.extent, self.is_shared = term, extent, is_shared

    __len__ = _refused("reads a shape")
    __iter__ = __getitem__ = __setitem__ = _refused("indexes an array")
    __bool__ = _refused("branches on cells, with if, and, or, max or min")
    __array__ = _refused("uses cells as a plain array, as np.asarray or an index does")
    __float__ = __int__ = __index__ = __hash__ = _refused("uses cells as one number")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__array_"):  # numpy asks for these before it calls `__array__`
            self.__array__()
        return self._method(name)

    def _method(self, name: str) -> Callable[..., "Symbol"]:
        """Return what numpy, or one of its arrays, has under this name."""
        if name in _OF_THE_SHAPE:
            self._trace.refuse("reads a shape")
        if name == "dtype":
            self._trace.refuse("reads a dtype")
        if name in _REDUCTIONS:
            return functools.partial(self._do, "reduce", _REDUCTIONS[name])
        if name in _OPERATIONS:
            return functools.partial(self._do, name)
        self._trace.refuse(f"uses {name}")

    def _do(self, name: str, /, *arguments: Any, **options: Any) -> "Symbol":
        try:
            result: Symbol = getattr(self, f"_{name}")(*arguments, **options)
        except TypeError:
            self._trace.refuse(f"uses {name} with unusual arguments")
        return result

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc.signature is None and ufunc.nout == 1:
            if method == "__call__":
                return self._do("ufunc", ufunc, *inputs, **options)
            if method == "reduce" and inputs[0] is self:
                return self._do("reduce", ufunc, **options)
        self._trace.refuse(f"uses {ufunc.__name__}.{method}".removesuffix(".__call__"))

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if _CELLWISE_FUNCTIONS.get(function) == len(arguments) and not options:
            return self.cellwise(function, *arguments)
        is_its_method = getattr(np, function.__name__, None) is function and arguments
        if not is_its_method or arguments[0] is not self:
            self._trace.refuse(f"uses {function.__name__}")
        return self._method(function.__name__)(*arguments[1:], **options)

    # --- Cell by cell ---

    def cellwise(self, function: Callable[..., Any], *operands: Any) -> "Symbol":
        """Record a function that works cell by cell, on symbols of this trace and constants."""
        extents = {operand.extent for operand in operands if is_symbol(operand)}
        if Extent.GONE in extents and len(extents) > 1:
            self._trace.refuse("mixes arrays that have the axes with arrays that have lost them")
        extent = Extent.WHOLE if Extent.WHOLE in extents else extents.pop()
        return Symbol(self._trace, Call(function, tuple(map(self._term_of, operands))), extent)

    def _term_of(self, operand: Any) -> Term:
        if is_symbol(operand):
            term: Term = operand.term
            return term
        if np.ndim(operand):
            self._trace.refuse("broadcasts an array of its own against the cells")
        return Constant(operand[()] if isinstance(operand, np.ndarray) else operand)

    def _ufunc(self, ufunc: np.ufunc, *inputs: Any, out: Any = None, where: Any = True) -> "Symbol":
        if out is None and where is True:
            return self.cellwise(ufunc, *inputs)
        target: Symbol = out[0]
        if not is_symbol(target) or target.is_shared:
            self._trace.refuse("changes an array in place that it does not own")
        result = self.cellwise(ufunc, *inputs)
        if where is not True:
            result = self.cellwise(np.where, where, result, target)
        if result.extent is not target.extent:
            self._trace.refuse("writes into an array of another shape")
        target.term = result.term
        return target

    def _clip(
        self, min: Any = None, max: Any = None, *, a_min: Any = None, a_max: Any = None
    ) -> Any:
        result = self._copy()
        for ufunc, ends in (np.maximum, (min, a_min)), (np.minimum, (max, a_max)):
            for end in ends:
                if end is not None:
                    result = self.cellwise(ufunc, result, end)
        return result

    def _astype(self, dtype: Any) -> "Symbol":
        return self.cellwise(cast, self, np.dtype(dtype))

    def _copy(self) -> "Symbol":
        return Symbol(self._trace, self.term, self.extent)

    # --- Over the axes ---

    def _reduce(
        self,
        ufunc: np.ufunc,
        axis: Any = None,
        *,
        keepdims: bool = False,
        initial: Any = None,
        where: Any = True,
    ) -> "Symbol":
        self._require(axis, Extent.WHOLE)
        cells = self
        if where is not True:
            # A cell that is left out counts as one that changes nothing.
            neutral = initial if ufunc in (np.maximum, np.minimum) else ufunc.identity
            cells = self.cellwise(np.where, where, self, neutral)
        extent = Extent.KEPT if keepdims else Extent.GONE
        result = Symbol(self._trace, Reduction(ufunc, (cells.term,)), extent)
        return result if initial is None else self.cellwise(ufunc, result, initial)

    def _mean(self, axis: Any = None, *, keepdims: bool = False) -> "Symbol":
        ones = self.cellwise(np.ones_like, self)
        total, count = (cells._reduce(np.add, axis, keepdims=keepdims) for cells in (self, ones))
        return self.cellwise(np.divide, total, count)

    def _squeeze(self, axis: Any = None) -> "Symbol":
        self._require(axis, Extent.KEPT)
        return self._view(Extent.GONE)

    def _expand_dims(self, axis: Any) -> "Symbol":
        self._require(axis, Extent.GONE)
        return self._view(Extent.KEPT)

    def _view(self, extent: Extent) -> "Symbol":
        self.is_shared = True
        return Symbol(self._trace, self.term, extent, is_shared=True)

    def _require(self, axis: Any, extent: Extent) -> None:
        if type(axis) is not SomeAxes or self.extent is not extent:
            self._trace.refuse("works along other axes than those that it is given")


def is_symbol(thing: object) -> bool:
    """Tell a symbol from anything else, without ``isinstance``, which could end a trace."""
    return type(thing) is Symbol
