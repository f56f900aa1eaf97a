"""The default method, which docs/default-method.md states in full."""
