"""Work past a limit is refused at once, with an estimate and an alternative."""

import subprocess
import sys

import numpy as np
import pytest

import jaxseg


def unreal(*shape):
    return np.broadcast_to(np.float32(0), shape)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxseg.gram(unreal(10**5, 2)), "limit of 8192.*GB.*cusum"),
        (lambda: jaxseg.Summary(unreal(10**4, 10**6)), "limit of 8192.*GB"),
        (lambda: jaxseg.least_squares(unreal(10**6, 1), 9), "steps.*candidates"),
        (lambda: jaxseg.group_fused_lars(unreal(10**6, 1), 10**6 - 1), "steps.*LASSO"),
    ],
)
def test_stated_limits(call, message):
    with pytest.raises(ValueError, match=message):
        call()


CAPPED = """
import resource, numpy as np, psutil, jaxseg
jaxseg.segment(np.eye(9))
cap = psutil.Process().memory_info().data + 2**30
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
for call, shape in (
    (jaxseg.Summary, (8000, 9000)),
    (lambda y: jaxseg.segment(y, 2, method="lars"), (10**7, 20)),
    (lambda y: jaxseg.group_fused_lasso(y, 1.0), (10**7, 20)),
    (lambda y: jaxseg.simulate.draw(0, jaxseg.simulate.Model(*y.shape)), (1000, 10**6)),
):
    try:
        call(np.broadcast_to(np.float32(0), shape))
    except MemoryError as error:
        print(error)
print(jaxseg.segment(np.repeat(np.eye(2, 9), [4, 5], axis=0)).change_points)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this cap")
def test_under_a_memory_cap():
    *refusals, small = subprocess.check_output(
        [sys.executable, "-c", CAPPED], text=True
    ).splitlines()
    assert len(refusals) == 4
    assert all("GB is available; " in line for line in refusals)
    assert small == "[4]"
