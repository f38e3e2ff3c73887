import pytest

from roshi.errors import ConfigError
from roshi.files import ReadOptions


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("format", "xml"),
        ("encoding", "klingon"),
        ("encoding", "hex"),
        ("delimiter", ""),
        ("delimiter", '"'),
        ("comment", " "),
        ("quoting", "double"),
        ("decimal", ";"),
        ("date_order", "ymd"),
        ("timezone", "Mars/Olympus"),
        ("timezone", "Europe"),
        ("timezone", ""),
        ("unit", "ns"),
        ("key_column", " "),
        ("key", ""),
        ("key_prefix", ""),
    ],
)
def test_a_bad_value_names_its_flag(field: str, value: str) -> None:
    with pytest.raises(ConfigError, match=f"^--{field.replace('_', '-')} "):
        ReadOptions(**{field: value})
