"""The network that turns statistics at every scale into each split's log odds of a change.

All coarse scales share their weights, so n is free. Evidence passes from fine scales to coarse ones
and back by gated linear recurrences, as in a U-Net (Ronneberger, Fischer and Brox 2015).
"""

import itertools
from collections.abc import Mapping
from typing import Literal, get_args

import numpy as np
from jaxtyping import Float

from jaxseg._core.eager import Array, shifted
from jaxseg._core.forms import matmul, namespace
from jaxseg._detect import windows
from jaxseg._detect.statistics import Features
from jaxseg._detect.windows import FINE

Weights = Mapping[str, Array]
Kind = Literal["mean", "slope", "variance"]
KINDS = get_args(Kind)
_WIDTH = 48
_REACHES = {"rows": (1,), "scales": (2, 4, 1), "splits": (4, 2, 1)}  # of each stage's convolutions


def shapes(node_features: int, row_features: int) -> dict[str, tuple[int, ...]]:
    """Return the shape of each layer. Its last row is the bias."""
    found: dict[str, tuple[int, ...]] = {"out": (_WIDTH + 1, 2 * len(KINDS))}
    for name, inputs in (("rows", row_features), ("scales", node_features)):
        found |= {f"embed {name}": (inputs + 1, 64), f"embed {name} 2": (65, _WIDTH)}
    for stage, reaches in _REACHES.items():
        for part, inputs in (("in", 3), ("context", 2), ("out", 1)):
            found[f"{stage} {part}"] = (len(reaches), inputs * _WIDTH + 1, _WIDTH)
    return found | dict.fromkeys(["up", "down"], (_WIDTH + 1, 2 * _WIDTH))


def _sigmoid(x: Array) -> Array:
    return 0.5 + 0.5 * namespace(x).tanh(x / 2)


def _dense(layer: Array, *inputs: Array) -> Array:
    edges = itertools.pairwise(np.cumsum([0, *(x.shape[1] for x in inputs)]))
    return sum((matmul(x, layer[a:b]) for x, (a, b) in zip(inputs, edges, strict=True)), layer[-1])


def _normalized(x: Array) -> Array:
    return x / (matmul(x * x, namespace(x).full((_WIDTH, 1), 1 / _WIDTH, x.dtype)) + 1e-3) ** 0.5


def _embedded(weights: Weights, stage: str, x: Array) -> Array:
    x = _dense(weights[f"embed {stage}"], x)
    return _dense(weights[f"embed {stage} 2"], x * _sigmoid(x))


def _blocks(weights: Weights, stage: str, x: Array, members: Array) -> Array:
    """Apply residual convolutions that also see the mean and a 4-norm over each node's scale."""
    xp, live = namespace(x), members.sum(axis=0)[:, None]
    sizes = xp.maximum(members.sum(axis=1, keepdims=True), 1)
    for i, reach in enumerate(_REACHES[stage]):
        inner, context, outer = (weights[f"{stage} {part}"][i] for part in ("in", "context", "out"))
        u = _normalized(x) * live
        peaks = (matmul(members, (xp.maximum(u, 0) ** 2) ** 2) / sizes**0.5 + 1e-2) ** 0.25
        pooled = matmul(members.T, _dense(context, matmul(members, u) / sizes, peaks - 1))
        u = _dense(inner, u, shifted(u, -reach), shifted(u, reach)) + pooled
        x += _dense(outer, u * _sigmoid(u))
    return x


def _halved(x: Array, size: int) -> Array:
    x = namespace(x).pad(x, ((1, 2 * size - len(x)), (0, 0)))
    return (x[:-1:2] + x[2::2]) / 4 + x[1::2] / 2


def _doubled(x: Array, size: int) -> Array:
    return namespace(x).stack([x, (x + shifted(x, 1)) / 2], axis=1).reshape(-1, _WIDTH)[:size]


def logits(weights: Weights, features: Features) -> Float[Array, "n 2 kinds"]:
    """Return two log odds for each kind of change before each row.

    The first is of a change at that very split. The second adds up, by `logsumexp` over a stretch
    of splits, to that of a change somewhere in the stretch.
    """
    xp, n, count = namespace(features.nodes), len(features.live), features.live.sum()
    sizes, dtype = windows.sizes(n), features.nodes.dtype
    scale, split = map(xp.asarray, windows.layout(n))
    live = (split > 0) & (split < count) & (1 << scale < count.clip(9))
    scales = (live & (scale == xp.arange(FINE, FINE + len(sizes))[:, None])).astype(dtype)
    rows = (features.live & (xp.arange(n) > 0)).astype(dtype)[None]
    parts = [slice(*edges) for edges in itertools.pairwise(np.cumsum([0, *sizes]))]

    def gated(name: str, x: Array) -> tuple[Array, Array]:
        gate, value = xp.split(_dense(weights[name], _normalized(x)), 2, axis=1)
        return _sigmoid(gate) * live[:, None], value * live[:, None]

    fine = _blocks(weights, "rows", _embedded(weights, "rows", features.rows), rows)
    x = _embedded(weights, "scales", features.nodes)
    (gate, value), states = gated("up", x), [_normalized(fine) * rows.T]
    for part, size in zip(parts, sizes, strict=True):
        states.append(value[part] + gate[part] * _halved(states[-1], size))
    x = _blocks(weights, "scales", x + xp.vstack(states[1:]), scales)
    (gate, value), state = gated("down", x), 0 * x[parts[-1]]
    for part, size in zip(parts[::-1], sizes[::-1], strict=True):
        state = value[part] + gate[part] * _doubled(state, size)
    fine = _blocks(weights, "splits", fine + _doubled(state, n), rows)
    return 4 * _dense(weights["out"], _normalized(fine)).reshape(n, 2, len(KINDS)) - 5
