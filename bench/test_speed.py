"""The headline workloads under pytest-benchmark, to compare one commit with another.

pytest bench --benchmark-autosave
pytest bench --benchmark-compare
"""

import pytest

from bench.libraries import prepare
from bench.timing import agree, digest
from bench.workloads import HEADLINE

# The NumPy check of sampled rollouts is slow, and fits may reach different optima.
CASES = [case for case in HEADLINE if case.work not in {"tune", "sampled_rollouts"}]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_timed_call_gives_the_outputs_of_numpy(benchmark, case):
    ours, peer = prepare("fastgp", case)[0], prepare("numpy", case)[0]
    result = benchmark(ours.run)
    assert agree(case, digest(case, ours.read(result)), digest(case, peer.read(peer.run())))
