"""A table of size and power for a methods paper: the CUSUM test beside a competitor."""

import jax.numpy as jnp
import polars as pl
from jax.scipy.stats import norm

import jaxseg
from jaxseg import simulate


def dense(key, y):
    return jaxseg.cusum_test(key, y, repetitions=99)


def sparse(key, y):
    return jaxseg.cusum_test(key, y, repetitions=99, sparse=True)


def bonferroni(y):
    """The competitor: a z-test of each panel at each split, with Bonferroni's correction."""
    n = len(y)
    rows = jnp.arange(1, n)[:, None]
    sums = jnp.cumsum((y - y.mean(axis=0)) / y.std(axis=0), axis=0)[:-1]
    z = jnp.abs(sums) / jnp.sqrt(rows * (n - rows) / n)
    p_value = jnp.minimum(2 * z.size * norm.sf(z.max()), 1)
    return {"p_value": p_value, "change_points": z.max(axis=1).argmax() + 1}


# A faint change in all 50 panels, and a larger one in two of them. The noise has heavy tails.
designs = {
    "all panels": simulate.Model(n=40, d=50, changes=25, jump=0.3, tails=5),
    "two panels": simulate.Model(n=40, d=50, changes=25, jump=1.2, tails=5, share=0.04),
}
tables = [
    simulate.monte_carlo(
        0, model, [dense, sparse, bonferroni], repetitions=400, null={"jump": 0.0}, margin=2
    ).with_columns(design=pl.lit(name))
    for name, model in designs.items()
]
table = pl.concat(tables, how="diagonal")
print(table.select("design", "estimator", "size", "rejection_rate", "size_adjusted_power", "f1"))

# The competitor rejects too often under heavy tails, so only its adjusted power is comparable.
rows = table["design", "estimator", "size_adjusted_power"].rows()
power = {(design, name): x for design, name, x in rows}
assert power["all panels", "dense"] > power["all panels", "bonferroni"]
assert power["two panels", "sparse"] > power["two panels", "bonferroni"]
permuted = table.filter(pl.col("estimator") != "bonferroni")
assert permuted["size"].max() < 0.085  # three standard errors above 0.05
