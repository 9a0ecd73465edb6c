"""The path under which pickles name two classes of the kernels' exact product."""

from ._kernel_products.tiles import Profile, TiledKernel

Profile.__module__ = TiledKernel.__module__ = __name__
