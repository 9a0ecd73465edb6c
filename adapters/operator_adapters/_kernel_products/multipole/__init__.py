"""A product with a kernel matrix whose cost is nearly linear, in up to three dimensions."""

from .passes import WIDTH, rectangular_product
from .product import Multipole, fast_product

__all__ = ["WIDTH", "Multipole", "fast_product", "rectangular_product"]
