"""Each format as one `Table`, or as an array that is read in blocks."""
