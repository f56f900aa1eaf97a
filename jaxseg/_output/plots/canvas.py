"""What all pictures share: figures, colours, text and saving."""

import io
import itertools
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxseg._runtime import files

FORMATS = (".png", ".svg", ".pdf")
INK, GAIN, LOSS, SET = "#222222", "#c0392b", "#2166ac", "#f2b01e"


def figure(width: float, height: float) -> Figure:
    """Make a figure for `plt.show()` if the user has pyplot, and for no screen if not."""
    make = sys.modules["matplotlib.pyplot"].figure if "matplotlib.pyplot" in sys.modules else Figure
    return make(figsize=(width, height), layout="constrained", dpi=110)


def literal(text: Any) -> str:
    """Keep a user's text from being typeset as mathematics."""
    text = re.sub(r"[\x00-\x1f]", " ", str(text))
    return (text if len(text) <= 30 else text[:29] + "…").replace("$", r"\$")


def axes(given: Axes | None, width: float, height: float) -> Axes:
    return given or figure(width, height).subplots()


def legend(drawn: Sequence[Axes], given: Axes | None = None) -> None:
    """Name each kind of mark once: below all the axes, or in those that the user gave."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in drawn)
    marks = {label: handle for handle, label in itertools.chain(*pairs)}
    if not marks:
        return
    if given:
        given.legend(marks.values(), marks, fontsize=8)
        return
    style: Any = {"loc": "outside lower right", "ncols": 6, "frameon": False, "fontsize": 9}
    drawn[0].figure.legend(marks.values(), marks, **style)


def save(picture: Figure, path: files.PathArg, inputs: Sequence[Path] = ()) -> None:
    target = files.check_output(path, FORMATS, inputs)
    drawn = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        picture.savefig(drawn, format=target.suffix[1:].lower())
    # Python does the writing, since Matplotlib's writers report a failure in ways of their own.
    with files.atomic(target) as temporary:
        temporary.write_bytes(drawn.getvalue())
