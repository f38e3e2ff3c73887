from urllib.parse import parse_qsl

from hypothesis import given
from hypothesis import strategies as st

from roshi.server.api.queries import parse_query

PARTS = st.sampled_from(
    ["a", "&", "=", "+", "%", "2", "6", "%26", "%3d", "%2B", "%25", "%C3", "%A9", "%ff", "é"]
)


@given(st.lists(PARTS, max_size=8).map("".join))
def test_a_query_is_read_as_the_standard_library_reads_it(query):
    assert parse_query(query.encode()) == parse_qsl(query, keep_blank_values=True, errors="surrogateescape")
