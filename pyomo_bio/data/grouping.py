"""Which rows of a table belong to which run.

Three signs tell runs apart: a column that is named for them, a column of labels whose rows overlap in time, and times
that start again. Where a sign may also mean something else, the readings decide, and a note says what was done.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import numpy as np

from pyomo_bio.arrays import Array
from pyomo_bio.data import names
from pyomo_bio.data.header import filled_down
from pyomo_bio.data.remarks import quoted
from pyomo_bio.data.table import Column, Table
from pyomo_bio.data.times import Timing
from pyomo_bio.errors import InputError

_APART = 0.1  # readings that differ by this share are further apart than replicates mostly are
_FAR_APART = 0.3  # and so far that chance is ruled out even in two samples
_FLOOR = 0.2  # of the largest reading; near zero, noise does not shrink with the reading
_MOSTLY = 0.75  # the share of samples in which a pattern must hold
_NEAR_START = 0.15  # of a run's length; a first sample is not always drawn at time 0
_ROUND = 0.25  # of the time between a vessel's samples; a round of all vessels takes less
_MOST_LABELS = 400  # a plate has 384 wells
_SAMPLED = 2000  # rows in which a column of labels must show its nature


def named_runs(table: Table, columns: Sequence[Column], stated: bool) -> list[str]:
    """Each row's run by the columns that name it. `stated` says that the user named the column."""
    columns = [column for column in columns if column.sample]
    parts = []
    for column in [column for column in columns if len(set(column.labels) - {""}) > 1] or columns[:1]:
        labels = filled_down(column.labels)
        if not labels[0]:
            raise InputError(f"{table.place(column, 0)}: the row belongs to no run; fill the cell")
        spellings: dict[str, str] = {}
        for label in dict.fromkeys(labels):
            if not stated and spellings.setdefault(label.casefold().rstrip("."), label) != label:
                raise InputError(
                    f"{table.place(column, labels.index(label))}: {label!r} is nearly the name of another run; spell "
                    f'them alike, or say `by = "{column.name}"` to keep them apart'
                )
        parts.append(labels)
    return [" ".join(row) for row in zip(*parts, strict=True)] if parts else [""] * len(table.rows)


def rows_by(labels: Iterable[Hashable], rows: Iterable[int] | None = None) -> dict[Hashable, Array]:
    """The rows of each label, in the order of the file."""
    found = defaultdict(list)
    for row, label in zip(itertools.count() if rows is None else rows, labels, strict=False):
        found[label].append(row)
    return {label: np.array(own) for label, own in found.items()}


class HiddenRuns:
    """Splits the runs in `labels` further, where the table shows runs that no column is named for.

    others: the columns that may hold labels. values: the columns of readings.
    quantities: each row's quantity in a long table, and else empty texts.
    """

    def __init__(
        self,
        table: Table,
        timing: Timing,
        labels: list[str],
        quantities: list[str],
        others: list[Column],
        values: list[Column],
    ) -> None:
        self.table, self.timing, self.labels, self.quantities = table, timing, labels, quantities
        self.others, self.values = others, values
        self.times = timing.order
        self.notes: list[str] = []
        self.taken: list[Column] = []
        self.replicates = [c for c in others if names.REPLICATE_COLUMN.fullmatch(names.key(c.name)) and c.sample]

    def split(self, by_columns: bool = True) -> list[str]:
        candidates = self._candidates if by_columns else []
        for column in sorted(candidates, key=lambda column: (not _is_named_like_runs(column), column.holds_values)):
            self._split_by(column)
        for column in self.others if by_columns else ():
            if column not in candidates and column.sample and not column.holds_values:
                self._split_by_stems(column)
        self._split_at_titles()
        self._split_at_restarts()
        return self.labels

    @cached_property
    def _candidates(self) -> list[Column]:
        return [column for column in self.others if self._may_hold_labels(column)]

    @cached_property
    def _readings(self) -> dict[Column, Array]:
        found = {}
        for column in self.values:
            try:
                found[column] = self.table.numbers(column).values
            except InputError:
                continue  # it is refused where it is used
        return found

    def _courses(self, further: Sequence[Column] = ()) -> list[Array]:
        """The timed rows of each quantity in each run, and of each label in the further columns."""
        timed = np.flatnonzero(~np.isnan(self.times))
        keys = list(zip(self.labels, self.quantities, *(column.labels for column in further), strict=True))
        return list(rows_by((keys[row] for row in timed), timed).values())

    def _may_hold_labels(self, column: Column) -> bool:
        if column in self.replicates or not column.sample or names.error_of(column.name) is not None:
            return False
        if names.SAMPLE_COLUMN.fullmatch(names.key(column.name)):
            return False
        first = column.cells[:_SAMPLED]
        if len(set(first) - {""}) > min(len(column.cells) / 2, _MOST_LABELS):
            return False
        if column.holds_values and not _is_named_like_runs(column) and not (np.diff(self.times) < 0).any():
            changes = sum(one != other for one, other in itertools.pairwise(first))
            if changes < len(first) / 4:
                return False  # a set point; the labels of runs that are sorted by time take turns
        return 1 < len(set(column.cells) - {""}) <= _MOST_LABELS

    def _split_by(self, column: Column) -> None:
        named = _is_named_like_runs(column)
        own = column.labels
        if own.count("") >= len(own) / 4 and not (named and own[0]):
            return
        own = filled_down(own)
        pairs = self._pairs(own)
        if column.holds_values and not named and any(len(rows) < 2 for pair in pairs for rows in pair):
            return  # a measured value that happens to repeat
        overlapping = [pair for pair in pairs if self._overlap(*pair)]
        if not overlapping:
            if (named or _are_codes(own)) and pairs and all(self._starts_again(*pair) for pair in pairs):
                self._take(column, own)
            return
        together = all(self._in_rounds(*pair) for pair in overlapping)
        differ = any(self._differ(*pair, column) for pair in overlapping)
        if not named and names.REPEAT_COLUMN.fullmatch(names.key(column.name)):
            self.replicates.append(column)
        elif named:
            self._take(column, own)
        elif column.holds_values:
            in_turn = all(_alternate(*pair) for pair in overlapping) and "0" not in own  # 0 and 1 are a switch
            if differ and (together or (in_turn and all(label.isdigit() for label in set(own)))):
                self._take(column, own)
            elif together and in_turn and all(label.isdigit() for label in set(own)):
                self.notes.append(f'If {column.name!r} names runs and not replicates, say `by = "{column.name}"`.')
        else:
            self._judge_words(column, own, overlapping, together, differ)

    def _split_by_stems(self, column: Column) -> None:
        """Names of samples such as R1-03 and R2-03 may begin with their run's."""
        stems = [re.sub(r"[-_ ./:]+[^-_ ./:]*$", "", label) for label in column.labels]
        if not all(stems) or not 1 < len(set(stems)) <= min(len(stems) / 2, _MOST_LABELS):
            return
        pairs = [pair for pair in self._pairs(stems) if self._overlap(*pair)]
        if pairs and (_are_codes(stems) or all(self._in_rounds(*pair) for pair in pairs)):
            if any(self._differ(*pair) for pair in pairs):
                self._take(column, stems)
            else:
                self.notes.append(f"The rows were read as one run, though {column.name!r} may name several.")

    def _pairs(self, own: list[str]) -> list[tuple[Array, Array]]:
        """The rows of each label with those of the next, within each course."""
        pairs: list[tuple[Array, Array]] = []
        for rows in self._courses():
            pairs += itertools.pairwise(rows_by((own[row] for row in rows), rows).values())
        return pairs

    def _judge_words(
        self, column: Column, own: list[str], pairs: list[tuple[Array, Array]], together: bool, differ: bool
    ) -> None:
        may_be_quantities = len(self.values) == 1 and not any(self.quantities)
        numbered = _are_codes(own)
        in_turn = all(_alternate(*pair) for pair in pairs)
        repeat = any(np.intersect1d(self.times[first], self.times[second]).size for first, second in pairs)
        sure = (together or numbered) if differ else (together and numbered and not repeat)
        if sure and not may_be_quantities:
            self._take(column, own)
        elif repeat or together or (differ and (numbered or in_turn)):
            first, second = (int(rows[0]) for rows in pairs[0])
            raise InputError(
                f"{self.table.place(column, second)}: the times {'repeat' if repeat else 'overlap'} for {own[first]!r} "
                f'and {own[second]!r}; say `by = "{column.name}"` if these are runs, `quantity = "{column.name}"` if '
                "they are quantities, or `by = false` if they are one run"
            )
        elif differ or numbered:
            self.notes.append(
                f'The rows were read as one run; if {column.name!r} names runs, say `by = "{column.name}"`.'
            )

    def _take(self, column: Column, own: list[str]) -> None:
        if not own[0]:
            raise InputError(f"{self.table.place(column, 0)}: the row belongs to no run; fill the cell")
        self.taken.append(column)
        self.labels = [f"{label} {part}".strip() for label, part in zip(self.labels, own, strict=True)]
        self.notes.append(
            f"The column {column.name!r} was taken to name the runs ({quoted(list(dict.fromkeys(own)))}); "
            "`by = false` makes them one."
        )

    def _overlap(self, first: Array, second: Array) -> bool:
        """A phase that ends where the next begins does not overlap it."""
        one, other = self.times[first], self.times[second]
        if not (np.ptp(one) and np.ptp(other)):
            return bool(one.min() <= other.max() and other.min() <= one.max())
        return bool(one.min() < other.max() and other.min() < one.max())

    def _in_rounds(self, first: Array, second: Array) -> bool:
        """Whether the two are mostly sampled at the same times, or nearly."""
        fewer, more = sorted((np.unique(self.times[rows]) for rows in (first, second)), key=len)
        counts = [np.unique(self.times[rows], return_counts=True)[1] for rows in (first, second)]
        if len(fewer) < 2 or 2 * len(fewer) < len(more) or any(np.mean(own == own[0]) < _MOSTLY for own in counts):
            return False
        after = np.clip(np.searchsorted(more, fewer), 1, len(more) - 1)
        distance = np.minimum(np.abs(fewer - more[after - 1]), np.abs(more[after] - fewer))
        spacing = np.minimum(more[after] - more[after - 1], np.median(np.diff(fewer)))
        return bool(np.mean(distance <= _ROUND * spacing) >= _MOSTLY)

    def _differ(self, first: Array, second: Array, label: Column | None = None) -> bool:
        """Whether in some column one's readings lie on one side of the other's, beyond what time explains."""
        for column, values in self._readings.items():
            one, other = (rows[~np.isnan(values[rows])] for rows in (first, second))
            if column is label or (column in self._candidates and len(self.values) > 1 + bool(label in self.values)):
                continue  # labels differ by their nature
            if min(len(one), len(other)) < 2:
                continue
            one = one[np.argsort(self.times[one], kind="stable")]
            times = self.times[one]
            other = other[(self.times[other] >= times[0]) & (self.times[other] <= times[-1])]
            # The curve between two samples is not known, so any value of it within a part of their distance agrees.
            places = np.interp(self.times[other], times, np.arange(len(times)))
            first_row = np.searchsorted(times, self.times[other], side="left")
            ends = np.maximum(places - _ROUND, np.floor(places)), np.minimum(places + _ROUND, np.ceil(places))
            nearby = [np.interp(place, np.arange(len(times)), values[one]) for place in ends]
            nearby.append(np.where(times[first_row] == self.times[other], values[one[first_row]], nearby[0]))
            low, high = np.min(nearby, axis=0), np.max(nearby, axis=0)
            level = np.maximum(np.abs(values[other]), _FLOOR * np.abs(values[one]).max()) + np.finfo(float).tiny
            excess = (values[other] - np.clip(values[other], low, high)) / level
            for gaps in (excess, -excess):
                steady = np.sum(gaps > _APART) >= max(3, len(gaps) / 2) and np.mean(gaps < 0) <= _APART
                if steady or np.sum(gaps > _FAR_APART) >= max(2, _MOSTLY * len(gaps)):
                    return True
        return False

    def _starts_again(self, first: Array, second: Array) -> bool:
        """Whether the readings that changed along the first rows have gone a good way back in the second."""
        votes = []
        for values in self._readings.values():
            one, other = (values[rows][~np.isnan(values[rows])] for rows in (first, second))
            if len(one) > 1 and len(other) > 1 and abs(one[-1] - one[0]) > _FAR_APART * np.abs(one).max():
                votes.append((one[-1] - other[0]) / (one[-1] - one[0]) > 1 / 3)
        return bool(votes) and bool(np.mean(votes) >= _MOSTLY)

    def _share_a_quantity(self, first: Array, second: Array) -> bool:
        """Rows that fill other columns, as those of a second instrument do, belong to the same run."""
        columns = self._readings.values()
        return not columns or any(not np.isnan(v[first]).all() and not np.isnan(v[second]).all() for v in columns)

    def _split_at_titles(self) -> None:
        """Titles such as "Run B" part runs whatever the times do. Dates go on anyway, so there most titles do."""
        titles = {0: self.table.title, **self.table.breaks}
        headed = [titles.get(row, "") for row in (0, *self.table.headed)]
        dated = self.timing.moments is not None and self.timing.moments.dated
        if dated and headed[1:] and all(title and not names.CONTINUING_TITLE.search(title) for title in headed):
            titles = {row: titles[row] for row in (0, *self.table.headed)}
        else:
            titles = {row: title for row, title in titles.items() if names.RUN_TITLE.fullmatch(title)}
        if len(set(titles.values())) > 1 and not any(self.labels):
            self.labels = filled_down([titles.get(row, "") for row in range(len(self.labels))])
            self.labels = [label or "run 1" for label in self.labels]

    def _split_at_restarts(self) -> None:
        numbers = np.zeros(len(self.labels), dtype=int)  # of each row's run, among those of its label
        counts: dict[str, set[int]] = defaultdict(set)
        first_rows: list[int] = []
        for rows in self._courses(self.replicates):
            restarts = self._restarts(rows)
            for place in restarts:
                numbers[rows[place:]] += 1
            first_rows += rows[restarts].tolist()
            counts[self.labels[rows[0]]].add(len(restarts))
        if not first_rows:
            return
        if any(len(found) > 1 for found in counts.values()):
            raise self.timing.fault(
                min(first_rows),
                "the times start again, but not for all quantities; add a column that names the runs, "
                "or say `by = false` if they are replicates",
            )
        for row in np.flatnonzero(np.isnan(self.times))[::-1]:
            numbers[row] = numbers[row - 1] if row else 0
        keys = list(zip(self.labels, numbers.tolist(), strict=True))
        titles = {0: self.table.title, **self.table.breaks}
        starts = {key: int(rows[0]) for key, rows in rows_by(keys).items()}
        given = Counter(titles.get(row, "") for row in starts.values())
        renamed = {}
        for (label, number), row in zip(dict.fromkeys(keys), starts.values(), strict=True):
            title = titles.get(row, "")
            own = title if title and given[title] == 1 and not label else f"run {number + 1}"
            renamed[label, number] = label if counts[label] == {0} else f"{label} {own}".strip()
        self.labels = [renamed[key] for key in keys]
        self.notes.append(
            f"The run starts again at row {self.table.rows[min(first_rows)]}, so the table was read as {len(renamed)} "
            "runs; `by = false` makes them one."
        )

    def _restarts(self, rows: Array) -> list[int]:
        """The places among the rows of one course at which another run begins."""
        times = self.times[rows]
        if 2 * np.sum(np.diff(times) < 0) > np.count_nonzero(np.diff(times)):  # the newest row comes first
            times = -times
        marks = np.searchsorted(sorted(self.table.breaks), rows, side="right")
        broken = set((np.flatnonzero(np.diff(marks)) + 1).tolist())
        back = set((np.flatnonzero(np.diff(times) < 0) + 1).tolist())
        moments = self.timing.moments
        is_clock = moments is not None and not moments.dated and np.abs(times).max() < 24
        places = sorted(back | broken if moments else back)
        found: list[int] = []
        strays: list[int] = []
        for place, end in itertools.pairwise([*places, len(rows)]):
            start = found[-1] if found else 0
            earlier, later = rows[max(start, place - _SAMPLED * 50) : place], rows[place:end]
            if len(strays) > _MOST_LABELS:
                break
            if not self._share_a_quantity(earlier, later):
                continue
            if place not in back or is_clock:  # a clock also goes back at midnight
                again = self._starts_again(earlier, later) and (place in broken or times[place] == times[start])
            else:
                again = self._goes_back(times[start:place], times[place:end], place in broken, earlier, later)
                strays += [] if again else [place]
            found += [place] if again else []
        shortest = np.diff([0, *found, len(rows)]).min()
        if len(strays) > len(found) or (strays and shortest < 5 and not broken):  # the rows are merely not sorted
            found = []
        if strays:
            self.notes.append(
                f"The time goes back at row {self.table.rows[rows[strays[0]]]}, and the rows were sorted by time; "
                "if another run begins there, add a column that names the runs."
            )
        return found

    def _goes_back(self, before: Array, after: Array, broken: bool, earlier: Array, later: Array) -> bool:
        """Whether times that go back begin a run, and are not a late entry or a lack of order."""
        least = min(len(np.unique(before)), len(np.unique(after)))
        near_start = after[0] <= before.min() + _NEAR_START * np.ptp(before)
        if broken:
            return least > 1 and bool(near_start or self._differ(earlier, later) or self._starts_again(earlier, later))
        if after[0] == before[0]:
            return least > 2 or (least == 2 and (after[-1] >= before[-1] or self._differ(earlier, later)))
        return least > 2 and bool(near_start or self._differ(earlier, later))


def _is_named_like_runs(column: Column) -> bool:
    return bool(names.MAYBE_RUN_COLUMN.fullmatch(names.key(column.name))) and not names.is_unit(column.unit)


def _are_codes(labels: list[str]) -> bool:
    """Such as R1 and R2, or Tank A and Tank B."""
    stems = {re.sub(r"\d+|\b[A-Z]$", "", label) for label in set(labels)}
    return len(stems) == 1 and bool(stems.pop().strip(".,-"))


def _alternate(first: Array, second: Array) -> bool:
    """Whether the rows of the two follow each other in strict turns."""
    count = min(len(first), len(second))
    turns = np.column_stack([first[:count], second[:count]]).ravel()
    return count > 2 and abs(len(first) - len(second)) <= 1 and bool((np.diff(turns) > 0).all())
