"""Dynamic programmes over partitions of the rows, with the sum of squares as their cost."""
