from math import inf

from hypothesis import given, settings
from hypothesis import strategies as st

from agent.formats.document import Document, dump
from agent.formats.grid_schema import grid_document, read_grid
from agent.grid.elements import LIMIT_KINDS, Battery, Bus, Generator, Line

names = st.sampled_from(["1", "01", "1.10", "no", "a b", "Mühle", "source"])
numbers = st.sampled_from([0.0, 1.0, 0.9, 1.1]) | st.floats(-1e9, 1e9)
limits = numbers | st.sampled_from([inf, -inf])
points = st.lists(st.tuples(numbers, numbers), max_size=3).map(tuple)
batteries = st.builds(Battery, *[numbers] * 6, *[st.none() | numbers] * 5, numbers)


def table(rows):
    return st.lists(rows, max_size=4, unique_by=lambda row: row.id).map(tuple)


@settings(deadline=None, database=None, max_examples=40)
@given(
    table(st.builds(Bus, names, *[numbers] * 7, names | st.just(""), st.none(), *[numbers] * 5)),
    table(
        st.builds(
            Line, names, names, names, *[numbers] * 7, limits, st.none(), st.sampled_from(LIMIT_KINDS), limits, limits
        )
    ),
    table(
        st.builds(
            Generator,
            names,
            names,
            *[limits] * 5,
            *[numbers] * 7,
            st.booleans(),
            st.none(),
            st.just(False),
            numbers,
            numbers,
            points,
            points,
            st.none() | numbers,
            st.none(),
            points,
            points,
        )
        | st.builds(lambda name, battery: Generator(name, name, battery=battery), names, batteries)
        | st.tuples(names, names).map(lambda ids: Generator(*ids, solar=ids[0] == "no"))
    ),
)
def test_any_rows_read_back_exactly(buses, lines, generators):
    """Including what a daemon has: lines to buses that are not listed, and no source."""
    document = Document(dump({"format": 1} | grid_document(buses, lines, generators)), "f.yaml", "daemon config")
    grid = read_grid(document.root)
    document.finish()
    assert grid == (buses, lines, generators)
