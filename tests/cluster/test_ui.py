"""The web UI, in Chromium."""

import re
import signal
import subprocess
from pathlib import Path

import pytest
import requests
from playwright.sync_api import expect

from kubedag.cluster import kinds
from tests.cluster import rest
from tests.cluster.commands import kubeconfig_for, kubedag, restore_sigint
from tests.cluster.kubernetes_api import call_api, get_object
from tests.cluster.runs import HOLD
from tests.conftest import KUBEDAG, eventually
from tests.manifests import manifest, unique
from tests.manual import example
from tests.schedules import NOT_SOON
from tests.testbed import gitserver, node
from tests.testbed.browser import check_accessibility, sign_in
from tests.testbed.machine import environment

FLAKY = """\
# Fails once.
params:
  - {name: ROWS, type: integer, default: 3, maximum: 9, description: How many}
  - {name: ZONE, enum: [eu, us], default: eu}
schedule: "NOT_SOON"
steps:
  - {id: extract, run: 'echo "$ROWS rows from $ZONE"', output: SAID}
  - id: upload
    depends: extract
    run: test -e tried || { touch tried; printf '\\033[31mtarget is down\\033[0m\\n' >&2; exit 7; }
  - {id: report, depends: upload, run: echo done}
""".replace("NOT_SOON", NOT_SOON)
HOSTILE = "<img src=x onerror=alert(1)>"


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def follow(page, name):
    page.get_by_role("link", name=name, exact=True).first.click()


def editor(page):
    return page.get_by_role("textbox", name=re.compile("YAML|base config"))


def write(page, text):
    editor(page).click()
    page.keyboard.press("Control+a")
    page.keyboard.press("Delete")
    page.keyboard.insert_text(text)


def status(page):
    return page.get_by_label("The run's status")


def test_each_role_does_its_part_and_no_more(visit, new_team, team):
    tokens = {
        role: team.create_account(f"ui-{role}")
        for role in ("manager", "operator", "viewer", "stranger")
    }
    admin, name = visit("/namespaces"), unique("ui")
    check_accessibility(admin)
    sign_in(admin, rest.global_admin())
    press(admin, "New namespace")
    admin.get_by_label("Name", exact=True).fill(name)
    admin.get_by_label("Description").fill("Made in the browser")
    check_accessibility(admin)
    press(admin, "Create")
    expect(admin).to_have_title(f"Settings · {name} · kubedag")
    for role in ("manager", "operator", "viewer"):
        admin.get_by_role("combobox", name="Kind").select_option("ServiceAccount")
        admin.get_by_label("Name", exact=True).fill(f"{team.name}/ui-{role}")
        admin.get_by_role("combobox", name="Role").select_option(role)
        press(admin, "Grant")
        expect(admin.get_by_role("cell", name=role, exact=True)).to_be_visible()
        eventually(
            lambda role=role: (
                call_api("GET", kinds.NAMESPACES.path("", name), who=tokens[role])[0] == 200
            )
        )
    expect(admin.get_by_role("row", name="start runs").get_by_label("Yes")).to_have_count(2)
    check_accessibility(admin)

    manager = visit("/", tokens["manager"])
    expect(manager.get_by_text("No DAGs yet")).to_be_visible()
    follow(manager, "New DAG")
    manager.get_by_label("Name", exact=True).fill("flaky")
    write(manager, FLAKY.replace("depends: upload", "depends: uplod"))
    expect(manager.get_by_role("alert")).to_contain_text(
        'Line 11: steps[2].depends: depends on non-existent step "uplod"'
    )
    expect(manager.locator(".cm-line", has=manager.locator(".cm-lintRange-error"))).to_contain_text(
        "uplod"
    )
    check_accessibility(manager)
    write(manager, FLAKY)
    press(manager, "Create")
    expect(manager.get_by_label("Graph").get_by_role("button")).to_have_count(3)
    check_accessibility(manager)

    operator = visit(f"/ns/{name}/dags/flaky", tokens["operator"])
    press(operator, "Start")
    operator.get_by_label("ROWS").fill("5")
    operator.get_by_label("ZONE").select_option("us")
    press(operator, "Start the run")
    expect(status(operator)).to_have_text("Failed")
    step = operator.get_by_label("The chosen step")
    expect(step.get_by_role("heading")).to_have_text("upload")
    expect(step).to_contain_text("exit code 7in /workspace")
    expect(step.get_by_label("Log", exact=True).get_by_text("target is down")).to_have_css(
        "color", "rgb(255, 138, 143)"
    )
    check_accessibility(operator)

    viewer = visit(operator.url, tokens["viewer"])
    changes = viewer.get_by_role(
        "button", name=re.compile("^(Retry|Start$|Stop|Save|Delete|Suspend|Grant|Revoke|New )")
    )
    for path, sign in (
        (operator.url, "target is down"),
        (f"/ns/{name}/dags", "flaky"),
        (f"/ns/{name}/dags/flaky?tab=yaml", "# Fails once."),
        (f"/namespaces/{name}?tab=roles", "Effective permissions"),
        (f"/namespaces/{name}", "Default queue"),
    ):
        with viewer.expect_response("**/permissions"):
            viewer.goto(path)
        expect(viewer.get_by_text(sign).first).to_be_visible()
        check_accessibility(viewer)
        expect(changes.or_(viewer.get_by_role("link", name="New DAG"))).to_have_count(0)
    expect(viewer.get_by_label("Description")).to_be_disabled()

    stranger = visit(operator.url, tokens["stranger"])
    expect(stranger.get_by_role("alert")).to_contain_text("may not read runs")
    stranger.goto("/")
    expect(stranger.get_by_text("You have no role in any namespace")).to_be_visible()
    expect(stranger.get_by_label("Namespace", exact=True).locator("option")).to_have_text(
        ["All Namespaces"]
    )

    press(operator, "Retry")
    expect(status(operator)).to_have_text("Succeeded")
    press(operator, "Parameters and outputs")
    expect(operator.get_by_role("row", name="SAID")).to_contain_text("5 rows from us")
    press(operator, "Timeline")
    operator.get_by_label("Attempt").select_option("1")
    expect(status(operator)).to_have_text("Failed")
    check_accessibility(operator)
    for view in ("Runs", "Queues", "Git sync"):
        follow(operator, view)
        expect(operator).to_have_title(f"{view} · {name} · kubedag")
        check_accessibility(operator)

    admin.reload()
    press(admin, "Delete")
    expect(admin.get_by_text("Only an empty namespace")).to_be_visible()
    press(manager, "Delete")
    press(manager, "Delete the DAG")
    expect(manager.get_by_text("No DAGs yet")).to_be_visible()
    kubedag("history", "delete", "--all", "-n", name)
    admin.reload()
    press(admin, "Delete")
    press(admin, "Delete the namespace")
    assert eventually(lambda: not get_object(kinds.NAMESPACES, "", name))
    call_api("DELETE", kinds.CORE_NAMESPACES.path("", name))


def test_an_edit_survives_a_reload_an_expired_sign_in_and_a_conflict(visit, new_team):
    team, mine = new_team(), "# mine\nsteps: [{run: echo mine}]\n"
    token = team.add_member("admin")
    team.apply(
        manifest("DAG", "etl", spec="steps: [{run: echo old}]")
        | {"metadata": {"name": "etl", "labels": {"app.kubernetes.io/managed-by": "Helm"}}}
    )
    page = visit(f"/ns/{team.name}/dags/etl?tab=yaml", token)
    expect(page.get_by_text("Helm manages this DAG")).to_be_visible()
    write(page, mine)
    page.reload()
    expect(editor(page)).to_contain_text("echo mine")
    page.context.clear_cookies()
    expect(page.get_by_text("Your sign-in has expired")).to_be_visible()
    call_api("PATCH", kinds.DAGS.path(team.name, "etl"), {"spec": {"description": "theirs"}})
    sign_in(page, token)
    expect(page.get_by_text("-description: theirs")).to_be_visible()
    press(page, "Save")
    expect(page.get_by_role("alert")).to_contain_text("has changed since")
    press(page, "Go on with my text")
    press(page, "Save")
    expect(page.get_by_text("Saved", exact=True)).to_be_visible()
    assert rest.call("GET", f"/namespaces/{team.name}/dags/etl", token)["spec"] == mine

    follow(page, "Settings")
    page.get_by_label("Default queue").fill("main")
    expect(page.get_by_text("That holds for main")).to_be_visible()
    press(page, "Add a queue")
    page.get_by_label("Runs at once").fill("4")
    team.configure(description="set meanwhile")
    press(page, "Save")
    expect(page.get_by_text("Saved", exact=True)).to_be_visible()
    queues = get_object(kinds.NAMESPACES, "", team.name)["spec"]["queues"]
    assert queues == [{"name": "main", "maxConcurrency": 4}]
    press(page, "Base config")
    write(page, "env: {A: b}\nlog_dri: x\n")
    press(page, "Save")
    expect(page.get_by_role("alert")).to_contain_text("Line 2: log_dri")
    write(page, "env: {A: b}\n")
    press(page, "Save")
    expect(page.get_by_text("Saved", exact=True)).to_be_visible()
    spec = get_object(kinds.NAMESPACES, "", team.name)["spec"]
    assert (spec["description"], spec["defaults"], spec["baseConfig"]) == (
        "set meanwhile",
        {"queue": "main"},
        {"env": {"A": "b"}},
    )


def test_a_live_run_on_a_phone_with_hostile_text_a_long_log_and_a_queue(visit, new_team):
    team = new_team()
    steps = [
        {
            "id": "page",
            "action": "artifact.write",
            "with": {"path": "page.html", "content": HOSTILE},
        },
        {"id": "sub", "action": "dag.run", "with": {"dag": "inner"}},
        {
            "name": HOSTILE,
            "run": f"echo needle; seq 1 5000; echo '{HOSTILE}'; {HOLD}; echo released; sleep 600",
        },
    ]
    dag = team.apply_dag(
        {
            "type": "chain",
            "queue": "one",
            "description": HOSTILE,
            "steps": steps,
            "dags": [{"name": "inner", "steps": [{"run": "echo deep"}]}],
        }
    )
    run, waiting = team.start(dag).wait_for_log("holding"), team.start(dag)
    page = visit(
        f"/ns/{team.name}/queues",
        team.add_member("operator"),
        viewport={"width": 375, "height": 740},
    )
    expect(page.get_by_role("row", name=waiting.name)).to_contain_text('queue "one"')
    follow(page, run.name)
    log = page.get_by_label("Log", exact=True)
    expect(log).to_contain_text(HOSTILE)
    run.unblock()
    expect(log).to_contain_text("released")
    page.get_by_label("Search the log").fill("NEEDLE")
    expect(log.locator("mark")).to_have_text("needle")
    assert page.evaluate(
        "[document.documentElement.scrollWidth, document.querySelectorAll('main img').length]"
    ) == [
        375,
        0,
    ]
    check_accessibility(page)
    with page.expect_download() as download:
        follow(page, "Download the log")
    assert Path(download.value.path()).read_text().count("\n") == 5004
    press(page, "Stop")
    press(page, "Stop the run")
    expect(status(page)).to_have_text("Aborted")
    run.wait_until_stored()
    press(page, "Artifacts")
    with page.expect_download() as download:
        follow(page, "page.html")
    assert Path(download.value.path()).read_text() == HOSTILE
    page.get_by_label("Steps").get_by_role("button", name="sub").click()
    follow(page, "Open the sub-run")
    expect(log).to_contain_text("deep")
    page.get_by_label("Namespace", exact=True).select_option("")
    expect(page).to_have_title("Runs · All Namespaces · kubedag")
    page.get_by_role("combobox", name="Status").select_option("aborted")
    expect(page.get_by_role("row")).to_have_count(2)


def test_git_sync_is_set_up_pulled_reviewed_and_published(visit, new_team, node_network, tmp_path):
    team = new_team()
    with gitserver.serving(tmp_path / "git", node.ADDRESS, node_network) as git:
        git.commit("dags", {f"{name}.yaml": "# note\nsteps: [{run: echo old}]\n" for name in "ab"})
        page = visit(f"/namespaces/{team.name}", team.add_member("admin"))
        page.get_by_label("Keep the DAGs in step").check()
        page.get_by_role("textbox", name="Repository").fill(f"{git.url}/dags")
        press(page, "Save")
        expect(page.get_by_text("Saved", exact=True)).to_be_visible()
        follow(page, "Git sync")
        press(page, "Pull")
        expect(page.get_by_role("button", name="2 synced")).to_be_visible()
        for name, choice in (("a", "Commit and push"), ("b", "Discard")):
            call_api(
                "PATCH",
                kinds.DAGS.path(team.name, name),
                {"spec": {"steps": [{"run": "echo new"}]}},
            )
            press(page, f"Review {name}")
            expect(page.get_by_text("+steps: [{run: echo new}]")).to_be_visible()
            check_accessibility(page)
            press(page, choice)
            expect(page.get_by_role("dialog")).to_have_count(0)
            expect(page.get_by_role("button", name="2 synced")).to_be_visible()
        assert [git.read("dags", f"{name}.yaml")[-6:] for name in "ab"] == ["new}]\n", "old}]\n"]


def test_the_cookie_serves_only_the_pages_own_requests(team):
    token = team.add_member("manager")
    cookie = rest.send("POST", "/session", token).headers["Set-Cookie"]
    assert all(flag in cookie for flag in ("HttpOnly", "SameSite=strict"))
    path, headers = f"/namespaces/{team.name}/dags/validate", {"Cookie": f"kubedag-0={token}"}
    for more, code in (
        ({}, 403),
        ({"X-Kubedag-Page": "1"}, 200),
        ({"X-Kubedag-Page": "1", "Sec-Fetch-Site": "same-site"}, 403),
    ):
        assert (
            rest.send("POST", path, None, {"spec": ""}, headers=headers | more).status_code == code
        )
    policy = rest.send("GET", "/", None, root="").headers["Content-Security-Policy"]
    assert policy.startswith("default-src 'none'")
    assert "unsafe" not in policy


@pytest.mark.parametrize("role", ["manager", None], ids=["token", "certificate"])
def test_kubedag_ui_opens_the_browser_signed_in_and_nobody_else(visit, new_team, tmp_path, role):
    team = new_team()
    (opener := tmp_path / "browser").write_text(
        f'#!/bin/sh\necho "$1" > {tmp_path}/draft; mv {tmp_path}/draft {tmp_path}/opened\n'
    )
    opener.chmod(0o755)
    env = environment() | {"BROWSER": str(opener), "HOME": str(tmp_path)}
    env |= {"KUBECONFIG": kubeconfig_for(team.add_member(role))} if role else {}
    with subprocess.Popen(
        [KUBEDAG, *example("ui", "kubedag ui").split()[1:], "-n", team.name],
        env=env,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=restore_sigint,
    ) as command:
        try:
            address = re.search(r"http://\S+", command.stdout.readline())[0]
            eventually((tmp_path / "opened").exists)
            page = visit((tmp_path / "opened").read_text().strip(), address=address)
            follow(page, "New DAG")
            page.get_by_label("Name", exact=True).fill("hello")
            press(page, "Create")
            expect(page).to_have_url(f"{address}/ns/{team.name}/dags/hello")
            assert not list(tmp_path.glob("*.html"))
            (session := requests.Session()).trust_env = False
            for start in ("/", "//", "/%2F", "/ns/%2e%2e/"):
                assert session.get(f"{address}{start}api/v1/namespaces").status_code in (400, 401)
            assert session.get(address, headers={"Host": "other.example"}).status_code == 400
        finally:
            command.send_signal(signal.SIGINT)
