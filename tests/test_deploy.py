"""The alerts and the dashboard, against promtool and against the metrics that a server really has."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from roshi.cli.copying import backup, replicate
from roshi.cli.operating import walk
from roshi.telemetry.prometheus import Following
from tests.harness.waiting import until

ROOT = Path(__file__).parents[1]
DEPLOY = ROOT / "deploy"
RULES = [r for group in yaml.safe_load((DEPLOY / "alerts.yml").read_text())["groups"] for r in group["rules"]]
RULE_TESTS = yaml.safe_load((DEPLOY / "alerts.test.yml").read_text())["tests"]
DASHBOARD = json.loads((DEPLOY / "grafana/dashboard.json").read_text())
QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]


def promtool(*arguments):
    if not shutil.which("promtool"):
        pytest.skip("needs promtool, from Debian's prometheus")
    done = subprocess.run(["promtool", *arguments], capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stdout + done.stderr


def test_each_alert_is_silent_and_then_fires_in_its_rule_test():
    checks = {(c["alertname"], "exp_alerts" in c) for test in RULE_TESTS for c in test["alert_rule_test"]}
    assert checks == {(rule["alert"], fires) for rule in RULES for fires in (False, True)}
    promtool("test", "rules", DEPLOY / "alerts.test.yml")


def test_every_window_holds_four_scrapes_at_one_a_minute():
    targets = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]
    for query in (*RULES, *targets):
        for window in re.findall(r"\[(.*?)\]", query["expr"]):
            if window == "$__rate_interval":  # Grafana makes it at least four times the query's least step
                assert query["interval"] == "1m", query
            else:
                assert int(window[:-1]) * {"s": 1, "m": 60, "h": 3600, "d": 86400}[window[-1]] >= 240, query


def test_prometheus_takes_the_configuration_and_the_dashboards_queries(tmp_path):
    promtool("check", "config", DEPLOY / "prometheus.yml")
    queries = (query.replace("$__rate_interval", "1m") for query in QUERIES)
    rules = [{"record": f"query_{number}", "expr": query} for number, query in enumerate(queries)]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "rules.yml")


def test_all_that_is_queried_is_exposed_with_those_labels(lab):
    server = lab.server(lab.clusters(1))
    until(lambda: server.http.get("/readyz").is_success)
    # The parser would add `_total` to the name of each counter.
    followers = (
        Following(command.NAMESPACE, 0, 0, False).render().decode() for command in (backup, replicate)
    )
    text = re.sub(r"(?m)^#.*\n", "", server.http.get("/metrics").text + "".join(followers))
    exposed = {s.name: {*s.labels} for family in text_string_to_metric_families(text) for s in family.samples}
    exposed |= {name.replace("roshiserver", walk.NAMESPACE): labels for name, labels in exposed.items()}
    series = [series["series"] for test in RULE_TESTS for series in test["input_series"]]
    variables = [
        variable["query"] for variable in DASHBOARD["templating"]["list"] if variable["type"] == "query"
    ]
    for query in (*QUERIES, *(rule["expr"] for rule in RULES), *series, *variables):
        names = re.findall(r"\broshi\w+", re.sub(r'"[^"]*"', '""', query))
        assert names or query.startswith("up{"), query
        assert set(names) <= exposed.keys(), query
        grouped = re.findall(r"\w+", " ".join(re.findall(r"\b(?:by|on) \((.*?)\)", query)))
        labels = {*re.findall(r'(\w+)(?:=~?|!=)"', query), *grouped} - {"job", "instance"}
        assert all(labels <= exposed[name] for name in names), query


def test_the_manual_lists_every_alert():
    listed = re.findall(r"^\| `(Roshi\w+)`", (ROOT / "docs/monitoring.md").read_text(), re.MULTILINE)
    assert listed == [rule["alert"] for rule in RULES]
