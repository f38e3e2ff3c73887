import pytest

from roshi import ConfigError
from roshi.pool.connections.address import Location, parse_farm, parse_location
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
    assert [parse_location(instance.address) for instance in spec.instances[1:]] == [
        Location("::1", 2),
        Location("c", 6379),
        Location("d", 4, db=2, tls=True),
        Location(path="/run/r.sock", db=1),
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
        ("a:1 b:2", "between instances, not a space"),
        ("a:99999", "needs a host and a port"),
        ("a:1?weight=nan", "needs a weight"),
        ("a:1?wieght=2", "has an option other than"),
        ("a:1?name=%1b", "needs a name"),
        ("http://a:1", "is not host:port"),
        ("redis://a:0", "needs a host and a port"),
        ("redis://a/x", "database that is not a number"),
        ("redis://a?socket_timeout=1", "has an option other than"),
        ("redis://a?ssl_cert_reqs=none", "does not start with rediss://"),
        ("rediss://a?ssl_exclude_verify_flags=STRICT", "wrong value for ssl_exclude_verify_flags"),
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


@pytest.mark.parametrize(
    ("text", "address", "user", "login"),
    [
        (":1", "localhost:1", None, None),
        ("u:p@A:1/3", "redis://a:1/3", "u", Login("u", "p")),
        ("REDIS://a/3?db=&weight=2", "redis://a:6379/3", None, None),
        ("[fe80::1%12]:1", "[fe80::1%12]:1", None, None),
        ("unix:///a%20b", "unix:///a%20b", None, None),
        ("redis://u:@a", "a:6379", "u", None),
        ("redis://w%40rd@a", "a:6379", "default", Login("default", "w@rd")),
        ("unix:///r?username=u&password=p", "unix:///r", "u", Login("u", "p")),
        ("rediss://a?ssl_cert_reqs=none&ssl_password=x", "rediss://a:6379", None, None),
    ],
)
def test_only_the_place_and_the_user_of_a_url_can_be_stored(text, address, user, login):
    spec = parse_farm(text)
    assert [(instance.address, instance.user) for instance in spec.instances] == [(address, user)]
    assert spec.logins.get(address) == login
    assert parse_location(address).address == address
