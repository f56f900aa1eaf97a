"""The analyst's level: `segment`, its methods, inference and the result."""
