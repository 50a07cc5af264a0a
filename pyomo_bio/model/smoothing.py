"""The kinks of `min`, `max` and `abs` rounded off, for solvers that need second derivatives."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca

KINKS = {ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS}


def operations_in(function: ca.Function) -> set[int]:
    return set(map(function.instruction_id, range(function.n_instructions())))


def distances(function: ca.Function, arguments: ca.SX) -> ca.SX:
    """For a function of one vector, a column with the difference whose sign decides each kink."""
    found = [ca.SX(0, 1)]

    def magnitude(difference: ca.SX) -> ca.SX:
        found.append(difference)
        return ca.fabs(difference)

    _replayed(function, arguments, magnitude)
    return ca.vertcat(*found)


def smoothed(function: ca.Function, arguments: ca.SX, widths: ca.SX) -> ca.SX:
    """The function's values with |d| replaced by the root of d² + width², for each of its `distances`.

    That is off by the width at the kink, and by width²/2|d| far from it.
    """
    remaining = iter(ca.vertsplit(widths))
    return _replayed(function, arguments, lambda difference: ca.sqrt(difference**2 + next(remaining) ** 2))


def _replayed(function: ca.Function, arguments: ca.SX, magnitude: Callable[[ca.SX], ca.SX]) -> ca.SX:
    inputs, slots, results = ca.vertsplit(arguments), dict[int, ca.SX](), []
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        reads, writes = function.instruction_input(index), function.instruction_output(index)
        if operation == ca.OP_OUTPUT:
            results.append(slots[reads[0]])
        elif operation == ca.OP_INPUT:
            slots[writes[0]] = inputs[reads[1]]
        elif operation == ca.OP_CONST:
            slots[writes[0]] = ca.SX(function.instruction_constant(index))
        elif operation == ca.OP_FABS:
            slots[writes[0]] = magnitude(slots[reads[0]])
        elif operation in KINKS:
            a, b = slots[reads[0]], slots[reads[1]]
            slots[writes[0]] = (a + b + (1 if operation == ca.OP_FMAX else -1) * magnitude(a - b)) / 2
        else:
            apply = ca.SX.binary if len(reads) == 2 else ca.SX.unary
            slots[writes[0]] = apply(operation, *(slots[slot] for slot in reads))
    return ca.vertcat(*results)
