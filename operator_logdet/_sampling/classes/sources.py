"""The partitions that a run may probe by.

To add one, write a module with an `offers` function, and name it in the list.
"""

from importlib import import_module

from ..schemes import PartitionSource

PARTITIONS: list[PartitionSource] = [
    import_module(f".{module}", __package__).offers for module in ("lattices", "colourings")
]
