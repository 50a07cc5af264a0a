"""The record that the compiled sweep works on."""

from __future__ import annotations

from pyomo_bio.native.records import layout

# An entry is one free value. A group is the entries that are tested together: those of one stage.
# A column is all the values of one batch, and each state grid has one.
SWEEP = layout(
    arrays="""
        columns grid_trail grid_chords state_scale objectives totals
        row lower upper knot partner leverage before after before_weight after_weight scale damping
        max_move first_row last_row
        group_first offsets pivots chances costs roughness centre pushed
        output_weight term_time term_sample term_output term_target term_weight term_linear
        terminal_bound terminal_equal terminal_stiffness terminal_multiplier path_bound path_stiffness path_multiplier
        state_damping cost objective
    """,
    integers="block surveying grids first_group stop_group moves_edges moving planned damped stop",
    numbers="temperature shortest integrations",
)
FAILED = 1e200  # a batch that cannot be integrated costs up to twice this, and less the further it gets
