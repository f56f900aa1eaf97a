"""The formulas and the planning aid behind `jaxseg.theory`."""
