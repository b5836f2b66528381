"""Copies of the records that every epoch makes anew."""

import copy
from typing import TypeVar

from ..native import compiled

Record = TypeVar("Record")


@compiled
def duplicate(record: Record, /) -> Record:
    """A shallow copy of an object whose class has slots and no base."""
    return copy.copy(record)
