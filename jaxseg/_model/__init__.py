"""The default method: noise, mean shapes, search, inference and single panels, in NumPy."""
