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

from kubedag.settings import Agent
from kubedag.store.conversations import Message
from kubedag_runner.errors import KubedagError

_SECONDS_OF_SILENCE = 120
_MOST_TOKENS = 8192
_MOST_CHARACTERS = 400_000
_CAUSES: dict[type[Exception], str] = {
    exceptions.ModelRateLimitError: "is limiting the rate of requests. Try again in a moment",
    exceptions.ModelQuotaExceededError: "says that its quota is used up",
    exceptions.ModelAuthenticationError: "refuses the key in the chart's agent.keySecret",
    exceptions.ModelNotFoundError: "does not know the chart's agent.model",
    exceptions.ModelContextWindowExceededError: "finds the conversation too long. Start a new one",
    exceptions.ModelConnectionError: "cannot be reached, or stopped answering",
}


def model_for(settings: Agent, key: str) -> Model:
    # An OpenAI-compatible server may need no key, but the client insists on one.
    key, address = key or "none", settings.base_url or None
    if settings.provider == "anthropic":
        from pydantic_ai.models.anthropic import AnthropicModel
        from pydantic_ai.providers.anthropic import AnthropicProvider

        return AnthropicModel(
            settings.model, provider=AnthropicProvider(api_key=key, base_url=address)
        )
    from pydantic_ai.models.openai import OpenAIChatModel
    from pydantic_ai.providers.openai import OpenAIProvider

    return OpenAIChatModel(settings.model, provider=OpenAIProvider(address, key))


def _history(said: list[Message], prompt: str) -> list[messages.ModelMessage]:
    history: list[messages.ModelMessage] = [
        messages.ModelRequest([messages.SystemPromptPart(prompt)])
    ]
    for each in said:
        if each.role == "user":
            history.append(messages.ModelRequest([messages.UserPromptPart(each.text)]))
        elif each.role == "assistant":
            history.append(messages.ModelResponse([messages.TextPart(each.text)]))
        elif each.role == "tool":
            answer = each.text if each.outcome == "done" else f"{each.outcome}: {each.text}"
            before = history.pop().parts if history[-1].kind == "response" else []
            request = messages.ToolCallPart(each.tool, each.arguments, each.call_id)
            history.append(messages.ModelResponse([*before, request]))
            history.append(
                messages.ModelRequest([messages.ToolReturnPart(each.tool, answer, each.call_id)])
            )
    return history


async def reply(
    model: Model, prompt: str, said: list[Message], tools: Mapping[str, type[BaseModel]]
) -> AsyncIterator[str | Message]:
    """Its text as it comes, and then its tool calls. Raises KubedagError."""
    offered = [
        ToolDefinition(
            name=name,
            description=inspect.getdoc(tool),
            parameters_json_schema=tool.model_json_schema(),
            strict=False,
        )
        for name, tool in tools.items()
    ]
    length = 0
    try:
        async with model_request_stream(
            model,
            _history(said, prompt),
            model_settings={"timeout": _SECONDS_OF_SILENCE, "max_tokens": _MOST_TOKENS},
            model_request_parameters=ModelRequestParameters(function_tools=offered),
        ) as stream:
            async for event in stream:
                match event:
                    case (
                        messages.PartStartEvent(part=messages.TextPart(content=text))
                        | messages.PartDeltaEvent(delta=messages.TextPartDelta(content_delta=text))
                    ):
                        length += len(text)
                        yield text
                if (length := length + 1) > _MOST_CHARACTERS:
                    raise KubedagError("The model's reply did not end, and was cut off.")
            response = stream.get()
    except KubedagError:
        raise
    except Exception as error:
        # Never the provider's own words, which can quote the key.
        status = getattr(error, "status_code", None)
        usual = f"answered with status {status}" if status else "gave an answer that cannot be read"
        cause = next((text for kind, text in _CAUSES.items() if isinstance(error, kind)), usual)
        raise KubedagError(f"The model's provider {cause}.") from error
    for part in response.tool_calls:
        try:
            arguments = part.args_as_dict(raise_if_invalid=True)
        except (ValueError, AssertionError):
            raise KubedagError(
                "The model made a tool call that is not valid JSON. Ask again."
            ) from None
        name = re.sub(r"[^\w-]", "_", part.tool_name, flags=re.ASCII)[:50] or "_"
        yield Message(
            role="tool", tool=name, arguments=arguments, call_id=f"call_{secrets.token_hex(8)}"
        )
    if response.finish_reason == "length":
        raise KubedagError("The model's reply reached its limit of length.")
