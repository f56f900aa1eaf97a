"""`segment`, `Summary` and `Segmentation`: input to sums, sums to model, model to output."""
