"""Each page of the console, in Chromium, against a live cluster.

With SCREENSHOTS set to a folder, each test leaves a picture there.
"""

import os
import re
import shutil
import signal

import pytest
from playwright.sync_api import expect, sync_playwright

from cluster import PATIENCE, Cluster, until

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"
TABLES = f"""
lid.gpu.nodes = ["n2", "n3"]
class.upper = {{ command = ["tr", "a-z", "A-Z"], on = "n2" }}
class.broken.command = ["sh", "-c", "echo '{MARKUP}' >&2; exit 1"]
user.viewer.observe = true

[class.orders]
command = ["sh", "-c", "echo '{MARKUP}' >&2; exit 1"]
audited = true
max_attempts = 1
"""

expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        flags = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.apply(TABLES)
        yield cluster


@pytest.fixture
def page(browser, request):
    """It fails the test if a script throws, markup gets in, or anything loads from elsewhere."""
    page, faults = browser.new_page(viewport={"width": 1440, "height": 900}), []
    page.on("pageerror", faults.append)
    page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
    page.on("request", lambda sent: "//127.0.0.1:" in sent.url or faults.append(sent.url))
    yield page
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{request.node.name}.png")
    assert (faults, page.locator("main img").count()) == ([], 0)
    page.close()


def visit(page, cluster, name):
    page.goto(cluster.link)
    page.get_by_role("navigation").get_by_role("link", name=name).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(name)


def row(page, *texts):
    rows = page.get_by_role("row")
    for text in texts:
        rows = rows.filter(has_text=text)
    return rows.first


def press(page, name, confirm=None):
    page.get_by_role("button", name=name, exact=True).click()
    if confirm:
        page.get_by_role("dialog").get_by_role("button", name=confirm).click()


def test_the_link_signs_in_and_the_overview_has_the_map(page, cluster):
    visit(page, cluster, "Overview")
    assert "token" not in page.url
    expect(page.locator(".map .node")).to_have_count(3)
    expect(page.locator(".map .trunk.active")).to_have_count(3)
    expect(page.locator(".map .leader .name")).to_have_text(cluster.json("status")["leader"])


def test_an_observer_signs_in_with_a_password_and_can_change_nothing(page, cluster):
    cluster.run("user", "passwd", "viewer", stdin="correct horse\n")
    page.goto(cluster.urls["n2"])
    for password in ("wrong", "correct horse"):
        page.get_by_label("User").fill("viewer")
        page.get_by_label("Password").fill(password)
        page.keyboard.press("Enter")
        if password == "wrong":
            expect(page.locator(".failure")).to_contain_text("NOT_PERMITTED")
    page.get_by_role("link", name="Tables").click()
    expect(row(page, "gpu", "n2, n3")).to_be_visible()
    expect(page.locator("main button").or_(page.get_by_role("link", name="Call"))).to_have_count(0)
    press(page, "Sign out")
    page.get_by_label("Or a token").fill("nonsense é")
    press(page, "Use token")
    expect(page.locator(".failure")).to_contain_text("NOT_PERMITTED")


def test_a_class_has_live_charts_and_processes(page, cluster):
    visit(page, cluster, "Classes")
    page.get_by_role("link", name="upper").click()
    rate = page.locator(".card", has_text="Messages a second").locator(".legend b").first
    until(
        "a rate",
        lambda: cluster.run("call", "upper", "x") and re.search("[1-9]", rate.inner_text()),
    )
    for chart in ("Messages a second", "Latency", "Queue", "Pool"):
        expect(page.get_by_role("img", name=chart).locator(".line").first).to_be_attached()
    expect(row(page, "SUCCESSFUL")).to_be_visible()
    page.get_by_role("link", name="Processes").click()
    expect(row(page, "upper@n2/", "the switch")).to_be_visible()


def test_an_admin_disables_and_enables(page, cluster):
    visit(page, cluster, "Tables")
    expect(row(page, "broken")).to_contain_text(MARKUP)
    expect(row(page, "n1-1", "n2-1", "active")).to_be_visible()
    press(page, "Disable LID gpu", confirm="Cancel")
    press(page, "Disable class upper", confirm="Disable")
    expect(row(page, "upper", "disabled")).to_be_visible()
    expect(row(page, "gpu", "enabled")).to_be_visible()
    cluster.run("call", "upper", "x", status=3)
    press(page, "Enable class upper")
    expect(page.get_by_role("status")).to_have_text("upper is enabled.")
    assert cluster.run("call", "upper", "x") == "X"


def test_a_parked_message_is_shown_as_text_and_removed(page, cluster):
    visit(page, cluster, "Queues")
    for body in (f"body {MARKUP}", "another"):
        cluster.run("send", "orders", body)
    expect(row(page, f"body {MARKUP}").locator(".prose")).to_contain_text(MARKUP)
    press(page, "Remove message 2 of orders", confirm="Remove")
    expect(page.get_by_role("status")).to_contain_text("Done")
    assert cluster.json("queue", "list")[0]["parked"] == 1


def test_a_refused_job_and_a_file_are_shown_as_text(page, cluster):
    name = "<img src=x onerror=alert(1)>"
    (cluster.home / name).write_text("true")
    cluster.run("file", "put", str(cluster.home / name), "n3:")
    job = cluster.run("job", "submit", "gpu", str(cluster.home / name)).strip()
    visit(page, cluster, "Jobs")
    expect(row(page, job, name, "refused", "runs no jobs")).to_be_visible()
    expect(row(page, "n3", name, "private")).to_be_visible()
    press(page, f"Purge {job}", confirm="Purge")
    expect(row(page, job)).to_have_count(0)
    press(page, "Idle n2")
    expect(row(page, "n2", "all", "Turn on")).to_be_visible()


def test_the_terminal_reaches_a_program_as_the_consoles_user(page, cluster):
    cluster.run("class", "add", "parrot", "--on", "n3", "--", "cat")
    visit(page, cluster, "Terminal")
    screen = page.get_by_role("log")
    expect(screen).to_contain_text("APPLICATION:")
    screen.press_sequentially(f"parrot\n1 {MARKUP}\n")
    expect(screen).to_contain_text(f"1 {MARKUP}\n1 {MARKUP}")
    expect(row(page, "n1", "admin", "parrot")).to_be_visible()
    page.goto("about:blank")
    until("its end", lambda: not cluster.json("station", "list"))


def test_events_arrive_as_text(page, cluster):
    visit(page, cluster, "Events")
    cluster.post("n1", "/v1/login", f'{{"user": "{MARKUP}", "password": "x"}}')
    cluster.run("lid", "add", "spare", "n1")
    expect(row(page, "refusal")).to_be_visible()
    expect(row(page, "added", "spare")).to_be_visible()


def test_a_failure_is_found_and_drawn_from_all_nodes(page, cluster):
    cluster.run("call", "broken@n3", "x", "--trace", status=1)
    visit(page, cluster, "Traces")
    page.get_by_label("Class").fill(MARKUP)
    press(page, "Search")
    expect(page.locator(".empty")).to_contain_text("No traces fit")
    page.get_by_label("Class").fill("broken")
    page.get_by_label("Only failures").check()
    press(page, "Search")
    row(page, "call broken", "WORKER_FAILED").get_by_role("link").click()
    expect(page.locator(".failure").first).to_contain_text(MARKUP)
    expect(page.locator("summary", has_text="call broken")).to_contain_text("n1")
    page.locator("summary", has_text="process broken").press("Enter")
    expect(page.locator("details[open]")).to_contain_text("broken@n3/")


def test_a_test_call_shows_its_reply_and_its_trace(page, cluster):
    visit(page, cluster, "Call")
    page.get_by_label("Address").fill(MARKUP)
    press(page, "Call")
    expect(page.locator(".failure").first).to_contain_text("BAD_GENERIC_NAME")
    page.get_by_label("Address").fill("upper")
    page.get_by_label("Body").fill(f"é {MARKUP}")
    press(page, "Call")
    expect(page.locator(".reply")).to_have_text(f"é {MARKUP.upper()}")
    expect(page.locator("summary", has_text="process upper")).to_be_visible()


def test_keys_reach_every_page_and_the_theme_is_kept(page, cluster):
    visit(page, cluster, "Overview")
    for key, name in enumerate(page.locator("nav a").all_inner_texts(), 1):
        page.keyboard.press(str(key % 10))
        expect(page.get_by_role("heading", level=1)).to_have_text(name)
    page.get_by_role("button", name="Theme").press("Enter")
    page.goto(f"{cluster.urls['n1']}/#/classes/{MARKUP.replace('/', '%2F')}")
    page.reload()
    expect(page.get_by_role("heading", level=1)).to_contain_text(MARKUP)
    expect(page.locator("html")).to_have_css("color-scheme", "dark")


def test_an_empty_cluster_a_drained_node_and_a_dead_one(page, tmp_path):
    with Cluster(tmp_path) as cluster:
        hints = {"Classes": "trunkline serve", "Processes": "None is", "Queues": "--audited"}
        for name, hint in hints.items():
            visit(page, cluster, name)
            expect(page.locator(".empty")).to_contain_text(hint)
        visit(page, cluster, "Overview")
        press(page, "Drain n3", confirm="Drain")
        expect(page.get_by_role("status")).to_have_text("n3 has drained and stopped.")
        expect(page.locator(".map .node.bad .name")).to_have_text("n3")
        os.kill(cluster.pids["n1"], signal.SIGKILL)
        expect(page.locator("#trouble")).to_contain_text("does not answer")
