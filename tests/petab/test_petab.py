"""Small PEtab problems with closed forms. A is made at the rate u, and decays at the rate k."""

import json
import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sbml_files import sbml
from scipy import stats
from support import ONE_START, cli_json
from typer.testing import CliRunner

import pyomo_bio as pb
from pyomo_bio.cli import build_app
from pyomo_bio.petab.formulas import parse

FORMAT_1 = """format_version: 1
parameter_file: parameters.tsv
problems:
- {sbml_files: [model.xml], condition_files: [conditions.tsv], measurement_files: [measurements.tsv],
   observable_files: [observables.tsv]}
"""
FORMAT_2 = """format_version: 2.0.0
model_files: {only: {location: model.xml, language: sbml}}
""" + "".join(
    f"{kind}_files: [{kind}s.tsv]\n"
    for kind in ("parameter", "condition", "experiment", "measurement", "observable", "mapping")
)
TABLES_1 = {
    "parameters": """parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate
        k | log10 | 1e-3 | 1e3 | 0.5 | 1
        high | lin | | | 3 | 0
        gain | log10 | 1e-2 | 1e2 | 2 | 1
        sigma | log10 | 1e-4 | 10 | 0.3 | 1""",
    "conditions": "conditionId | u | A\n low | 1 | \n step | high | NaN\n pulse | 1 | 7",
    "observables": """observableId | observableFormula | noiseFormula | observableTransformation | noiseDistribution
        seen | observableParameter1_seen * A | noiseParameter1_seen
        logged | A | 0.2 | log10 | laplace""",
    "measurements": """observableId | preequilibrationConditionId | simulationConditionId | time | measurement | \
observableParameters | noiseParameters
        seen | low | step | 1 | 7 | gain | sigma
        seen | low | step | 2 | 4 | 1 | 0.7
        seen | low | pulse | 0 | 13 | gain | sigma
        logged | | step | inf | 5""",
}
TABLES_2 = {
    "parameters": "parameterId | lowerBound | upperBound | nominalValue | estimate | priorDistribution | "
    "priorParameters\n decay | 0.001 | 10 | 0.5 | true | gamma | 2;0.4",
    "mappings": "petabEntityId | modelEntityId\n decay | loss.k",
    "conditions": "conditionId | targetId | targetValue\n off | u | 0\n dose | A | A + time\n dose | V | 5",
    "experiments": "experimentId | time | conditionId\n e | 3 | dose\n e | -inf | \n e | -2 | off",
    "observables": "observableId | observableFormula | noiseFormula | noiseDistribution | noisePlaceholders\n"
    "amount | A*V | share*amount | laplace | share",
    "measurements": "observableId | experimentId | time | measurement | noiseParameters\n"
    "amount | e | 0 | 1 | 0.1\n amount | e | 3 | 15 | 0.1\n amount | | 2 | 3 | 0.2",
}


def problem_file(folder, version=1, change=("", ""), **tables):
    local = [{"k": 9.0}] if version == 2 else []
    reactions = {"gain_": (" -> A", "V*u"), "loss": ("A -> ", "V*k*A", *local)}
    sbml(folder, {"A": 0.0}, {"u": 1.0, "k": 9.0}, reactions)
    for name, text in ((TABLES_1 if version == 1 else TABLES_2) | tables).items():
        lines = ["\t".join(cell.strip() for cell in line.split("|")) for line in text.replace(*change).splitlines()]
        (folder / f"{name}.tsv").write_text("\n".join(lines) + "\n")
    (folder / "problem.yaml").write_text((FORMAT_1 if version == 1 else FORMAT_2).replace(*change))
    return folder / "problem.yaml"


@pytest.mark.parametrize("k", [0.5, 0.02])
def test_format_1_against_its_closed_form(tmp_path, k):
    problem = pb.read_petab(problem_file(tmp_path))
    step = 3 / k - 2 / k * np.exp(-k * np.array([1, 2]))
    normal = stats.norm([2 * step[0], step[1], 14], [0.3, 0.7, 0.3])
    scaled = math.log10(5 / (3 / k)) / 0.2
    logged = -abs(scaled) - math.log(2 * 0.2 * 5 * math.log(10))
    assert problem.log_likelihood({"k": k}) == pytest.approx(normal.logpdf([7, 4, 13]).sum() + logged, rel=1e-7)
    assert problem.chi2({"k": k}) == pytest.approx(
        np.sum(((normal.mean() - [7, 4, 13]) / normal.std()) ** 2) + scaled**2
    )
    assert (problem.estimate, problem.log) == (["k", "gain", "sigma"],) * 2


def test_format_2_against_its_closed_form(tmp_path):
    problem = pb.read_petab(problem_file(tmp_path, 2))
    amounts = np.array([2 * 2 * math.exp(-1), 5 * (2 * math.exp(-2.5) + 3), 2 * 2 * (1 - math.exp(-1))])
    assert problem.residuals().sort_values("measured")["predicted"].tolist() == pytest.approx(amounts[[0, 2, 1]])
    wanted = stats.laplace(amounts, amounts * [0.1, 0.1, 0.2]).logpdf([1, 15, 3]).sum()
    assert problem.log_likelihood() == pytest.approx(wanted)
    prior = stats.gamma(2, scale=0.4)
    assert problem.log_prior() == pytest.approx(prior.logpdf(0.5) - math.log(prior.cdf(10) - prior.cdf(0.001)))
    fit = problem.fit(solver=ONE_START)
    best = fit.parameters["loss_k"].value
    heights = [
        problem.log_likelihood({"loss_k": k}) + problem.log_prior({"loss_k": k})
        for k in best * np.array([0.99, 1, 1.01])
    ]
    assert np.argmax(heights) == 1 and heights[1] == pytest.approx(fit.log_likelihood + fit.log_prior)


def test_a_prior_on_the_parameter_scale_peaks_at_its_mean(tmp_path):
    parameters = TABLES_1["parameters"].replace(
        "| estimate", "| estimate | objectivePriorType | objectivePriorParameters"
    )
    parameters += "\n idle | log10 | 1e-3 | 1e3 | 1 | 1 | parameterScaleNormal | -1;0.5"
    problem = pb.read_petab(problem_file(tmp_path, parameters=parameters))
    assert problem.log_prior() == pytest.approx(stats.truncnorm(-4, 8, -1, 0.5).logpdf(0))
    fit = problem.fit(estimate=["idle"], log=["idle"], bounds={}, solver=ONE_START)
    assert fit.parameters["idle"].value == pytest.approx(0.1, rel=1e-3)
    assert fit.to_dict()["log_likelihood"] == pytest.approx(problem.log_likelihood())
    plt.close(fit.plot())


def test_the_command_line_fits_a_problem_from_a_poor_start(tmp_path):
    times = np.arange(1.0, 9)
    readings = 4 * (3 / 0.3 - 2 / 0.3 * np.exp(-0.3 * times)) + 0.01 * (-1) ** times
    lines = [
        f"seen | low | step | {time} | {value} | gain | sigma" for time, value in zip(times, readings, strict=True)
    ]
    measurements = "\n".join([TABLES_1["measurements"].splitlines()[0], *lines])
    path = problem_file(tmp_path, change=("| 0.5 |", "| |"), measurements=measurements)
    found = cli_json("fit", path, "--set", "solver.starts=4")
    values = {name: item["value"] for name, item in found["parameters"].items()}
    assert values == pytest.approx({"k": 0.3, "gain": 4, "sigma": 0.01}, rel=0.05)
    assert found["log_likelihood"] == pytest.approx(-4 * (math.log(2 * math.pi * values["sigma"] ** 2) + 1), rel=1e-4)
    with pytest.raises(pb.InputError, match="k has no nominalValue"):
        pb.read_petab(path).chi2()


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("-2^2 + 2^3^2 + 2**-1", 508.5),
        ("log(8, 2) + ln(exp(1)) + log(1) + log2(4) + pow(2, 3)", 14),
        ("true || false && false", 0),
        ("!0 + 1 + (3 > 2 > 1) + (1 != 2)", 3),
        ("piecewise(1/0, x < 0, sign(-x), x == 2, 5)", -1),
        ("Max(x, 3) * arctan(inf)", 1.5 * math.pi),
    ],
)
def test_the_grammar_of_formulas(text, wanted):
    assert parse(text, {"x": 2.0}.__getitem__) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("version", "change", "words"),
    [
        (1, ("seen * A", "seen * open(A)"), r"observables.tsv: line 2, observableFormula: unknown function 'open'"),
        (1, ("seen * A", "seen * A.real"), "expected an operator"),
        (1, ("seen * A", "seen * B"), "unknown id 'B'"),
        (1, ("logged | A", "logged | logged"), "rests on itself"),
        (1, ("| 4 | 1 |", "| 4,5 | 1 |"), "measurements.tsv: line 3, measurement: .* decimal point"),
        (1, ("| 4 | 1 |", "| 4 | 1;2 |"), "has 1 observable placeholder"),
        (1, ("| 4 | 1 |", '| "4 | 1 |'), "quotation mark"),
        (1, ("| 0.7", "| 0"), "must be above zero"),
        (1, ("inf | 5", "inf | -5"), "log scale"),
        (1, ("low | pulse", "low | pluse"), "did you mean 'pulse'"),
        (1, ("conditionId | u", "conditionId | uu"), "unknown target 'uu'"),
        (1, ("conditionId | u", "conditionId | k"), "in the parameter table too"),
        (1, ("conditionId | u", "conditionId | loss"), "computes 'loss' itself"),
        (1, ("gain | log10", "k | log10"), "listed twice"),
        (1, ("| estimate", "| Estimate"), "no column 'estimate'"),
        (1, ("[model.xml]", "[absent.xml]"), "absent.xml: there is no such file"),
        (1, ("[model.xml]", "['https://example.invalid/model.xml']"), "is an address"),
        (1, ("[model.xml]", "[model.xml, other.xml]"), "several models"),
        (1, ("version: 1", "version: 3"), "format 1 or 2"),
        (1, ("version: 1", "version: !!python/name:math.pi"), "not valid YAML"),
        (1, ("version: 1", "version: " + "[" * 5000), "nested 20 deep"),
        (2, ("language: sbml", "language: pysb"), "language 'pysb'"),
        (2, ("2.0.0", "2.0.0\nextensions: {sciml: {required: true}}"), "extension 'sciml'"),
        (2, ("e | 0 | 1", "e | -3 | 1"), "begins at -2"),
        (2, ("e | -2 | off", "e | 3 | dose"), "at the same time"),
        (2, ("2;0.4", "2"), "takes 2 number"),
    ],
)
def test_mistakes_are_named_with_their_place(tmp_path, version, change, words):
    with pytest.raises(pb.InputError, match=words):
        pb.read_petab(problem_file(tmp_path, version, change))


def test_check_shows_what_was_read(tmp_path):
    done = CliRunner().invoke(build_app(), ["check", str(problem_file(tmp_path)), "--json"])
    found = json.loads(done.stdout)
    assert (found["observations"], found["unknowns"], found["notes"]) == (4, 3, [])
    assert (found["runs"][0]["set"], found["runs"][0]["steady"]) == ({"u": "high"}, {"u": 1})


def test_tables_saved_by_a_spreadsheet_read_alike(tmp_path):
    path = problem_file(tmp_path)
    wanted = pb.read_petab(path).log_likelihood()
    for table, encoding in (("measurements", "utf-16"), ("parameters", "utf-8-sig")):
        text = (tmp_path / f"{table}.tsv").read_text().replace("\n", "\t\t\n").replace("gain", '"gain"') + "\t\t\n"
        (tmp_path / f"{table}.tsv").write_text(text, encoding=encoding, newline="\r\n")
    assert pb.read_petab(path).log_likelihood() == wanted
