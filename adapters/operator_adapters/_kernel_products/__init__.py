"""Products with a kernel matrix, exact and fast, and the search for a point's neighbours."""
