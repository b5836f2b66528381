"""Quick ways to the records that every epoch makes anew."""

import copy
from typing import TypeVar

from ..native import compiled

Record = TypeVar("Record")

# `new_tuple(Class, fields)` makes a named tuple from all of its fields, in a third of the time that its class takes.
new_tuple = tuple.__new__


@compiled
def duplicate(record: Record, /) -> Record:
    """A shallow copy of an object whose class has slots and no base."""
    return copy.copy(record)
