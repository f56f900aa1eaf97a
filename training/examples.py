"""From draws to batches of features, by the code that the package runs."""

import pickle
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from jaxseg._detect import inference, sketch, statistics, views
from jaxseg._detect.statistics import Features
from jaxseg._runtime import files
from training import simulator
from training.noise import chance, one_of

# Padded lengths, and how often each is drawn.
LENGTHS = {32: 6, 64: 9, 128: 18, 256: 14, 512: 17, 1024: 20, 2048: 13, 8192: 8, 32768: 4}
_ROWS_IN_BATCH = 3072


class Batch(NamedTuple):
    features: Features
    labels: np.ndarray  # (series, n, kinds)
    allowed: np.ndarray  # (series, n): the splits that may be reported
    known: np.ndarray  # (series, kinds)
    noise: np.ndarray  # (series,): its kind
    panels: np.ndarray  # (series,)


def _sketch(rng: Generator, y: np.ndarray) -> sketch.Sketch:
    """Pool many panels; sometimes a few too, or without leaders, as a summary does."""
    n, d = y.shape
    if (n > 256 and d < n) or (d <= sketch.WHOLE and not (d > 4 and chance(rng, 0.05))):
        return sketch.of_values(y)
    sums = sketch.step_sums(sketch.step_terms(y, bool(np.isnan(y).any())))
    sums["leaders"] *= chance(rng, 0.96)
    found = sketch.of_sums({name: x.astype(np.float32) for name, x in sums.items()})
    return found._replace(pool=found.pool[:, -d:])  # the rest are zero


def _example(rng: Generator, n: int, null: bool) -> tuple:
    rows = int(rng.integers(max((m for m in LENGTHS if m < n), default=3), n)) + 1
    drawn = simulator.draw(rng, rows, simulator.panel_count(rng, rows), null)
    if np.sum((found := _sketch(rng, drawn.y)).observed > 0) < 4:
        return _example(rng, n, null)
    times = None if drawn.times is None else drawn.times / views.time_unit(drawn.times)
    found, breaks, times = inference.padded((found, drawn.breaks[1:], times), n - rows)
    features, frame, _ = statistics.features(found, breaks, True, times)
    if not (np.isfinite(features.nodes).all() and np.isfinite(features.rows).all()):
        raise FloatingPointError(f"a feature is not finite, for data of shape {drawn.y.shape}")
    allowed = frame.inner > 0
    labels = simulator.thinned(drawn.labels, frame.source) & allowed[:, None]
    small = Features(*(x.astype(np.float16, order="C") for x in features[:2]), features.live)
    return small, labels, allowed, drawn.known, drawn.kind, found.usable


@np.errstate(all="ignore")
def batch(seed: tuple[int, ...], n: int | None = None, null: bool = False) -> Batch:
    """Return series of one padded length, which depend on the seed alone."""
    rng = np.random.default_rng(seed)
    n = n or one_of(rng, LENGTHS)
    examples = [_example(rng, n, null) for _ in range(min(-(-_ROWS_IN_BATCH // n), 32))]
    return Batch(*jax.tree.map(lambda *x: np.stack(x), *examples))


def stored(folder: Path, number: int) -> Path:
    """Return the file of a training batch, which is simulated unless it is there."""
    if not (path := folder / f"batch{number}.pickle").exists():
        with files.atomic(path) as temporary:
            temporary.write_bytes(pickle.dumps(batch((0, number))))
    return path
