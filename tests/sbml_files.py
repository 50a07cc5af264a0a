"""Small SBML files written from infix formulas, and libroadrunner as their independent judge."""

import numpy as np
import pytest

libsbml = pytest.importorskip("libsbml")


def _math(holder, text):
    formula = libsbml.parseL3Formula(str(text))
    assert formula is not None, libsbml.getLastParseL3Error()
    holder.setMath(formula)


def sbml(
    path,
    species=None,
    parameters=None,
    reactions=None,
    *,
    compartments=None,
    rules=None,
    rates=None,
    initials=None,
    algebraic=(),
    functions=None,
    events=(),
    level=(3, 2),
    edit=None,
):
    """species: {id: concentration, or a dict of attributes}. reactions: {id: ("2 A + B -> C", law, local values)}.
    events: (trigger, assignments, options). `edit` gets libSBML's model last."""
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    model.setId("test")
    changing = {*(rules or {}), *(rates or {}), *(name for event in events for name in event[1])}
    for id, formula in (functions or {}).items():
        item = model.createFunctionDefinition()
        item.setId(id)
        _math(item, formula)
    compartments = compartments or {"V": 2.0}
    for id, size in compartments.items():
        item = model.createCompartment()
        item.setId(id), item.setSize(size), item.setConstant(id not in changing), item.setSpatialDimensions(3)
    for id, given in (species or {}).items():
        item = model.createSpecies()
        item.setId(id)
        attributes = {"Compartment": next(iter(compartments)), "Constant": False, "BoundaryCondition": False}
        attributes |= {"HasOnlySubstanceUnits": False}
        for key, value in (
            attributes | (given if isinstance(given, dict) else {"InitialConcentration": given})
        ).items():
            getattr(item, f"set{key}")(value)
    for id, value in (parameters or {}).items():
        item = model.createParameter()
        item.setId(id), item.setConstant(id not in changing and value is not None)
        if value is not None:
            item.setValue(value)
    for id, (equation, law, *local) in (reactions or {}).items():
        item = model.createReaction()
        item.setId(id), item.setReversible(False), item.setFast(False)
        for side, create in zip(equation.split("->"), (item.createReactant, item.createProduct), strict=True):
            for term in filter(str.strip, side.split("+")):
                *count, name = term.split()
                part = create()
                part.setSpecies(name), part.setStoichiometry(float(*count or [1])), part.setConstant(True)
        kinetics = item.createKineticLaw()
        _math(kinetics, law)
        for name, value in dict(*local).items():
            own = kinetics.createLocalParameter() if level[0] == 3 else kinetics.createParameter()
            own.setId(name), own.setValue(value)
    for group, create in ((rules, model.createAssignmentRule), (rates, model.createRateRule)):
        for id, formula in (group or {}).items():
            item = create()
            item.setVariable(id)
            _math(item, formula)
    for formula in algebraic:
        _math(model.createAlgebraicRule(), formula)
    for id, formula in (initials or {}).items():
        item = model.createInitialAssignment()
        item.setSymbol(id)
        _math(item, formula)
    for condition, assignments, *options in events:
        options = dict(*options)
        item = model.createEvent()
        item.setUseValuesFromTriggerTime(options.get("old_values", True))
        trigger = item.createTrigger()
        trigger.setInitialValue(options.get("initially", True)), trigger.setPersistent(options.get("persistent", True))
        _math(trigger, condition)
        for id, formula in assignments.items():
            assignment = item.createEventAssignment()
            assignment.setVariable(id)
            _math(assignment, formula)
    if edit:
        edit(model)
    path = path / "model.xml" if path.is_dir() else path
    path.write_text(libsbml.writeSBMLToString(document), encoding="utf-8")
    return path


def by_roadrunner(path, times, selections):
    """An array (selections, times). "[S]" is a concentration and "S" an amount."""
    runner = pytest.importorskip("roadrunner").RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-16
    runner.integrator.maximum_num_steps = 200_000
    return np.array(runner.simulate(times=list(times), selections=list(selections))).T
