"""The default search of a staged input, which IDP leads."""

import pytest
from support import build

import pyomo_bio as pb


def test_stages_that_their_bounds_fix_are_only_checked():
    model = build({"P": (0, "min(F, 0.3 + P)")}, {}, {"F": (0.2, (0.2, 0.2))})
    best = pb.optimize(model, horizon=10, maximize="P", vary={"F": pb.Stages(4)})
    assert best.objective == pytest.approx(2)


def test_a_feed_that_should_begin_and_switch_in_other_stages_is_found():
    study = pb.load_study("lim_penicillin")  # on this seed IDP ends some stages off, 2e-4 short
    assert study.run("optimize", seed=2).objective == pytest.approx(study.section("reference").best, rel=1e-5)
