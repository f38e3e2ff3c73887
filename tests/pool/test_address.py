import pytest

from roshi import ConfigError
from roshi.pool.connections.address import Endpoint, parse_endpoint, parse_farm
from roshi.pool.placement.instances import Instance, Login


def test_every_form_of_an_instance():
    spec = parse_farm(
        " a:1?weight=1.5 , [::1]:2?name=b&zone=z;\n redis://c ; rediss://u:p%40ss@d:4/2, unix://:pw@/run/r.sock?db=1"
    )
    assert spec.clusters == (
        (Instance("a:1", "a:1", 1.5), Instance("b", "[::1]:2", zone="z")),
        (Instance("c:6379", "c:6379"),),
        (
            Instance("rediss://d:4/2", "rediss://d:4/2", user="u"),
            Instance("unix:///run/r.sock?db=1", "unix:///run/r.sock?db=1", user="default"),
        ),
    )
    assert list(spec.logins.values()) == [Login("u", "p@ss"), Login("default", "pw")]
    assert "p@ss" not in repr(spec)
    assert [parse_endpoint(instance.address) for instance in spec.instances[1:]] == [
        Endpoint("::1", 2),
        Endpoint("c", 6379),
        Endpoint("d", 4, db=2, tls=True),
        Endpoint(path="/run/r.sock", db=1),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no Redis instances"),
        ("a:1;;b:2", "cluster 2 is empty"),
        ("a:1;", "cluster 2 is empty"),
        ("a:1;redis://A:1", "address a:1 appears more than once"),
        ("a:1?name=x,b:1?name=x", "name x appears more than once"),
        ("a:1,b", "instance 2 of cluster 1 needs a host and a port"),
        ("a:99999", "needs a host and a port"),
        ("a:1?weight=nan", "needs a weight"),
        ("a:1?wieght=2", "has an option other than"),
        ("a:1?name=%1b", "needs a name"),
        ("http://a:1", "is not host:port"),
        ("unix://r.sock", "needs an absolute path"),
    ],
)
def test_a_wrong_farm_string_names_the_cause(text, cause):
    with pytest.raises(ConfigError, match=cause):
        parse_farm(text)


@pytest.mark.parametrize("separator", ",;/?#")
def test_an_error_shows_no_part_of_a_password(separator):
    with pytest.raises(ConfigError, match="percent-encode") as caught:
        parse_farm(f"redis://:open{separator}sesame@a:1")
    assert "open" not in str(caught.value)
    assert "sesame" not in str(caught.value)
