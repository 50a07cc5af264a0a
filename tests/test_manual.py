"""The manual's examples and lessons run, say what is true, and name only what exists."""

import importlib
import re
import tomllib
import typing

import nbformat
import pytest
import typer
from lessons_hook import LESSONS, lesson_notebook
from pydantic import BaseModel
from run_examples import DOCS, PageRun, commands_in, pages, runnable_pages, says_the_same, tokens_of
from support import ROOT

import pyomo_bio as pb
from pyomo_bio.cli import build_app
from pyomo_bio.study.schema import validate
from pyomo_bio.study.study import SECTIONS

PAGES = pages()
RUNNABLE = runnable_pages()
NEED_SBML = ("sbml", "petab", "09_sbml_feed")

# What each lesson's text tells its reader, in the lesson's own names.
LESSON_CLAIMS = {
    "01_first_fit": "all(low < true < high for true, (low, high) in zip([0.4, 0.5], "
    "[item.interval for item in fitted.parameters.values()]))",
    "02_sensitivities": "abs((slopes := course.sensitivities['X']['mu_max'])[-1]) < 1e-3 * max(slopes)",
    "03_best_feed": "staged.objective > 2 * constant.objective and staged.limits[0].active",
    "04_local_optima": "abs(local.objective - 0.244) < 0.002 and abs(best.objective - 0.133) < 0.002",  # Luus (2000)
    "05_wrong_model": "outcomes[0].violations and not outcomes[4].violations",
    "06_two_step_stalls": "two_step.iterations[-1].plant_objective < 450 and "
    "corrected.iterations[-1].plant_objective > 0.98 * 592",
    "07_uncertain_parameters": "0.02 < (peaks > 1).mean() < 0.07",
    "08_learned_rate": "np.allclose(learned.rates['mu'](S=[5, 10]), [3 / 8.5, 6 / 21], rtol=0.05)",
    "09_sbml_feed": "staged.objective > constant.objective > batch['product'][-1]",
    "10_parallel_campaign": "len(made) == 11 and pb.simulate(plant, 20, set=by_model)['S'][-1] > 20 and "
    "(end := pb.simulate(plant, 20, set=status.recommendation))['S'][-1] < 5 and "
    "min(end['P'][-1] * end['V'][-1], made['measured objective'].max()) "
    "> 0.9 * pb.optimize(plant, problem=problem, method='shooting').objective",
    "11_running_batch": "courses['no advice']['S'].max() > 20 and courses['and again at 11 h']['S'].max() < 10.2",
}


def spec_of(table):
    return importlib.import_module(f"pyomo_bio.study.sections.{table}").Spec


@pytest.fixture(scope="module")
def quoted():
    """The page and the token of everything that is set as code."""
    tokens = ((name, token) for name, text in PAGES.items() for token in tokens_of(text))
    return [(name, token) for name, token in tokens if token.type in ("fence", "code_inline")]


@pytest.mark.parametrize("name", RUNNABLE)
def test_the_examples_of_a_page_run_and_give_what_it_says(name, tmp_path, monkeypatch):
    if name in NEED_SBML:
        pytest.importorskip("libsbml")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    claim = f"\n<!-- check: {LESSON_CLAIMS[name]} -->\n" if name[0].isdigit() else ""
    PageRun().run(RUNNABLE[name] + claim, tmp_path)


@pytest.mark.parametrize(
    ("page", "message"),
    [
        ("```python\nprint('2.0 g')\n```\n```output\n2.2 g\n```", "the page shows '2.2 g'"),
        ("```python\nx = 1\n```\n<!-- check: x == 2 -->", "check fails"),
        ("```sh\npyomo-bio library nothing\n```", "nothing"),
        ("![](figures/none.png)", "no example has drawn"),
        ('![](figures/none.png "out/fit.png")', "no example has written"),
    ],
)
def test_a_page_that_has_gone_stale_fails(page, message, tmp_path):
    with pytest.raises(AssertionError, match=message):
        PageRun().run(page, tmp_path)


def test_shown_output_may_differ_by_rounding_alone():
    assert says_the_same("X is 0.35,  Y is 120", "X is 0.34, Y is 121")
    assert not says_the_same("X is 0.35", "X is 0.33")
    assert not says_the_same("X is 0.35", "Y is 0.35")
    assert not says_the_same("3 runs", "4 runs")


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_is_a_valid_notebook_with_a_plot_and_a_question(lesson):
    notebook = nbformat.reads(lesson_notebook(lesson), as_version=4)
    nbformat.validate(notebook)
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    statements = [line for line in lesson.read_text(encoding="utf-8").splitlines() if line and line[0] != "#"]
    assert [line for line in code.splitlines() if line] == statements
    assert "plt.show()" in code
    assert "**Question.**" in notebook.cells[-1].source
    assert f"../examples/{lesson.name}" in PAGES["examples"]


def leaf_commands(command, path=()):
    if not hasattr(command, "commands"):
        return {path: command}
    return {
        key: leaf for name, sub in command.commands.items() for key, leaf in leaf_commands(sub, (*path, name)).items()
    }


COMMANDS = leaf_commands(typer.main.get_command(build_app()))


def test_each_quoted_command_exists_with_its_options(quoted):
    commands = [(page, arguments) for page, token in quoted for arguments in commands_in(token.content)]
    assert len(commands) > 40
    for page, arguments in commands:
        matches = [command for path, command in COMMANDS.items() if tuple(arguments[: len(path)]) == path]
        assert matches, (page, arguments)
        options = {option for parameter in matches[0].params for option in parameter.opts}
        assert {word for word in arguments if word.startswith("--")} <= {*options, "--help"}, (page, arguments)


def test_each_quoted_table_has_the_keys_and_types_of_a_study(quoted):
    tables = [(page, token.content) for page, token in quoted if token.info == "toml"]
    assert len(tables) > 15
    for page, text in tables:
        for table, content in tomllib.loads(text).items():
            assert table in (*SECTIONS, "format"), (page, table)
            if table != "format":
                validate(spec_of(table), content)


def test_each_quoted_python_name_is_public():
    names = {name for text in PAGES.values() for name in re.findall(r"\bpb\.(\w+)", text)}
    assert names - set(pb.__all__) == {"name"}  # the reference's own placeholder


def keys_within(kind):
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        fields = kind.model_fields.items()
        return {key for name, field in fields for key in (field.alias or name, *keys_within(field.annotation))}
    return {key for argument in typing.get_args(kind) for key in keys_within(argument)}


def test_each_study_key_and_option_is_in_the_manual(quoted):
    code = " ".join(token.content for _, token in quoted)
    keys = {key for table in SECTIONS for key in (table, *keys_within(spec_of(table)))}
    options = {option for command in COMMANDS.values() for item in command.params for option in item.opts}
    wanted = keys | {option for option in options if option.startswith("--")}
    assert wanted - set(re.findall(r"--[\w-]+|\w+", code)) == set()


def test_each_picture_is_shown_and_small():
    texts = " ".join([*PAGES.values(), (ROOT / "README.md").read_text(encoding="utf-8")])
    pictures = list(DOCS.rglob("*.png"))
    assert pictures
    assert [path.name for path in pictures if path.relative_to(DOCS).as_posix() not in texts] == []
    assert [path.name for path in pictures if path.stat().st_size > 120_000] == []
