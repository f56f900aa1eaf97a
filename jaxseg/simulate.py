"""Random panels with known changes, and Monte Carlo studies of estimators on them."""

from jaxseg._simulation.model import Model, draw
from jaxseg._simulation.monte_carlo import monte_carlo

__all__ = ["Model", "draw", "monte_carlo"]
