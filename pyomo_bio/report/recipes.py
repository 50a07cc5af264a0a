"""Recipes within reports."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyomo_bio.report.report import Part, Report

if TYPE_CHECKING:
    from pyomo_bio.recipe.result import BatchRecipe
    from pyomo_bio.study.study import Study


def recipe_of(study: Study, result: Any, **options: Any) -> BatchRecipe | str:
    """The recipe; or else a sentence on why there is none, since the result itself must not be lost."""
    try:
        return study.run("recipe", result=result, **options)
    except Exception as error:
        return f"There is no rounded recipe, since it could not be worked out ({error}); the decisions are exact."


def data_with_recipe(data: dict[str, Any], recipe: BatchRecipe | str) -> dict[str, Any]:
    return data if isinstance(recipe, str) else {**data, "recipe": recipe.to_dict()}


def report_with_recipe(data: dict[str, Any], part: Part, recipe: BatchRecipe | str, decisions: str) -> Report:
    """The report that opens with this recipe. Without one, the part's long table `decisions` takes its place."""
    if isinstance(recipe, str):
        part.answer = [recipe]
        part.tables = {decisions: part.long_tables.pop(decisions)(), **part.tables}
        return Report(data, [part])
    part.answer, part.recipes = list(recipe.answer), {"recipe": recipe}
    if recipe._contents.equipment.is_stated:  # its steps may be wide enough to show
        part.figures, part.detail_figures = {"recipe": recipe.plot}, {**part.figures, **part.detail_figures}
    return Report(data_with_recipe(data, recipe), [part])
