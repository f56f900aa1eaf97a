"""Compare weightings and an estimator of your own over a grid, then plan a study."""

import jax.numpy as jnp

from jaxseg import simulate, theory

model = simulate.Model(n=50, changes=35, jump=0.7, mixed_signs=True, variance=4.0)


def largest_step(y):
    return jnp.argmax(jnp.sum(jnp.diff(y, axis=0) ** 2, axis=1)) + 1


table = simulate.monte_carlo(
    0,
    model,
    ["standard", "exact", "from_differences", largest_step],
    grid={"phi": [-1.0, 0.0, 1.0], "d": [200, 2000]},
    repetitions=200,
)
print(table.pivot("estimator", index=["phi", "d"], values="accuracy"))

dependent = simulate.Model(n=50, changes=35, jump=0.7, phi=-1.0, variance=4.0)
for weights in ("standard", "exact"):
    plan = theory.plan(dependent, weights, accuracy=0.9, max_panels=5000)
    print(f"{weights} weights tend to {plan.limit}; panels for 90% accuracy: {plan.panels}")
    assert plan.consistent == (weights == "exact")
