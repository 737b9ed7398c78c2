"""Talks to the model, through pydantic-ai. Only a server that has a model ever imports this."""

import inspect
import re
import secrets
from collections.abc import AsyncIterator, Mapping

from pydantic import BaseModel
from pydantic_ai import exceptions, messages
from pydantic_ai.direct import model_request_stream
from pydantic_ai.models import Model, ModelRequestParameters
from pydantic_ai.tools import ToolDefinition

from kubedag.settings import AgentSettings
from kubedag.store.conversations import Message
from kubedag_runner.errors import KubedagError

_READ_TIMEOUT_SECONDS = 120
_MAX_REPLY_TOKENS = 8192
_MAX_REPLY_CHARS = 400_000
"""Ends a reply from a provider that ignores the limit of tokens."""
_MAX_TOOL_NAME_CHARS = 50
_ERROR_CAUSES: dict[type[Exception], str] = {
    exceptions.ModelRateLimitError: "is limiting the rate of requests. Try again in a moment",
    exceptions.ModelQuotaExceededError: "says that its quota is used up",
    exceptions.ModelAuthenticationError: "refuses the key in the chart's agent.keySecret",
    exceptions.ModelNotFoundError: "does not know the chart's agent.model",
    exceptions.ModelContextWindowExceededError: "finds the conversation too long. Start a new one",
    exceptions.ModelConnectionError: "cannot be reached, or stopped answering",
}


def create_model(settings: AgentSettings, api_key: str) -> Model:
    """Return a client of the model. Only the library of the chosen provider is imported."""
    # An OpenAI-compatible server may need no key, but the client insists on one.
    api_key = api_key or "none"
    base_url = settings.base_url or None
    if settings.provider == "anthropic":
        from pydantic_ai.models.anthropic import AnthropicModel
        from pydantic_ai.providers.anthropic import AnthropicProvider

        provider = AnthropicProvider(api_key=api_key, base_url=base_url)
        return AnthropicModel(settings.model, provider=provider)
    from pydantic_ai.models.openai import OpenAIChatModel
    from pydantic_ai.providers.openai import OpenAIProvider

    return OpenAIChatModel(settings.model, provider=OpenAIProvider(base_url, api_key))


async def stream_reply(
    model: Model, prompt: str, conversation: list[Message], tools: Mapping[str, type[BaseModel]]
) -> AsyncIterator[str | Message]:
    """Yield the model's text as it comes, and then its tool calls. Raises KubedagError."""
    definitions = [_define_tool(name, tool) for name, tool in tools.items()]
    length = 0
    try:
        async with model_request_stream(
            model,
            _to_model_messages(prompt, conversation),
            model_settings={"timeout": _READ_TIMEOUT_SECONDS, "max_tokens": _MAX_REPLY_TOKENS},
            model_request_parameters=ModelRequestParameters(function_tools=definitions),
        ) as stream:
            async for event in stream:
                text = _text_in(event)
                if text:
                    yield text
                # An event without text counts too, so that an endless tool call is cut off.
                length += len(text) + 1
                if length > _MAX_REPLY_CHARS:
                    raise KubedagError("The model's reply did not end, and was cut off.")
            response = stream.get()
    except KubedagError:
        raise
    except Exception as error:
        raise KubedagError(f"The model's provider {_describe_error(error)}.") from error
    for tool_call in response.tool_calls:
        yield _to_tool_message(tool_call)
    if response.finish_reason == "length":
        raise KubedagError("The model's reply reached its limit of length.")


def _define_tool(name: str, tool: type[BaseModel]) -> ToolDefinition:
    return ToolDefinition(
        name=name,
        description=inspect.getdoc(tool),
        parameters_json_schema=tool.model_json_schema(),
        strict=False,
    )


def _to_model_messages(prompt: str, conversation: list[Message]) -> list[messages.ModelMessage]:
    """Convert a stored conversation for pydantic-ai. Errors are only for the user."""
    history: list[messages.ModelMessage] = [
        messages.ModelRequest([messages.SystemPromptPart(prompt)])
    ]
    for message in conversation:
        if message.role == "user":
            history.append(messages.ModelRequest([messages.UserPromptPart(message.text)]))
        elif message.role == "assistant":
            history.append(messages.ModelResponse([messages.TextPart(message.text)]))
        elif message.role == "tool":
            _append_tool_call(history, message)
    return history


def _append_tool_call(history: list[messages.ModelMessage], message: Message) -> None:
    """Append a tool call and its result. The call joins the text that the model said before it."""
    parts: list[messages.ModelResponsePart] = []
    previous = history[-1]
    if isinstance(previous, messages.ModelResponse):
        history.pop()
        parts += previous.parts
    parts.append(messages.ToolCallPart(message.tool, message.arguments, message.call_id))
    history.append(messages.ModelResponse(parts))

    result = message.text if message.outcome == "done" else f"{message.outcome}: {message.text}"
    result_part = messages.ToolReturnPart(message.tool, result, message.call_id)
    history.append(messages.ModelRequest([result_part]))


def _text_in(event: object) -> str:
    match event:
        case messages.PartStartEvent(part=messages.TextPart(content=text)):
            return text
        case messages.PartDeltaEvent(delta=messages.TextPartDelta(content_delta=text)):
            return text
    return ""


def _describe_error(error: Exception) -> str:
    """Say what the provider did, but never in its own words, which can quote the key."""
    for error_type, cause in _ERROR_CAUSES.items():
        if isinstance(error, error_type):
            return cause
    status = getattr(error, "status_code", None)
    return f"answered with status {status}" if status else "gave an answer that cannot be read"


def _to_tool_message(tool_call: messages.ToolCallPart) -> Message:
    try:
        arguments = tool_call.args_as_dict(raise_if_invalid=True)
    except (ValueError, AssertionError):
        raise KubedagError(
            "The model made a tool call that is not valid JSON. Ask again."
        ) from None
    # The name goes back to the provider with the conversation, so it must be one that it takes.
    safe_name = re.sub(r"[^\w-]", "_", tool_call.tool_name, flags=re.ASCII)
    return Message(
        role="tool",
        tool=safe_name[:_MAX_TOOL_NAME_CHARS] or "_",
        arguments=arguments,
        call_id=f"call_{secrets.token_hex(8)}",
    )
