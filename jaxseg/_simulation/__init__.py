"""The models and the Monte Carlo driver behind `jaxseg.simulate`."""
