"""Share small objects between the processes of a distributed run."""

from typing import TypeVar

from torch import distributed

Value = TypeVar("Value")


def from_all_processes(own: Value) -> list[Value]:
    """Each process's value, in the order of their ranks."""
    if not (distributed.is_available() and distributed.is_initialized()):
        return [own]
    values = [own] * distributed.get_world_size()
    distributed.all_gather_object(values, own)
    return values
