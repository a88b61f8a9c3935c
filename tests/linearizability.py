"""Checks a recorded history of one key against a register with compare-and-set."""

import math
from dataclasses import dataclass

ANY = object()


@dataclass(frozen=True)
class Call:
    """A read sets nothing. A call whose outcome is unknown never ends, and may have had no effect."""

    start: float
    end: float = math.inf
    holds: object = ANY
    lacks: object = ANY
    sets: object = ANY

    def fits(self, value):
        return self.holds in (ANY, value) and self.lacks != value


def is_linearizable(calls):
    """Searches for an order that respects real time and explains every answer. The key starts as None."""
    calls = sorted(calls, key=lambda call: call.start)
    stack, seen = [(frozenset(range(len(calls))), None)], set()
    while stack:
        waiting, value = state = stack.pop()
        if state in seen:
            continue
        seen.add(state)
        first_end = min((calls[index].end for index in waiting), default=math.inf)
        if first_end == math.inf:
            return True
        for index in waiting:
            call = calls[index]
            if call.start <= first_end and call.fits(value):
                stack.append((waiting - {index}, value if call.sets is ANY else call.sets))
    return False
