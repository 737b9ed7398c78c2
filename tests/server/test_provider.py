"""The real clients of both providers, against a scripted server."""

import asyncio
import json

import pytest

from kubedag.server.agent import provider
from kubedag.server.agent.tools import TOOLS
from kubedag.settings import AgentSettings
from kubedag.store.conversations import Message
from kubedag_runner.errors import KubedagError
from tests.testbed import model
from tests.testbed.ports import free_port


@pytest.fixture(params=["anthropic", "openai"])
def scripted(request, tmp_path):
    """The scripted server, and a function that returns the parts of its reply to a conversation."""
    with model.serving(tmp_path, "127.0.0.1", free_port()) as server:

        def ask(*messages, key=model.KEY):
            async def collect():
                client = provider.create_model(
                    AgentSettings(provider=request.param, model="scripted", base_url=server.url),
                    key,
                )
                return [
                    part
                    async for part in provider.stream_reply(
                        client, "The prompt", [Message(role="user", text="Hello"), *messages], TOOLS
                    )
                ]

            return asyncio.run(collect())

        yield server, ask


def test_text_streams_and_a_tool_call_goes_there_and_back(scripted):
    server, ask = scripted
    server.set_replies(["read", {"what": "dags"}], "There are no DAGs here.")
    [call] = ask()
    assert (call.tool, call.arguments) == ("read", {"what": "dags"})
    parts = ask(
        Message(role="assistant", text="Looking."),
        call.replace(outcome="refused", text="not yours"),
    )
    assert (len(parts) > 2, "".join(parts)) == (True, "There are no DAGs here.")
    sent = json.dumps(server.requests[1])
    assert all(
        text in sent for text in ("The prompt", "Looking.", "refused: not yours", "start_run")
    )
    assert sent.count(call.call_id) == 2


@pytest.mark.parametrize(
    ("reply", "key", "cause"),
    [
        (429, model.KEY, "limiting the rate"),
        (500, model.KEY, "status 500"),
        ("text", "wrong", "refuses the key"),
        (["read", '{"what": '], model.KEY, "not valid JSON"),
    ],
)
def test_a_fault_is_named_and_shows_no_key(scripted, reply, key, cause):
    server, ask = scripted
    server.set_replies(reply)
    with pytest.raises(KubedagError, match=cause) as raised:
        ask(key=key)
    assert model.KEY not in str(raised.value)
