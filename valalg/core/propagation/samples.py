"""Drawing configurations in proportion to their weight, where marginalizing adds.

Each decision draws given the states above it, for all the samples at once. Those that agree on
what it is given share one row of weights. Weights are turned into logarithms, so that no product
of them leaves the range of floats.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from valalg import tolerances
from valalg.core.algebra.contents import numbers
from valalg.core.algebra.logarithms import logarithm
from valalg.core.algebra.table_algebra import full_parts
from valalg.core.coverings.members import row_labels
from valalg.core.propagation.decisions import (
    Decision,
    Reader,
    RestrictingReader,
    TableReader,
    assign,
    decisions_of,
)
from valalg.core.propagation.nodes import Nodes
from valalg.errors import CapabilityError, InputError
from valalg.tables import Array, Indices, Stack, Table, Variable, cells, shape
from valalg.tables.wide_floats import WideFloat
from valalg.tables.widened import as_floats

# From the positions of some samples' states, a row of log-weights for each of them. With those
# come the configurations that the columns stand for, unless there is a column for each.
Weigher = Callable[[Decision, dict[Variable, Indices], int], tuple[Array, Indices | None]]

_CELLS_PER_BATCH = 2**18


def sampled(
    reader: Reader,
    nodes: Nodes,
    inward: list[Stack],
    count: int,
    noise: np.random.Generator,
    tick: Callable[[], None],
) -> dict[Variable, Indices]:
    """Return, for each variable, the position of its state in each sample."""
    weigh = _weigher(reader, nodes, inward)
    states: dict[Variable, Indices] = {}
    for decision in decisions_of(nodes, inward, jointly=reader.jointly):
        if not decision.variables:
            continue
        given = decision.given
        columns = np.array([states[v] for v in given], np.intp).reshape(len(given), count)
        _, firsts, row_of = np.unique(row_labels(columns.T), return_index=True, return_inverse=True)
        uniform, drawn = noise.random(count), np.empty(count, np.intp)
        batch = max(1, _CELLS_PER_BATCH // cells(decision.variables))
        for start in range(0, len(firsts), batch):
            tick()
            examples = firsts[start : start + batch]
            logs, positions = weigh(
                decision, {v: states[v][examples] for v in given}, len(examples)
            )
            within = (start <= row_of) & (row_of < start + batch)
            picks = _draw(logs, row_of[within] - start, uniform[within])
            drawn[within] = picks if positions is None else positions[picks]
        assign(states, decision.variables, drawn)
    return states


def _draw(logs: Array, rows: Indices, uniform: Array) -> Indices:
    """Draw a column from each of some rows of log-weights, which it overwrites."""
    top = logs.max(axis=1, keepdims=True)
    if not np.isfinite(top).all():
        raise _bad_weights()
    shares = np.subtract(logs, top, out=logs)
    with np.errstate(under="ignore"):  # such a weight is far below the greatest
        np.cumsum(np.exp(shares, out=shares), axis=1, out=shares)
        shares /= shares[:, -1:].copy()
    if len(shares) == 1:  # it may be a long row, which is better not copied
        return np.asarray(shares[0].searchsorted(uniform, "right"))
    # numpy orders complex numbers by their real parts first, so one search serves all the rows.
    edges = np.arange(len(logs))[:, None] + 1j * shares
    return np.asarray(edges.ravel().searchsorted(rows + 1j * uniform, "right") % logs.shape[1])


def _weigher(reader: Reader, nodes: Nodes, inward: list[Stack]) -> Weigher:
    """Check what can be checked of the weights before drawing, and return a way to read them."""
    if isinstance(reader, RestrictingReader):
        return functools.partial(_restricted_weights, reader)
    to_logs = _scale_of_tables(reader, len(inward[0].parts))
    if to_logs is _logarithms and any(s.parts[0].min() < 0 for s in inward[: nodes.leaves]):
        raise _bad_weights()
    return functools.partial(_table_weights, to_logs)


def _scale_of_tables(reader: TableReader, parts: int) -> Callable[[Array], Array]:
    """Find out whether cells are weights or their logarithms, and return what gives the latter."""
    a, b = np.array([[3, 1, 0, 7]]), np.array([[5, 4, 2, 7]])
    pairs = np.concatenate([a, b]).T
    if parts == 1:
        with contextlib.suppress(Exception):  # the algebra may take no floats
            (products,) = reader.algebra.combine_cells((a * 1.0,), (b * 1.0,))
            (sums,) = reader.algebra.marginalize_cells((pairs * 1.0,), (1,))
            if _agree(products, a * b) and _agree(sums, a + b):
                return _logarithms
            if _agree(products, a + b) and _agree(sums, np.logaddexp(a, b)):
                return as_floats
    raise _does_not_add(reader.algebra)


def _table_weights(
    to_logs: Callable[[Array], Array],
    decision: Decision,
    given: dict[Variable, Indices],
    count: int,
) -> tuple[Array, None]:
    free = decision.variables
    logs = np.zeros((count, *shape(free)))
    for stack in decision.operands:
        fixed = tuple([v for v in stack.axes if v not in free])
        (table,) = stack._replace(parts=full_parts(stack)).aligned(fixed + free)
        logs += to_logs(table[(np.zeros(1, np.intp), *[given[v] for v in fixed])])
    return logs.reshape(count, -1), None


def _restricted_weights(
    reader: RestrictingReader, decision: Decision, given: dict[Variable, Indices], count: int
) -> tuple[Array, Indices]:
    rows = []
    for row in range(count):
        states = {variable: int(positions[row]) for variable, positions in given.items()}
        options = reader.options(decision, states)
        (scalars,), ((marginal,),) = options.cells, options.marginal
        positions = options.among_all(np.arange(len(scalars)))
        rows.append((positions, log_weights(reader.algebra, scalars, marginal)))
    columns = np.unique(np.concatenate([positions for positions, _ in rows]))
    logs = np.full((count, len(columns)), -math.inf)
    for row, (positions, weights) in enumerate(rows):
        logs[row, columns.searchsorted(positions)] = weights
    return logs, columns


def log_weights(algebra: Any, scalars: Iterable[Any], marginal: Any) -> Array:
    """Return the logarithms of the weights of some valuations on no variables.

    Their `marginal`, and its square, show whether they hold weights or logarithms.
    """
    squared = algebra.combine(marginal, marginal)
    found = np.array([_number(algebra, a) for a in (marginal, squared, *scalars)], object)
    for to_logs in _logarithms, as_floats:
        with np.errstate(all="ignore"):
            total, square, *terms = to_logs(found)
            # The square of a plain weight may have left the range of floats.
            is_beyond = to_logs is _logarithms and abs(2 * total) > -math.log(np.finfo(float).tiny)
            multiplies = is_beyond or _agree(square, 2 * total)
            if total > -math.inf and multiplies and _agree(total, np.logaddexp.reduce(terms)):
                return np.array(terms)
    if found[0] == found[2:].sum() and (found[2:] < 0).any():
        raise _bad_weights()
    raise _does_not_add(algebra)


def _number(algebra: Any, scalar: Any) -> Any:
    """Return the number that a valuation on no variables stands for."""
    if hasattr(scalar, "__float__") and not isinstance(scalar, Table):
        return float(scalar)
    # A wrong guess is caught, since the numbers must add and multiply as the valuations do.
    if len(found := set(numbers(scalar))) <= 1:
        return found.pop() if found else 0
    raise CapabilityError(
        f"samples need the weight of a valuation on no variables, and in {type(algebra).__name__} "
        "one holds several numbers; give its class a __float__"
    )


def _logarithms(weights: Array) -> Array:
    """Return the logarithms of numbers of any size, as floats. That of a negative one is NaN."""
    if weights.dtype != object:
        return as_floats(logarithm(weights if weights.dtype.kind == "f" else as_floats(weights)))
    return np.fromiter(map(_log, weights.flat), float, weights.size).reshape(weights.shape)


def _log(weight: Any) -> float:
    if not weight > 0:
        return -math.inf if weight == 0 else math.nan
    if isinstance(weight, int | float):
        return math.log(weight)
    return float(WideFloat.of(weight).log())


def _agree(a: Any, b: Any) -> bool:
    relative, absolute = tolerances.LOG_SUM_ROUNDING, tolerances.SUMS_OF_WEIGHTS
    return bool(np.allclose(np.asarray(a, float), b, relative, absolute))


def _bad_weights() -> InputError:
    return InputError("samples need weights that are finite and at least 0")


def _does_not_add(algebra: Any) -> CapabilityError:
    return CapabilityError(
        "samples need an algebra that multiplies and adds weights, or does so in natural "
        f"logarithms, as SumProduct and LogSumProduct do; {type(algebra).__name__} does neither"
    )
