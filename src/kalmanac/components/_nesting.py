"""The models inside a sum of components: lower orders, and variances of zero."""

import itertools
from collections.abc import Iterator

from ._assembly import Assembly

# Steps times states² of a series: summed over its nested models, and the most at which variances are tried at zero.
BUDGET, SHORT = 8e6, 5e4
FEWEST, MOST = 4, 80


def _choices(assembly: Assembly, work: int) -> tuple[list[list[tuple[int, ...]]], list[str]]:
    """Each block's orders, its own first, and the variances that may be zero."""
    alone = len(assembly.blocks) == 1
    orders = [block.orders_within(alone) for block, _ in assembly.blocks]
    variances = [
        name
        for block, _, names in assembly.members
        for name in names.values()
        if name.endswith("_var") and name in assembly.space.places and not block.needs_climbing
    ]
    return orders, variances if work <= SHORT and assembly.space.size > 2 else []


def has_nested(assembly: Assembly, work: int) -> bool:
    orders, variances = _choices(assembly, work)
    return bool(variances) or any(len(own) > 1 for own in orders)


def nested_assemblies(assembly: Assembly, work: int) -> Iterator[Assembly]:
    """The nearest, as far as the budget goes."""
    orders, variances = _choices(assembly, work)
    every = itertools.islice(itertools.product(*orders, *([(1,), (0,)] for _ in variances)), 1, 10_000)
    nearest = sorted(every, key=lambda choice: -sum(map(sum, choice)))
    for choice in nearest[: min(MOST, max(FEWEST, int(BUDGET // work)))]:
        blocks = tuple(
            (block.of_orders(own), name) for (block, name), own in zip(assembly.blocks, choice, strict=False)
        )
        inner = Assembly(
            blocks, [name for name, kept in zip(variances, choice[len(orders) :], strict=True) if not kept[0]]
        )
        if inner.space.is_variance.any() or inner.has_fixed_noise:
            yield inner
