"""From the evidence, and the network's judgement of it, to the probability of a change at each row.

The model is an optional Polya tree (Wong and Ma 2010). From the widest cells down, each either
decides, or hands over to the two below it. One that decides has at most one change: its log odds
are the gated sum of the log likelihood ratios plus an offset, and its place follows the costs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxseg._core.eager import Array, shifted, top
from jaxseg._core.forms import namespace
from jaxseg._detect.grid import Grid
from jaxseg._detect.inputs import AGAINST_THE_SIDES, LONGEST, Inputs
from jaxseg._detect.network import PRIOR, Judgement

_LINEAR_COST = 6.0  # a cost counts in full up to about here, and then as its logarithm
_MOST_LOG_ODDS = 10.0  # between a cell and the slots beside it, so that the margins can overrule it
_SURE = 4.0  # log odds
_OVERWHELMING = 12.0  # evidence, of about six standard errors
_NEVER = 1e12  # the cost of a slot outside the data


class Posterior(NamedTuple):
    """Entry i is for a change before row i."""

    probabilities: Float[Array, " n"]
    weighted_odds: Float[Array, " n"]  # the probabilities times the log odds that they came from
    log_odds: Float[Array, " hypotheses"]  # of a change anywhere


def _log_sigmoid(x: Array) -> Array:
    xp = namespace(x)
    return (x - abs(x)) / 2 - xp.log1p(xp.exp(-abs(x)))


def _log_sum_exp(x: Array) -> Array:
    xp = namespace(x)
    most = top(x)
    return most + xp.log(xp.exp(x - most).sum(axis=0))


def _log_decides(stop: Array, is_live: Array, grid: Grid) -> Float[Array, " cells"]:
    """Return the log probability that a cell stops, and none above it has."""
    xp = namespace(stop)
    stops = xp.where(grid.cell_scale == 1, 0, _log_sigmoid(stop))
    passes = xp.where(is_live, _log_sigmoid(-stop), 0)
    reached = [0 * passes[grid.cells[-1]]]
    for above, cells in zip(grid.cells[:0:-1], grid.cells[-2::-1], strict=True):
        reached.append(xp.repeat(reached[-1] + passes[above], 2)[: cells.stop - cells.start])
    return xp.where(is_live, xp.concatenate(reached[::-1]) + stops, -1e4)


def _places(
    costs: Array, sharpness: Array, margins: Array, is_inside: Array
) -> tuple[Float[Array, "slots cells"], Float[Array, " cells"]]:
    """Return where in each cell its change is, and the log probability that it is in the cell."""
    xp = namespace(costs)
    quarter = costs.shape[1] // 4
    cost = xp.where(is_inside, sum(x * w for x, w in zip(costs, sharpness.T, strict=True)), _NEVER)
    before, within, after = xp.split(cost, [quarter, 3 * quarter])
    least = -top(-within)
    weights = (1 + (within - least).clip(-1) / _LINEAR_COST) ** -_LINEAR_COST
    total = weights.sum(axis=0)
    beside = [0 * total]
    for side, margin in zip((before, after), margins.T, strict=True):
        log_odds = _log_sum_exp(least - side) - xp.log(total)
        beside.append(_MOST_LOG_ODDS * xp.tanh(log_odds / _MOST_LOG_ODDS) + margin)
    return weights / total, -_log_sum_exp(xp.stack(beside))


def _at_rows(tiers: list[Float[Array, "2 slots cells"]], grid: Grid) -> Float[Array, "2 n"]:
    """Add up the scales. A slot that stands for several rows is spread over them."""
    xp = namespace(tiers[0])
    slots = xp.hstack([x.swapaxes(1, 2).reshape(2, -1) for x in tiers])
    stop = slots.shape[1]
    total = 0 * slots[:, :1]
    for width, stride, cells in zip(
        grid.widths[:0:-1], grid.strides[:0:-1], grid.cells[::-1], strict=True
    ):
        count = (cells.stop - cells.start) * width // stride
        if grid.step_to_next(width) == 2:
            total = shifted(total, 0, 1, count // 2)
            total = xp.stack([total / 2, (total + shifted(total, 1, 1)) / 4], axis=2).reshape(2, -1)
        total = shifted(total, 0, 1, count) + slots[:, stop - count : stop]
        stop -= count
    return total[:, : grid.n]


def _widest_evidence(inputs: Inputs, grid: Grid) -> Float[Array, " cells"]:
    """Return the most against the sides, which wandering cannot give, in a cell or those above."""
    xp = namespace(inputs.evidence)
    own = top(inputs.evidence[:, np.array(AGAINST_THE_SIDES)], axis=1)
    most = [own[grid.cells[-1]]]
    for cells in grid.cells[-2::-1]:
        most.append(xp.maximum(own[cells], xp.repeat(most[-1], 2)[: cells.stop - cells.start]))
    return xp.concatenate(most[::-1])


def _raised(log_odds: Array, evidence: Array) -> Array:
    """Let evidence count where the odds are past what training can resolve, and would level off."""
    return log_odds + namespace(log_odds).exp(_log_sigmoid(2 * (log_odds - _SURE))) * evidence


def of(inputs: Inputs, judgement: Judgement, grid: Grid, passing: float = 0) -> Posterior:
    """`passing` is the share of overwhelming evidence that counts once a change is sure."""
    xp = namespace(inputs.named)
    dtype = inputs.named.dtype
    is_live = grid.live_cells(inputs.rows)
    prior = xp.log(((1 << grid.cell_scale) / inputs.rows.clip(1, LONGEST)).astype(dtype).clip(0, 1))
    gated = (judgement.gates * inputs.evidence[:, None]).sum(axis=2)
    log_odds = gated + judgement.offsets + prior[:, None]

    places = []
    log_shares = []
    for (cells, slots), costs in zip(grid.tiers, inputs.costs, strict=True):
        size = len(slots)
        offsets = xp.arange(-size // 2, size + size // 2, dtype=np.int32)[:, None]
        rows = grid.cell_row[cells] + offsets * ((1 << grid.cell_scale[cells]) // size)
        is_inside = (rows > 0) & (rows < inputs.rows)
        place, log_share = _places(
            costs, judgement.sharpness[cells], judgement.margins[cells], is_inside
        )
        places.append(place)
        log_shares.append(log_share)

    log_weights = _log_decides(judgement.stop, is_live, grid) + xp.concatenate(log_shares)
    chances = xp.exp(log_weights + _log_sigmoid(log_odds[:, PRIOR]))
    passed = passing * xp.maximum(_widest_evidence(inputs, grid) - _OVERWHELMING, 0)
    both = xp.stack([chances, chances * _raised(log_odds[:, PRIOR], passed)])[:, None]
    tiers = [both[..., cells] * place for (cells, _), place in zip(grid.tiers, places, strict=True)]
    probabilities, weighted_odds = _at_rows(tiers, grid)
    anywhere = _log_sum_exp(log_weights[:, None] + log_odds)
    mean_passed = (chances * passed).sum() / (chances.sum() + 1e-6)
    return Posterior(probabilities, weighted_odds, _raised(anywhere, mean_passed))
