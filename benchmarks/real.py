"""The default method beside its peers on real series, which they get as z-scores."""

import sys
import warnings

import jaxseg
from benchmarks import labelled, peers
from benchmarks.common import DATA, row, table

warnings.simplefilter("ignore")
if not (every := list(labelled.load())):
    print(f"There are no labelled series in {DATA}; set JAXSEG_DATA.")
    sys.exit()

tools = {
    "jaxseg": lambda s: jaxseg.segment(s.y).change_points,
    "skchange, ESAC": lambda s: peers.skchange(peers.z_scores(s.y)),
    "skchange, PELT": lambda s: peers.pelt(peers.z_scores(s.y)),
    "jaxseg, told the count": lambda s: jaxseg.segment(s.y, s.count).change_points,
    "ruptures, told the count": lambda s: (
        peers.ruptures(peers.z_scores(s.y), s.count) if s.count else []
    ),
}
changing = [series for series in every if series.group != "none"]  # a count of 0 tells all
scores = [labelled.by_group(changing if "told" in x else every, find) for x, find in tools.items()]
table(f"F1 on {len(every)} real series", "group", *tools)
for group in scores[0]:
    row(group, *(f"{each[group]:.2f}" if group in each else "" for each in scores))

table("Real rows in random order, 20 runs of each", "tool", "false alarms", "power")
for name, find in {
    "jaxseg": lambda y: jaxseg.segment(y).change_points,
    "skchange, ESAC": lambda y: peers.skchange(peers.z_scores(y)),
}.items():
    row(name, *(f"{share:.0%}" for share in labelled.shuffled(every, find, 20)))
