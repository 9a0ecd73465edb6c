"""The partitions that a run may probe by. A new one is a file, and its name in the list."""

from importlib import import_module

from ..schemes import PartitionSource

PARTITIONS: list[PartitionSource] = [
    import_module(f".{module}", __package__).offers for module in ("lattices", "colourings")
]
