import pyarrow as pa
from hypothesis import example, given, settings
from hypothesis import strategies as st

from linkspark.read import values


@settings(max_examples=300)
@given(st.lists(st.none() | st.text("aN A.\t\u00a0", max_size=4), max_size=4), st.sampled_from([(), ("NA",), (".",)]))
@example(["skipped", "a ", "b"], ())
@example(["skipped", "a", " b"], ())
@example(["skipped", "a  b"], ())
def test_text_that_passes_for_labels_is_what_tidying_would_give(words, na_words):
    text = pa.array(words, pa.string()).slice(1)
    if values.are_labels(text, na_words):
        assert values.labels(values.tidy(text, na_words)).equals(text)


def test_usual_codes_pass_for_labels():
    assert values.are_labels(pa.array(["AB1 2CD", "North East"]), values.NA_WORDS[:6])


def test_missing_values_in_a_slice_of_text_leave_its_other_values_as_they_are():
    text = pa.array(["skipped", "too", "north", "NA", "12", "x"]).slice(2)
    assert values.tidy(text, ("NA",)).to_pylist() == ["north", None, "12", "x"]
    assert values.Notation().parse(text).to_pylist() == [None, None, 12.0, None]
