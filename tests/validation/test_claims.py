"""The short form of benchmarks/claims."""

import pytest

from benchmarks.claims.__main__ import CLAIMS
from benchmarks.claims.harness import Claim, measure


@pytest.mark.parametrize("claim", CLAIMS, ids=lambda claim: claim.name)
def test_a_claim_meets_its_targets(claim):
    assert measure(claim, short=True, first_seed=0).faults() == []


def every(n):
    return lambda seed: "found" if seed % n == 0 else "cannot tell"


def test_the_harness_sees_each_missed_target():
    def faults(nulls, planted, short=False):
        claim = Claim("", dict(enumerate(map(every, nulls))), {"effect": every(planted)})
        return measure(claim, short, first_seed=1).faults()

    assert faults([20, 20], 1) == []
    assert faults([8], 1) == ["false in 12 of 100", "0 stands out"]
    assert faults([4, 99, 99, 99], 1) == ["0 stands out"]
    assert faults([20], 2) == ["found in only 20 of 40"]
    assert faults([1], 2, short=True) == ["false in 1 of 1", "found in only 0 of 1"]
