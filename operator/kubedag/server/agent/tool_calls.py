"""Takes one tool call through its checks, its approval, its execution and the audit log."""

from enum import Enum, auto

from kubedag.server.agent import tools
from kubedag.server.audit.auditor import AuditResult, audit_result
from kubedag.server.http.errors import EXPECTED_ERRORS, HttpError, to_http_error
from kubedag.server.routing.registry import Call
from kubedag.store.conversations import Message

_DECLINED = "The user declined. Do not try it in another way."
_MAX_QUOTED_CHARS = 50


class Consent(Enum):
    """What the user has said about a tool call."""

    NOT_ASKED = auto()
    APPROVED = auto()
    DECLINED = auto()


async def handle_tool_call(
    call: Call, request: Message, consent: Consent, **audit_fields: str
) -> Message:
    """Return the request with its outcome, or with its preview if it has yet to be approved.

    Every outcome is audited, with `audit_fields`. A preview is not.
    """
    audit_object = ""

    async def audit(result: AuditResult) -> None:
        action = tools.audit_action(request.tool)
        await call.audit(result, action=action, object=audit_object, **audit_fields)

    try:
        tool = _parse_tool(request)
        audit_object = tool.audit_object
        if consent is Consent.DECLINED:
            text = _DECLINED
            result = AuditResult("declined")
        else:
            await call.require(tool.permission)
            preview = await tool.preview(call) if consent is Consent.NOT_ASKED else None
            if preview:
                return request.replace(preview=preview.text, basis=preview.version)
            text = await tool.execute(call, request.basis)
            result = AuditResult("done")
    except tools.CommandFailedError as error:
        text = str(error)
        result = AuditResult("failed")
    except EXPECTED_ERRORS as error:
        text = to_http_error(error).detail
        result = audit_result(error)
    except BaseException:
        await audit(AuditResult("failed"))
        raise
    await audit(result)
    return request.replace(outcome=result.outcome, text=_fit_result(text))


def unknown_tool_error(name: str) -> HttpError:
    return HttpError(400, f'There is no tool "{name[:_MAX_QUOTED_CHARS]}".')


def _parse_tool(request: Message) -> tools.Tool:
    if request.tool not in tools.TOOLS:
        raise unknown_tool_error(request.tool)
    return tools.TOOLS[request.tool].model_validate(request.arguments)


def _fit_result(text: str) -> str:
    """Cut a result to its limit, and replace the characters that UTF-8 cannot encode."""
    if len(text) > tools.MAX_RESULT_CHARS:
        text = text[: tools.MAX_RESULT_CHARS] + "\n[The rest is cut off.]"
    return text.encode(errors="replace").decode()
