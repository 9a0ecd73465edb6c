"""Keeps the module path under which stored pickles name `Profile` and `TiledKernel`."""

from ._kernel_products.tiles import Profile, TiledKernel

Profile.__module__ = TiledKernel.__module__ = __name__
