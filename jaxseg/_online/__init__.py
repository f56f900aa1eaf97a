"""Watching rows as they arrive, in pure JAX."""
