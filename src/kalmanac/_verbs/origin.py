"""What an estimate is of: enough to label it, and to draw the data beside it."""

from dataclasses import dataclass
from typing import Any

from .._data.data import Data
from .._model.model import Model
from .._stored import stored


@stored("origin")
@dataclass(slots=True)
class Origin:
    model: Model
    data: Data
    target: str
    first: int  # the step of its first row
    labels: Any = None  # of its rows, where they are not the data's
