"""`segment`, its arguments, each panel's own results, and `Segmentation`."""
