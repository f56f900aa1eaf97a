"""`Summary`: the sums over panels that sites can share, and their files."""
