import json

import pytest

from roshi.backup.retention import Retention
from roshi.errors import InputError
from roshi.files import export_header
from roshi.pool.topology.policies import Policies, Policy


def test_limits_come_back_from_a_header():
    retention = Retention(7, Policies([Policy(b"\xff:", 12_000, 0.5, 0.0, "ms"), Policy()]))
    assert Retention.decode(json.loads(export_header(retention.encode()))) == retention


def test_a_header_of_an_earlier_release_has_no_limits():
    assert Retention.decode({"roshi_export": 2}) is None


@pytest.mark.parametrize(
    "fields",
    [
        {"max_size": 0},
        {"max_size": "7"},
        {"policies": None},
        *({"policies": [{name: -1}]} for name in ("prefix", "max_size", "max_age_s", "max_ahead_s")),
        {"policies": [{"unit": "ns"}]},
    ],
)
def test_damaged_limits_are_refused(fields):
    with pytest.raises(InputError, match="header are damaged"):
        Retention.decode({"max_size": 7, "policies": []} | fields)


def test_a_max_age_that_is_being_lifted_is_named_as_such():
    lifting = Policies([Policy(b"k", max_age_s=60)]).on_the_way_to(Policies(), now_s=1_000)
    (loss,) = Retention(7, Policies()).losses(Retention(7, lifting), b"k", now_s=1_000)
    assert loss == "the events that an earlier max age hides until its lift has ended"
