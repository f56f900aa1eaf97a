"""The network, which judges for each cell how far to believe each test.

All scales share their weights, so n is free. What cells learn passes to their neighbours by
convolutions, and up and down the tree by gated linear recurrences, as in a U-Net (Ronneberger,
Fischer and Brox 2015).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxseg._core.eager import Array, shifted
from jaxseg._core.forms import matmul, namespace
from jaxseg._detect.grid import Grid
from jaxseg._detect.inputs import Inputs

Weights = Mapping[str, Array]
# The odds of a change are given three times: as the simulator has them, and for each of two tests,
# against the noise that is most easily mistaken for one. The second also has faint drifts in that.
HYPOTHESES = ("prior", "no movement", "at most a faint drift")
PRIOR, NO_MOVEMENT, FAINT_DRIFT = range(3)
_WIDTH = 48
_HIDDEN = 96
_BLOCKS = ("first", "second", "third")
_EVIDENCE = 12
_COSTS = 8
_OUTPUTS = (len(HYPOTHESES) * _EVIDENCE, len(HYPOTHESES), _COSTS, 2, 1)


class Judgement(NamedTuple):
    gates: Float[Array, "cells hypotheses evidence"]  # from 0 to 1, for the log likelihood ratios
    offsets: Float[Array, "cells hypotheses"]  # to their gated sum
    sharpness: Float[Array, "cells costs"]  # the weight of each test in placing the change
    margins: Float[Array, "cells 2"]  # the log prior odds that it lies before the cell, or after
    stop: Float[Array, " cells"]  # the log odds that this cell decides, and not the two below it


def shapes(inputs: int) -> dict[str, tuple[int, int]]:
    """Return the shape of each layer. Its last row is the bias."""
    sizes = {"embed": (inputs, _HIDDEN), "embed out": (_HIDDEN, _WIDTH)}
    for block in _BLOCKS:
        sizes[f"{block} in"] = (3 * _WIDTH, _WIDTH)
        sizes[f"{block} context"] = (2 * _WIDTH, _WIDTH)
        sizes[f"{block} out"] = (_WIDTH, _WIDTH)
    sizes |= dict.fromkeys(["up", "down"], (_WIDTH, 2 * _WIDTH))
    sizes["judge"] = (_WIDTH, sum(_OUTPUTS))
    return {name: (rows + 1, columns) for name, (rows, columns) in sizes.items()}


def _sigmoid(x: Array) -> Array:
    return 0.5 + 0.5 * namespace(x).tanh(x / 2)


def _silu(x: Array) -> Array:
    half = x / 2
    return half + half * namespace(x).tanh(half)


def _dense(layer: Array, x: Array) -> Array:
    product = matmul(x, layer[:-1])
    product += layer[-1]
    return product


def _normalized(x: Array) -> Array:
    mean_square = matmul(x * x, namespace(x).full((_WIDTH, 1), 1 / _WIDTH, x.dtype))
    return x * (mean_square + 1e-3) ** -0.5


def _block(weights: Weights, name: str, x: Array, members: Array) -> Array:
    """Apply a residual convolution that also sees the mean and a 4-norm over each cell's scale."""
    xp = namespace(x)
    sizes = xp.maximum(members.sum(axis=1, keepdims=True), 1)
    u = _normalized(x) * members.sum(axis=0)[:, None]
    squares = xp.maximum(u, 0) ** 2
    peaks = (matmul(members, squares * squares) / sizes.clip(1, 1024) ** 0.5 + 1e-2) ** 0.25
    peaks = peaks * (sizes.clip(1, 1024) / sizes) ** 0.25
    context = _dense(weights[f"{name} context"], xp.hstack([matmul(members, u) / sizes, peaks - 1]))
    kernel = weights[f"{name} in"]
    padded = shifted(u, -1, size=len(u) + 2)
    u = matmul(members.T, context + kernel[-1])
    for tap in range(3):
        u += matmul(padded[tap : tap + len(x)], kernel[tap * _WIDTH : (tap + 1) * _WIDTH])
    return x + _dense(weights[f"{name} out"], _silu(u))


def _gated(layer: Array, x: Array, is_live: Array) -> tuple[Array, Array]:
    gate, value = namespace(x).split(_dense(layer, _normalized(x)), 2, axis=1)
    return _sigmoid(gate) * is_live[:, None], value * is_live[:, None]


def _up(gate: Array, value: Array, grid: Grid) -> Array:
    """Half of the state is the mean over a cell's two children, and half the larger."""
    xp = namespace(gate)
    takes_larger = (np.arange(_WIDTH) % 2).astype(gate.dtype)
    states = [value[grid.cells[0]]]
    for cells in grid.cells[1:]:
        below = shifted(states[-1], 0, size=2 * (cells.stop - cells.start))
        left = below[::2]
        right = below[1::2]
        children = (left + right + takes_larger * abs(left - right)) / 2
        states.append(value[cells] + gate[cells] * (children - value[cells]))
    return xp.vstack(states)


def _down(gate: Array, value: Array, grid: Grid) -> Array:
    xp = namespace(gate)
    state = 0 * value[grid.cells[-1]]
    states = []
    for cells in reversed(grid.cells):
        parents = xp.repeat(state, 2, axis=0)[: cells.stop - cells.start]
        state = value[cells] + gate[cells] * (parents - value[cells])
        states.append(state)
    return xp.vstack(states[::-1])


def judged(weights: Weights, inputs: Inputs, grid: Grid) -> Judgement:
    xp = namespace(inputs.named)
    is_live = grid.live_cells(inputs.rows).astype(inputs.named.dtype)
    members = is_live * (grid.cell_scale == xp.arange(1, len(grid.widths))[:, None]).astype(
        is_live.dtype
    )

    x = _dense(weights["embed"], inputs.named)
    x = _dense(weights["embed out"], _silu(x))
    x = _block(weights, _BLOCKS[0], x, members)
    x = x + _up(*_gated(weights["up"], x, is_live), grid)
    x = _block(weights, _BLOCKS[1], x, members)
    x = x + _down(*_gated(weights["down"], x, is_live), grid)
    x = _block(weights, _BLOCKS[2], x, members)
    outputs = 3 * _dense(weights["judge"], _normalized(x))

    gates, offsets, sharpness, margins, stop = xp.split(outputs, np.cumsum(_OUTPUTS[:-1]), axis=1)
    return Judgement(
        gates=_sigmoid(gates - 3).reshape(-1, len(HYPOTHESES), _EVIDENCE),
        offsets=2 * offsets - 3,
        sharpness=xp.exp((sharpness - 1.5).clip(-20, 5)),
        margins=margins,
        stop=stop[:, 0] - 1,
    )
