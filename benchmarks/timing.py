"""How the comparisons time a call."""

import math
import time


def best_time(call, budget=0.6, patience=2):
    """The least seconds of the runs that fit the budget, or of three if there is patience for them; and the result."""
    times, total = [], 0.0
    while total < budget or (len(times) < 3 and total < patience):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
        total += times[-1]
    return min(times), result


def in_turns(*calls, rounds=4, patience=15):
    """`best_time` of each call, taken in turns, so that a slow spell of the machine favours none of them."""
    best, deadline = [(math.inf, None)] * len(calls), time.perf_counter() + patience
    for _ in range(rounds):
        for i, call in enumerate(calls):
            best[i] = min(best[i], best_time(call, 0.15, 0.15), key=lambda timed: timed[0])
        if time.perf_counter() > deadline:
            break
    return best


def figure(number, digits=2):
    """To so many significant digits, with no exponent."""
    rounded = float(f"{number:.{digits}g}")
    return f"{rounded:,.{max(0, digits - 1 - math.floor(math.log10(rounded)))}f}"
