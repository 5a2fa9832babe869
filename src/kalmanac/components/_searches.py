"""Which search serves a sum of components."""

from typing import Any

from .._data.data import read_data
from .._learning.likelihood.search import Search
from ._arima import Arima
from ._assembly import Assembly
from ._auto import AutoArima, AutoSearch
from ._circular import CircularSearch
from ._differenced import DifferencedSearch, suits_differencing
from ._factor_search import FactorSearch
from ._factors import Factors
from ._joint import JointSearch
from ._laplace import LaplaceSearch, density_of
from ._search import ComponentSearch


def search_for(assembly: Assembly, y: Any, each: bool, threads: int | None) -> Search:
    blocks, data = [block for block, _ in assembly.blocks], read_data(y, assembly.p)
    if data.cells.dtype.kind == "c":
        return CircularSearch(assembly, data, each, threads)
    if density_of(assembly) is not None:
        return LaplaceSearch(assembly, data, each, threads)
    if autos := [block for block in blocks if isinstance(block, AutoArima)]:
        return AutoSearch(autos[0], assembly, data, each, threads)
    if any(block.is_joint for block in blocks):
        if (count := sum(isinstance(block, Factors) for block in blocks)) > 1:
            raise ValueError("a sum has one set of factors: give it a larger count")
        return (FactorSearch if count else JointSearch)(assembly, data, each, threads)
    is_alone = each or data.count in (None, 1)
    search = (DifferencedSearch if is_alone and suits_differencing(assembly) else ComponentSearch)(
        assembly, data, each, threads
    )
    if len(arimas := [block for block in blocks if isinstance(block, Arima)]) == 1:
        search.choices = {"orders": arimas[0].all_orders()[None].repeat(search.count, 0)}
    return search
