"""How the comparisons time a call."""

import time


def best_time(call, budget=0.6, patience=2):
    """The least seconds of the runs that fit the budget, or of three if there is patience for them; and the result."""
    times = []
    while sum(times) < budget or (len(times) < 3 and sum(times) < patience):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result
