"""Each sample's own segments, and what a cohort of them shows: regions, genes and clones."""
