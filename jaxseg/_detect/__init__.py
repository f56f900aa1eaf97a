"""The default method: CUSUM statistics at every split and scale, read by a trained network."""
