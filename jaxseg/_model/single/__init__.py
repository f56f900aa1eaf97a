"""Each panel's own changes: cheap where the cohort has one, and dear elsewhere."""
