"""The distribution of a sum of utilities, with no rounding of totals and no underflow."""

import decimal
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real

import attrs
import numpy as np

import valalg
from instances.limid.tables import in_whole_units
from instances.semiring import Semiring
from valalg import Budget, InputError, LimitError, Table

# A distribution may have this many different totals.
_MOST_OUTCOMES = 100_000
# One total takes about this much memory, as Python objects in the several cells of a bucket.
_BYTES_PER_OUTCOME = 2000
# Probabilities whose sum falls short of a level by this share of it have reached it.
_LEVEL_ROUNDING = 1e-12


@attrs.frozen
class _Lottery:
    """Probabilities of totals, which are whole numbers of some unit. They need not sum to 1."""

    outcomes: dict[int, Decimal]


def distribution(
    factors: Iterable[Table], utilities: Sequence[Table], budget: Budget
) -> dict[float, float]:
    """Return the probability of each total, ascending, in the normalised product of `factors`."""
    whole, units = in_whole_units(utilities)
    most = int(min(_MOST_OUTCOMES, budget.memory_limit / _BYTES_PER_OUTCOME))

    def gathered(pairs: Iterable[tuple[int, Decimal]]) -> _Lottery:
        budget.check_time("the distribution of the total")
        outcomes: dict[int, Decimal] = {}
        for total, p in pairs:
            outcomes[total] = outcomes.get(total, 0) + p
            if len(outcomes) > most:
                raise LimitError(f"the total utility has over {most:,} possible values")
        return _Lottery(outcomes)

    def either(a: _Lottery, b: _Lottery) -> _Lottery:
        return gathered((*a.outcomes.items(), *b.outcomes.items()))

    def both(a: _Lottery, b: _Lottery) -> _Lottery:
        return gathered(
            (u + v, p * q) for u, p in a.outcomes.items() for v, q in b.outcomes.items()
        )

    chance = np.frompyfunc(lambda p: _Lottery({0: Decimal(p)} if p else {}), 1, 1)
    payoff = np.frompyfunc(lambda u: _Lottery({u: Decimal(1)}), 1, 1)
    tables = [*((chance, table) for table in factors), *((payoff, table) for table in whole)]
    chances: defaultdict[float, float] = defaultdict(float)
    with decimal.localcontext(decimal.Context(Emin=decimal.MIN_EMIN)):
        sets = [[Table(t.variables, lift(t.values[None])[0, ...])] for lift, t in tables]
        result = valalg.solve(Semiring(either, both), sets, **budget.limits())
        outcomes = result.valuations[0].values.item().outcomes
        mass = sum(outcomes.values())
        for total, p in sorted(outcomes.items()):
            chances[total / units] += float(p / mass)
    return dict(chances)


def check_level(level: float) -> None:
    if not isinstance(level, Real) or not 0 < level <= 1:
        raise InputError(f"level must be above 0 and at most 1, not {level!r}")


def worst_outcomes(chances: Mapping[float, float], level: float) -> list[tuple[float, float]]:
    """Return the lowest totals, with probabilities that add up to `level`."""
    if level == 1:
        return list(chances.items())
    outcomes, left = [], float(level)
    for total, p in chances.items():
        outcomes.append((total, min(p, left)))
        if (left := left - p) <= _LEVEL_ROUNDING * level:
            break
    return outcomes


def mean_of(outcomes: Sequence[tuple[float, float]]) -> float:
    return math.fsum(total * p for total, p in outcomes) / math.fsum(p for _, p in outcomes)
