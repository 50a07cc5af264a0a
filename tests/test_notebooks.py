"""Results and models as tables in a notebook."""

from html.parser import HTMLParser

import numpy as np
import pytest
from support import ONE_START, bolus, build, growth, run_of

import pyomo_bio as pb
from pyomo_bio.engine import shooting
from pyomo_bio.result import MAX_ROWS

PROBLEM = pb.Problem(horizon=2, vary=["u"], maximize="x", terminal=["x <= 3"])


class Shown(HTMLParser):
    """What a browser would make of a result: its tags, and the text of each row's cells."""

    def __init__(self, result):
        super().__init__()
        self.tags, self.rows, self.text = set(), [], ""
        self.feed(result._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_data(self, data):
        self.text += data
        if self.lasttag in ("td", "th"):
            self.rows[-1][-1] += data.strip()


def tank(k=1.0):
    return build({"x": (0, "k*u")}, {"k": (k, (0.1, 5))}, {"u": (1, (0, 4))})


def test_an_optimum_shows_its_status_decisions_and_limits_without_a_solve(monkeypatch):
    best = pb.optimize(tank(), problem=PROBLEM, method="shooting")
    monkeypatch.setattr(shooting.Shooting, "__init__", None)
    rows = Shown(best).rows
    for row in (["status", "optimal, by shooting"], ["objective", "3"], ["u", "0", "1.5", ""]):
        assert row in rows
    assert rows[-1] == ["x <= 3", "terminal", "3", "active"]
    assert "structure" not in vars(best)


def test_a_long_table_keeps_its_ends():
    shown = Shown(pb.simulate(growth(0), times=np.arange(5001.0)))
    assert len(shown.rows) == MAX_ROWS + 2
    assert (shown.rows[1][0], shown.rows[-1][0]) == ("0", "5000")
    assert "Cut from 5,001 rows" in shown.text


def test_text_stays_text():
    attack = "<img src=x onerror=alert(1)>"
    model = pb.Model(attack, time_unit=attack)
    model.state("X", 1, unit=attack)
    for result in (model, run_of([0, 1], name=attack, X=[1, 2])):
        shown = Shown(result)
        assert "img" not in shown.tags
        assert attack in shown.text


def test_a_model_shows_its_equations():
    model = bolus()
    model.define("amount", "S*V", unit="g")
    model.input("F", pb.Profile([0, 1], [0, 2]), bounds=(0, None))
    model.state("unfinished", 0)
    model.event(when="S <= 1", set={"S": 5})
    rows = Shown(model).rows
    assert ["dunfinished/dt = ?", "0", ""] in rows
    assert ["amount = S*V", "g"] in rows
    assert ["shot", "100", "0", "200", ""] in rows
    assert ["F", "2 values from 0 to 2", "0", "-", ""] in rows
    assert ["at t = 36.0, 42.0", "V = V - 0.1"] in rows


def test_other_results_show_what_matters_most():
    model, uncertain = tank(), {"k": pb.Normal(1, 0.05)}
    noise = {"x": pb.Measurement(sd=0.1)}
    fitted = pb.fit(model, run_of([1, 2, 3, 4], x=[1.1, 1.9, 3, 4.1]), ["k"], measurements=noise, method="shooting")
    campaign = pb.Campaign(model, problem=PROBLEM, method="two-step", update=["k"])
    campaign.ask()
    expected = [
        (fitted, "stderr"),
        (fitted.checks(), fitted.checks().verdict),
        (pb.design_experiment(fitted, problem=PROBLEM, solver=ONE_START), "designed"),
        (pb.backoff(model, uncertain, problem=PROBLEM, samples=200, solver=ONE_START), "in 200 fresh batches"),
        (pb.optimize(model, problem=PROBLEM, method="shooting").run_on(tank(2)), "broken"),
        (pb.simulate_control(tank(2), pb.OpenLoop(model, problem=PROBLEM), problem=PROBLEM), "broken"),
        (campaign.status(), "Open"),
    ]
    for result, words in expected:
        assert words in Shown(result).text, type(result)


@pytest.mark.parametrize("module", [pb, pb.types])
def test_every_public_class_with_a_table_shows_it(module):
    classes = [getattr(module, name) for name in module.__all__]
    assert [item for item in classes if hasattr(item, "to_frame") and not hasattr(item, "_repr_html_")] == []
