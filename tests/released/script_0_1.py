"""A program as users wrote them for release 0.1.0. Its outputs then are stored beside it."""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxseg

folder = Path(sys.argv[1])
y = np.random.default_rng(0).normal(size=(24, 60))
y[15:] += 2

result = jaxseg.segment(y, None, alpha=0.05, min_size=2, confidence=0.9, fdr=0.1, progress=False)
assert result.change_points.tolist() == result.labels == [15]
assert result.p_value < 0.05
assert 15 in result.confidence_sets[0]
assert result.changed.mean() > 0.8
assert np.allclose(result.means[1], y[15:].mean(axis=0))
assert result.fitted.shape == y.shape
assert result.noise.serial
assert result.noise.effective_panels > 20
assert result.set_aside == []
assert result.to_frame("panels").height == result.jumps.size == result.panel_p_values.size
result.save(folder / "result.json")

for method in ("cusum", "lasso", "lars", "least_squares"):
    assert jaxseg.segment(y, 1, method=method).change_points.tolist() == [15]
weights = jaxseg.weights.ma1(24, 0.2)
assert jax.vmap(lambda x: jaxseg.locate_change(x, weights))(np.stack([y, y])).tolist() == [15, 15]
assert jaxseg.group_fused_lasso(y, 0.9 * jaxseg.max_penalty(y)).is_change[14]
assert jaxseg.least_squares(y, 1).change_points.tolist() == [15]

y[:6, :20] = y[20, ::2] = np.nan
jaxseg.Summary(y[:, :30]).update(y[:, 30:]).save(folder / "gaps.npz")
assert jaxseg.segment(jaxseg.Summary.load(folder / "gaps.npz")).change_points.tolist() == [15]
