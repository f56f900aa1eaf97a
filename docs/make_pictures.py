"""Redraw the manual's pictures, by the code that its pages and examples show."""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jaxseg

DOCS = Path(__file__).resolve().parent
EXAMPLES = DOCS.parent / "examples"

with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    jaxseg.segment(EXAMPLES / "orders.csv").plot(path="orders.png")
    subprocess.run([sys.executable, EXAMPLES / "genomic_screen.py", "."], check=True)
    for page in ("simulation.md", "choosing.md"):
        blocks = re.findall(r"^```python\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.M | re.S)
        exec("\n".join(blocks), {})
    for name in ("orders", "heatmap", "study", "gradient"):
        shutil.copy(f"{name}.png", DOCS)
