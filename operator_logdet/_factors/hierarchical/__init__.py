"""A factor from products alone, for a dense operator whose distant interactions have low rank."""
