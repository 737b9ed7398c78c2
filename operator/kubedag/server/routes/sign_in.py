"""Routes by which a browser signs in and out."""

from fastapi import Response

from kubedag.resources.base import ApiModel
from kubedag.server.auth.authenticator import bearer_token
from kubedag.server.auth.cookies import credential_headers, set_token_cookies
from kubedag.server.routing.registry import API_PREFIX, Access, Call, Routes, unaudited
from kubedag.tenancy.permissions import Permission

route = Routes("signing in", f"{API_PREFIX}/session")


class Caller(ApiModel):
    """The user who is signed in."""

    user: str
    may_create_namespaces: bool


@route("GET", "", Access.ANY_USER)
async def get_caller(call: Call) -> Caller:
    return Caller(
        user=call.user.username,
        may_create_namespaces=await call.allows(Permission.CREATE_NAMESPACES),
    )


@route("POST", "", Access.ANY_USER, status_code=204)
@unaudited
async def sign_in(call: Call, response: Response) -> None:
    """Put the request's token in a cookie."""
    token = bearer_token(credential_headers(call.request))
    set_token_cookies(call.request, response, token)


@route("DELETE", "", Access.ANY_USER, status_code=204)
@unaudited
async def sign_out(call: Call, response: Response) -> None:
    set_token_cookies(call.request, response, token="")
