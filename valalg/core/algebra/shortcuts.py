"""Which of an algebra's fast paths may be taken.

A *shortcut* is a method that does the work of others faster, as ``combine_stacks`` does that of
``combine``. It was written for the methods of its own class. If a subclass overrides one of those
and inherits the shortcut, the shortcut is *stale*, and no solver may use it.
"""

from typing import Any

from valalg.core.algebra.protocols import ApproximateAlgebra, has

# For each shortcut, the methods whose work it does.
_REPLACES = {
    "combine_stacks": ("combine", "marginalize", "combine_cells", "marginalize_cells"),
    "marginalize_stack": ("marginalize", "marginalize_cells"),
    "matrix": ("leq",),
    "join": ("leq",),
    "relax": ("leq_alpha",),
    "grid": ("alpha_class",),
}


def offers(algebra: object, *shortcuts: str) -> bool:
    """Tell whether `algebra` has these shortcuts, and none is stale."""
    return has(algebra, *shortcuts) and not any(is_stale(algebra, name) for name in shortcuts)


def is_stale(algebra: object, shortcut: str) -> bool:
    """Tell whether a shortcut was written for other methods than `algebra` has."""
    method = getattr(algebra, shortcut)
    # A wrapper may hand on the method of the algebra that it wraps.
    holder = getattr(method, "__self__", algebra)
    author = author_of(type(holder), shortcut)
    return bool(overridden(algebra, author, *_REPLACES[shortcut]))


def author_of(cls: type, method: str) -> type:
    """Return the class that first defined what `cls` has as `method`.

    A subclass that only assigns the same function again is not its author.
    """
    holders = [base for base in cls.__mro__ if method in base.__dict__]
    if not holders:
        return object
    function = holders[0].__dict__[method]
    return next(base for base in reversed(holders) if base.__dict__[method] is function)


def overridden(algebra: object, base: type, *methods: str) -> list[str]:
    """Return those of `methods` that `base` implements, and `algebra` has replaced."""
    replaced = []
    for name in methods:
        original = _function(getattr(base, name, None))
        if original is not _function(getattr(algebra, name, None)) and _has_a_body(original, name):
            replaced.append(name)
    return replaced


def is_plain(algebra: object, *classes: type) -> bool:
    """Tell whether `algebra` is of exactly one of these classes, and has no attributes set."""
    return type(algebra) in classes and not vars(algebra)


def _function(method: Any) -> Any:
    """Return the function behind a method, whether that is bound or not."""
    return getattr(method, "__func__", method)


def _has_a_body(function: Any, name: str) -> bool:
    """Tell an implementation from a method that is missing, abstract or a protocol's stub."""
    is_declared_only = function is getattr(ApproximateAlgebra, name, None)
    is_abstract = getattr(function, "__isabstractmethod__", False)
    return function is not None and not is_declared_only and not is_abstract
