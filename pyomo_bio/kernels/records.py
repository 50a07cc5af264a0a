"""The records of a block of batches that are integrated side by side."""

from __future__ import annotations

from pyomo_bio.native.records import layout

# A mark is a time at which a segment ends. Marks are numbered: the inputs' knots, then the times that the model
# computes (its events', then its switches'), then the sample times.
BLOCK = layout(
    arrays="""
        work values knot_row knot_value knot_delay knot_stretches knot_input first_knot linear event_of sample_times
        mark_times order piece marks first_mark segment_of counts busy edges left share pace
        trail samples peaks chords
    """,
    integers="""
        states parameters inputs outputs watched carried computed_times segments recording with_chords
        initial times jump settle trigger read begin prime step
        row_t row_h row_steps row_failed row_largest
        row_p row_given row_u row_slope row_start row_end row_span row_longest
        row_fire row_running row_outputs row_peaks row_times
        segments_run steps_run
    """,
)
MANY = layout(arrays="values samples finals peaks sizes reached steps", integers="block")
START, HORIZON, PARAMETERS = 0, 1, 2  # rows of a block's values; the initial states and the knots follow
