"""The public names are a promise, and imports point one way."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import jaxseg

PUBLIC = {
    jaxseg: """Alarm ChangePosterior CusumTest Detection LarsResult LassoPath LassoResult
        LearnedPenalty
        LeastSquaresResult Monitor Noise Panel PenalizedResult PenaltySearch Segmentation Summary
        change_posterior change_probabilities cusum cusum_test detect gram
        group_fused_lars group_fused_lasso
        lasso_path learn_penalty least_squares least_squares_path locate_change max_penalty online
        partial_sum_variance penalized_least_squares penalty_for_changes posterior_from_scores
        read_panel segment simulate
        soft_change_location theory weights""",
    jaxseg.weights: """banded estimated exact from_differences ma1 select_bandwidth simple smooth
        standard weighted""",
    jaxseg.theory: """Plan boundary change_profile consistency_bound critical_function critical_peak
        gives_perfect_estimation limit_bound limit_bound_quarter ma1_variance noise_to_change_ratio
        plan spurious_locations uncorrelated_variance""",
    jaxseg.online: "Signal State init update",
    jaxseg.simulate: "Model draw monte_carlo",
}
LAYERS = [
    ("_cli",),
    ("simulate", "online"),
    ("_monitor",),
    ("_segment",),
    ("_summary",),
    ("_method", "_output"),
    ("_genomics",),
    ("_fits",),
    ("_input",),
    ("_detect", "_online", "_lasso", "_partitions", "weights", "theory", "_theory", "_simulation"),
    ("_cusum",),
    ("_core",),
    ("_runtime",),
]


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_public_names(module):
    assert sorted(module.__all__) == PUBLIC[module].split()


def test_imports_point_down():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names}
    root, upward = Path(jaxseg.__file__).parent, []
    for path in root.rglob("*.py"):
        own = depth.get(path.relative_to(root).parts[0].removesuffix(".py"), 0)
        for name in re.findall(r"^ *from jaxseg(?:\.| import )(\w+)", path.read_text(), re.M):
            if depth[name] < own:
                upward.append((path.name, name))
    assert upward == []


def test_no_files_import_each_other_in_a_circle():
    root = Path(jaxseg.__file__).parent
    files = {
        ".".join(p.relative_to(root.parent).with_suffix("").parts): p for p in root.rglob("*.py")
    }
    graph = {}
    for name, path in files.items():
        imports = [
            x for x in ast.walk(ast.parse(path.read_text())) if isinstance(x, ast.ImportFrom)
        ]
        targets = {t for x in imports for a in x.names for t in (x.module, f"{x.module}.{a.name}")}
        graph[name] = targets & files.keys()
    assert sum(map(len, graph.values())) > len(files)
    graphlib.TopologicalSorter(graph).prepare()
