"""Plain fits given the changes: means, trend, season, noise and the panels' tests, in NumPy."""
