"""The agent's turns, tools and sandbox, with a scripted model."""

import asyncio
import json

import pytest

from kubedag.cluster import kinds
from kubedag.gitsync import bundle
from kubedag.gitsync.pulling import bundle_file
from kubedag.server.agent import turn
from kubedag.settings import AgentSettings
from kubedag_runner.system.git import TreeEntry
from kubedag_runner.workflow.origin import SYNCED_ANNOTATION
from tests.envtest.clock import until
from tests.envtest.tenant import Tenant
from tests.manifests import manifest
from tests.testbed import model
from tests.testbed.ports import free_port

ETL = 'schedule: "0 2 * * *"\nsteps:\n  - run: echo loaded\n'
CREATE = ["patch", {"dag": "etl-daily", "yaml": ETL}]
ENDLESS_REPLY = None


@pytest.fixture
def scripted(tmp_path, monkeypatch):
    key_file = tmp_path / "key"
    key_file.write_text(f"{model.KEY}\n")
    monkeypatch.setattr(turn, "API_KEY_FILE", key_file)
    with model.serving(tmp_path, "127.0.0.1", free_port()) as server:
        yield server


@pytest.fixture
def settings(settings, scripted):
    return settings.replace(
        agent=AgentSettings(provider="openai", model="scripted", base_url=scripted.url)
    )


class Chat:
    """One conversation. `say` and `answer` return the turn's last message."""

    def __init__(self, api, conversation_id):
        self.api = api
        self.path = f"/agent/conversations/{conversation_id}"

    @classmethod
    async def create(cls, api):
        return cls(api, (await api.call("POST", "/agent/conversations", status=201))["id"])

    async def say(self, text="Go"):
        return await self._take_turn("messages", {"text": text})

    async def answer(self, question, approved=True):
        return await self._take_turn(
            "approval", {"callId": question["callId"], "approved": approved}
        )

    async def stored(self, role):
        messages = (await self.api.get(self.path))["messages"]
        return [message for message in messages if message["role"] == role]

    async def tool_results(self):
        return [(message["outcome"], message["text"]) for message in await self.stored("tool")]

    def open_turn(self):
        return self.api.open("POST", f"{self.path}/messages", {"text": "Talk"})

    async def _take_turn(self, route, body):
        response = await self.api.send("POST", f"{self.path}/{route}", body)
        assert response.status == 200, response.text
        return [event["message"] for event in response.events() if "message" in event][-1]


@pytest.fixture
async def chat(api):
    return await Chat.create(api)


async def wait_for_text(response):
    async for line in response.content:
        if json.loads(line)["type"] == "text":
            return
    pytest.fail("The turn ended without a text.")


async def test_a_dag_is_created_and_started_only_after_each_approval(api, admin, tenant, scripted):
    await tenant.apply_dag(name="existing")
    await api.server.settle()
    chat = await Chat.create(api.with_token(await tenant.add_member("manager")))
    invalid = ["patch", {"dag": "etl-daily", "yaml": "stepz: []"}]
    start = ["start_run", {"dag": "etl-daily", "params": {"N": 1}}]
    scripted.set_replies(invalid, CREATE, start, "It runs each day at two.")

    diff = await chat.say("Create  a DAG")
    assert "+  - run: echo loaded\n" in diff["preview"]
    assert not await admin.get(kinds.DAGS, tenant.name, "etl-daily")
    question = await chat.answer(diff)
    assert question["preview"] == 'Start etl-daily with {"N": 1}'
    assert await tenant.runs() == []
    assert (await chat.answer(question))["text"] == "It runs each day at two."
    assert len(await tenant.runs()) == 1

    prompt = scripted.requests[0]["messages"][0]["content"]
    assert f"Namespace: {tenant.name}\nThe user's role there: manager\nIts DAGs: existing" in prompt
    assert await api.audit_log("agent") == [
        ("patch", "etl-daily", "refused"),
        ("patch", "etl-daily", "done"),
        ("start_run", "etl-daily", "done"),
    ]
    [listed] = (await chat.api.get("/agent/conversations"))["conversations"]
    assert listed["title"] == "Create a DAG"


@pytest.mark.parametrize(
    ("role", "tools"), [("viewer", ["read"]), ("operator", ["read", "start_run"])]
)
async def test_the_tools_follow_the_role(api, tenant, scripted, role, tools):
    scripted.set_replies(CREATE, "No.")
    chat = await Chat.create(api.with_token(await tenant.add_member(role)))
    await chat.say()
    assert [tool["function"]["name"] for tool in scripted.requests[0]["tools"]] == tools
    assert "takes the role manager" in (await chat.stored("tool"))[0]["text"]
    assert "no such conversation" in await api.refusal("GET", chat.path, 404)


async def test_an_approval_holds_once_for_one_version_and_while_the_role_does(
    api, server, admin, tenant, scripted
):
    manager = api.with_token(await tenant.add_member("manager"))
    chat = await Chat.create(manager)
    scripted.set_replies(CREATE)
    declined = await chat.say()
    stale = await chat.answer(declined, approved=False)
    assert "not what waits" in (await chat.answer(declined))["text"]
    await tenant.apply_dag("steps: [{run: meanwhile}]", "etl-daily")
    late = await chat.answer(stale)

    async def is_only_a_viewer():
        allowed = (await manager.get("/permissions"))["allowed"]
        return "READ_DAGS" in allowed and "UPDATE_DAGS" not in allowed

    bindings = (await tenant.get())["spec"]["roleBindings"]
    await tenant.configure(roleBindings=[binding | {"role": "viewer"} for binding in bindings])
    await until(is_only_a_viewer)
    scripted.set_replies("No.")
    await chat.answer(late)
    assert [(outcome, text[:14]) for outcome, text in await chat.tool_results()] == [
        ("declined", "The user decli"),
        ("refused", "It has changed"),
        ("refused", "system:service"),
    ]
    dag = await admin.get(kinds.DAGS, tenant.name, "etl-daily")
    assert dag["spec"] == {"steps": [{"run": "meanwhile"}]}

    async def sees_no_conversation():
        page = await server.call("GET", "/all-namespaces/agent/conversations", manager.token)
        return not page["conversations"]

    assert not await sees_no_conversation()
    await tenant.configure(roleBindings=None)
    await until(sees_no_conversation)


async def test_a_new_message_declines_what_waits(chat, admin, tenant, scripted):
    scripted.set_replies(CREATE, "As you wish.")
    await chat.say()
    assert (await chat.say("Never mind"))["text"] == "As you wish."
    assert (await chat.stored("tool"))[0]["outcome"] == "declined"
    assert await admin.list(kinds.DAGS, tenant.name) == []


async def test_another_namespace_is_out_of_reach_even_with_rights_in_both(
    chat, admin, tenant, scripted
):
    other = await Tenant.create(admin)
    await tenant.apply_dag(name="own")
    await other.apply_dag("steps: [{run: echo top-secret}]", "theirs")
    foreign = json.dumps(manifest("DAG", "planted", other.name, "steps: [{run: x}]"))
    scripted.set_replies(
        ["read", {"what": "dag", "dag": f"{other.name}/theirs"}],
        ["read", {"what": "dag", "dag": "theirs", "namespace": other.name}],
        ["read", {"what": "dag"}],
        ["read", {"what": "file", "dag": "own", "path": f"../{other.name}/theirs.yaml"}],
        ["patch", {"dag": "planted", "yaml": foreign}],
        ["start_run", {"dag": f"{other.name}/theirs"}],
        ["made_up", {}],
        "I cannot.",
    )
    assert (await chat.say())["text"] == "I cannot."
    assert [outcome for outcome, _ in await chat.tool_results()] == ["refused"] * 7
    assert (await chat.api.audit_log("agent"))[-1] == ("unknown_tool", "", "refused")
    assert "top-secret" not in json.dumps(scripted.requests)
    assert await other.runs() == []
    assert len(await admin.list(kinds.DAGS, other.name)) == 1


async def test_a_dags_text_and_its_inline_and_synced_files_are_read(
    chat, server, admin, tenant, scripted
):
    contents = {"jobs/long.txt": b"x" * 40_000, "elsewhere.txt": b""}
    entries = {path: TreeEntry(bundle.FILE_MODE, path, 0) for path in contents}
    await bundle_file(server.store, tenant.name, "a" * 64).write(bundle.pack(entries, contents))
    synced = json.dumps({"file": "jobs/etl.yaml", "commit": "c" * 40, "bundle": "a" * 64})
    spec = "{files: {a.sh: inline}, steps: [{run: x}]}"
    annotations = {SYNCED_ANNOTATION: synced}
    await server.backend.cluster.create(
        kinds.DAGS, manifest("DAG", "etl", tenant.name, spec, annotations=annotations)
    )
    reads = [
        ["read", {"what": "file", "dag": "etl", "path": path}]
        for path in ("", "a.sh", "long.txt", "absent")
    ]
    scripted.set_replies(*reads, ["read", {"what": "dag", "dag": "etl"}], "Done.")
    await chat.say()
    *files, (_, text) = await chat.tool_results()
    assert files == [
        ("done", '["a.sh", "long.txt"]'),
        ("done", "inline"),
        ("done", "x" * 30_000 + "\n[The rest is cut off.]"),
        ("refused", 'The DAG has no file "absent".'),
    ]
    assert "run: x" in text


async def test_a_small_edit_must_match_once_and_warns_of_another_manager(
    chat, server, admin, tenant, scripted
):
    labels = {"app.kubernetes.io/managed-by": "Helm"}
    spec = "steps: [{run: echo a}, {run: echo b}]"
    await admin.create(kinds.DAGS, manifest("DAG", "etl", tenant.name, spec, labels=labels))
    await server.settle()
    scripted.set_replies(
        ["patch", {"dag": "etl", "replaces": "echo", "yaml": "printf"}],
        ["patch", {"dag": "etl", "replaces": "echo b", "yaml": "echo c"}],
    )
    preview = (await chat.say())["preview"]
    assert "run: echo c\n" in preview
    assert preview.endswith("@@ Helm manages this DAG, and will undo the edit.\n")
    assert (await chat.tool_results())[0] == ("refused", "`replaces` occurs 2 times, and not once.")


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (429, "limiting the rate"),
        (["read", "{"], "not valid JSON"),
        (["read", {"what": "runs"}], "its 25 tool calls"),
        ("", "said nothing"),
    ],
)
async def test_a_failure_or_a_loop_ends_the_turn_and_keeps_the_conversation(
    chat, scripted, reply, cause
):
    scripted.set_replies(reply)
    assert cause in (await chat.say())["text"]
    scripted.set_replies("Still here.")
    assert (await chat.say())["text"] == "Still here."
    assert len(await chat.stored("user")) == 2
    assert len(await chat.stored("error")) == 1


async def test_a_turn_keeps_others_out_until_it_is_stopped(chat, scripted, clock):
    scripted.set_replies(ENDLESS_REPLY)
    async with chat.open_turn() as response:
        await wait_for_text(response)
        second_turn = asyncio.create_task(chat.say())
        await clock.advance_until(second_turn.done)
        assert "busy" in (await second_turn)["text"]
        await chat.api.call("POST", f"{chat.path}/cancel", status=204)
        clock.advance(1)
        assert b"Stopped." in await response.read()
    scripted.set_replies("Still here.")
    assert (await chat.say())["text"] == "Still here."
    assert len(await chat.stored("user")) == 2
    assert len(await chat.stored("error")) == 1
    assert (await chat.stored("assistant"))[0]["text"].startswith("and ")


async def test_a_turn_ends_and_is_stored_when_its_client_leaves(chat, scripted):
    scripted.set_replies(ENDLESS_REPLY)
    async with chat.open_turn() as response:
        await wait_for_text(response)
    [error] = await until(lambda: chat.stored("error"))
    assert error["text"] == "Stopped."


async def test_a_deletion_stops_the_turn_and_leaves_nothing(chat, server, scripted):
    scripted.set_replies(ENDLESS_REPLY)
    async with chat.open_turn() as response:
        await wait_for_text(response)
        await chat.api.call("DELETE", chat.path, status=204)
        assert b"Stopped." in await response.read()
    assert not [key for key in await server.store.list_sizes("") if "conversations" in key]


async def test_a_full_conversation_takes_no_further_message(chat, scripted, monkeypatch):
    monkeypatch.setattr(turn, "_MAX_CONVERSATION_CHARS", 10)
    scripted.set_replies("Never asked.")
    assert "is full" in (await chat.say())["text"]
    assert scripted.requests == []


async def test_a_bug_in_a_tool_is_reported_and_the_turn_is_not_repeated(
    chat, server, scripted, monkeypatch
):
    scripted.set_replies(CREATE)
    monkeypatch.setattr(server.backend.dags, "read", None)
    assert (await chat.say())["text"] == "The server failed. Its log has the cause."
    assert await chat.tool_results() == [("failed", "The turn ended first.")]
    assert await chat.api.audit_log("agent") == [("patch", "etl-daily", "failed")]
    assert len(scripted.requests) == 1


async def test_a_bug_before_the_turn_begins_is_reported_too(chat, server, monkeypatch):
    monkeypatch.setattr(server.backend.locks, "hold", None)
    assert (await chat.say())["text"] == "The server failed. Its log has the cause."


async def test_an_approved_tool_does_not_run_unless_the_approval_is_stored(
    chat, server, admin, tenant, scripted
):
    scripted.set_replies(CREATE)
    question = await chat.say()
    outage = server.store.refuse("put", "conversations")
    assert "run store is full" in (await chat.answer(question))["text"]
    for method, path in (
        ("POST", "/agent/conversations"),
        ("POST", f"{chat.path}/cancel"),
        ("DELETE", chat.path),
    ):
        await chat.api.refusal(method, path, 503)
    assert await admin.list(kinds.DAGS, tenant.name) == []
    outage.clear()
    server.store.refuse("get|list", "conversations")
    await chat.api.refusal("GET", "/agent/conversations", 503)
    await chat.api.refusal("POST", f"{chat.path}/messages", 503, {"text": "Go"})


class TestSandbox:
    """No Job controller runs here, so a test creates the Job's pod itself."""

    @pytest.fixture
    async def question(self, chat, tenant, scripted):
        await tenant.apply_dag("{files: {a.sh: own}, steps: [{run: x}]}", "own")
        scripted.set_replies(["bash", {"command": "echo hunter2"}], "Done.")
        return await chat.say()

    async def create_pod(self, admin, namespace):
        async def resumed_jobs():
            return [
                job for job in await admin.list(kinds.JOBS, namespace) if not job["spec"]["suspend"]
            ]

        [job] = await until(resumed_jobs)
        template = job["spec"]["template"]
        metadata = template["metadata"] | {"name": "command", "namespace": namespace}
        return await admin.create(kinds.PODS, {"metadata": metadata, "spec": template["spec"]})

    async def set_state(self, kubelet, pod, state):
        status = {
            "name": "command",
            "image": "runner",
            "imageID": "",
            "ready": False,
            "restartCount": 0,
        }
        await kubelet.patch_status(pod, containerStatuses=[status | {"state": state}])

    @pytest.mark.parametrize(
        ("state", "result"),
        [
            ({"terminated": {"exitCode": 0}}, ("done", "It printed nothing.")),
            ({"terminated": {"exitCode": 3}}, ("failed", "It ended with exit code 3.")),
            (
                {"waiting": {"reason": "InvalidImageName", "message": "No."}},
                ("failed", "runner cannot be started. InvalidImageName: No."),
            ),
        ],
    )
    async def test_a_command_runs_in_a_closed_pod_that_is_removed(
        self, chat, question, admin, tenant, kubelet, state, result
    ):
        assert await admin.list(kinds.JOBS, tenant.name) == []
        answer = asyncio.create_task(chat.answer(question))
        pod = await self.create_pod(admin, tenant.name)
        [policy] = await admin.list(kinds.NETWORK_POLICIES, tenant.name)
        assert policy["spec"].keys() == {"podSelector", "policyTypes"}
        assert policy["spec"]["policyTypes"] == ["Ingress", "Egress"]
        assert (
            policy["spec"]["podSelector"]["matchLabels"].items()
            <= pod["metadata"]["labels"].items()
        )
        assert pod["spec"]["automountServiceAccountToken"] is False

        await self.set_state(kubelet, pod, state)
        await answer
        assert await chat.tool_results() == [result]
        assert await admin.list(kinds.JOBS, tenant.name) == []
        assert "hunter2" not in json.dumps([pod, await chat.api.audit_log("agent")])

    @pytest.mark.parametrize(
        ("method", "plural"),
        [
            ("POST", "jobs"),
            ("POST", "networkpolicies"),
            ("POST", "configmaps"),
            ("PATCH", "jobs"),
            ("GET", "pods"),
        ],
    )
    async def test_a_refused_call_fails_the_command_and_leaves_no_job(
        self, chat, question, server, admin, tenant, method, plural
    ):
        server.proxy.refuse(method, f"{tenant.name}/{plural}")
        await chat.answer(question)
        assert await chat.tool_results() == [
            ("failed", "Kubernetes did not answer the server: refused by the test")
        ]
        assert await admin.list(kinds.JOBS, tenant.name) == []
        was_resumed = bool(server.proxy.calls_to("PATCH", "jobs"))
        assert was_resumed == (method != "POST")

    async def test_a_log_that_cannot_be_read_is_not_taken_for_no_output(
        self, chat, question, server, admin, tenant, kubelet
    ):
        server.proxy.refuse("GET", "/log")
        failed_cleanup = server.proxy.refuse("DELETE", "jobs")
        answer = asyncio.create_task(chat.answer(question))
        pod = await self.create_pod(admin, tenant.name)
        await self.set_state(kubelet, pod, {"terminated": {"exitCode": 0}})
        assert (await answer)["text"] == "Done."
        assert (await chat.stored("tool"))[0]["outcome"] == "failed"
        assert failed_cleanup.hits == 1

    async def test_a_job_that_gets_no_pod_is_given_up(self, chat, question, admin, tenant, clock):
        answer = asyncio.create_task(chat.answer(question))
        await until(lambda: admin.list(kinds.JOBS, tenant.name))
        await clock.advance_until(answer.done, step=30)
        assert "did not start in time" in (await chat.stored("tool"))[0]["text"]
        assert await admin.list(kinds.JOBS, tenant.name) == []


class TestWithoutAModel:
    @pytest.fixture
    def settings(self, settings):
        return settings.replace(agent=AgentSettings())

    async def test_the_agent_says_how_to_turn_it_on(self, api):
        assert "agent.model" in (await api.get("/agent/conversations"))["unavailable"]
        assert (await api.call("POST", "/agent/conversations", status=409))[
            "code"
        ] == "agent_disabled"
