"""`detect` on the host: known terms, a given count, and data too long for one fit."""
