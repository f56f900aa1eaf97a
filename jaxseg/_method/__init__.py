"""From a source of panels to an estimate of its common changes, by each method."""
