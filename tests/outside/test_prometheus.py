"""The metrics, the alert rules and the dashboards, with a real Prometheus."""

import json
import re
import subprocess
import urllib.parse

import pytest

from cluster import ROOT, Cluster, free_port, until, web

DEPLOY = ROOT / "deploy"
TABLES = """
class.upper.command = ["tr", "a-z", "A-Z"]
class.broken.command = ["false"]
class.orders = { command = ["cat"], audited = true }
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.apply(TABLES)
        yield cluster


def traffic(cluster):
    for node in cluster.urls:
        statuses = [
            cluster.post(node, f"/v1/call/{c}", "x")[0] for c in ("upper", "broken", "orders")
        ]
        assert statuses == [200, 502, 200]


def scrape(url):
    return web.open(url + "/metrics").read().decode()


@pytest.fixture
def query(cluster, tmp_path):
    """Starts Prometheus with the settings that we ship, but for the ports and the pace."""
    targets = json.dumps([url.removeprefix("http://") for url in cluster.urls.values()])
    settings = (DEPLOY / "prometheus/prometheus.yml").read_text().replace("10s", "500ms")
    settings = re.sub(r"targets: .*", f"targets: {targets}", settings)
    (tmp_path / "prometheus.yml").write_text(settings)
    (tmp_path / "rules.yml").symlink_to(DEPLOY / "prometheus/rules.yml")
    address = f"127.0.0.1:{free_port()}"

    def query(expression):
        url = f"http://{address}/api/v1/query?" + urllib.parse.urlencode({"query": expression})
        try:
            found = json.load(web.open(url))["data"]["result"]
        except OSError as error:
            assert getattr(error, "code", 503) == 503, f"{expression}: {error.read()}"
            return []
        return [series for series in found if series["value"][1] != "NaN"]

    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=warn"]
    command = ["prometheus", *flags, f"--web.listen-address={address}"]
    with subprocess.Popen(command, cwd=tmp_path) as prometheus:
        yield query
        prometheus.terminate()


def test_promtool_accepts_the_metrics(cluster):
    traffic(cluster)
    for url in cluster.urls.values():
        subprocess.run(["promtool", "check", "metrics"], input=scrape(url), text=True, check=True)


def test_the_rules_pass_their_tests_and_each_has_one():
    folder = DEPLOY / "prometheus"
    subprocess.run(["promtool", "test", "rules", "rules-test.yml"], cwd=folder, check=True)
    alerts = re.findall(r"alert: (\w+)", (folder / "rules.yml").read_text())
    tested = re.findall(r"alertname: (\w+)", (folder / "rules-test.yml").read_text())
    assert set(alerts) == set(tested)


def test_the_rules_and_the_manual_name_the_metrics_that_exist(cluster):
    real = set(re.findall(r"# TYPE trunkline_(\w+)", scrape(cluster.urls["n1"])))
    rules = (DEPLOY / "prometheus/rules.yml").read_text().replace("_bucket", "")
    assert set(re.findall(r"trunkline_(\w+)", rules)) <= real
    manual = (ROOT / "docs/observability.md").read_text()
    assert real <= set(re.findall(r"`(\w+)`", manual))


def test_every_dashboard_query_returns_data(cluster, query):
    boards = [json.loads(path.read_text()) for path in DEPLOY.glob("grafana/dashboards/*.json")]
    panels = [panel for board in boards for panel in board["panels"]]
    expressions = [target["expr"] for panel in panels for target in panel["targets"]]
    assert len(expressions) > 30
    until("three targets", lambda: len(query("up == 1")) == 3)
    for expression in expressions:
        filled = expression.replace("$__rate_interval", "1m").replace("$class", ".+")
        until(expression, lambda filled=filled: query(filled) or traffic(cluster))
