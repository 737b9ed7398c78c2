"""Finds out what a caller may do. Kubernetes RBAC is asked for each request."""

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient
from kubedag.resources.base import GROUP
from kubedag.resources.session import User
from kubedag.server.http.errors import HttpError
from kubedag.tenancy.permissions import Permission


class Authorizer:
    """Checks a user's permissions with SubjectAccessReviews."""

    def __init__(self, cluster: KubernetesClient) -> None:
        self._cluster = cluster

    async def allows(self, user: User, permission: Permission, namespace: str) -> bool:
        """Whether the user has a permission in a namespace, or with "" in all namespaces."""
        attributes = {"group": GROUP, "resource": permission.resource, "verb": permission.verb}
        if permission is Permission.CREATE_NAMESPACES:
            attributes["name"] = ""
        elif permission.resource == kinds.NAMESPACES.plural:
            # A Namespace is cluster-scoped, so RBAC grants it by name.
            attributes["name"] = namespace
        else:
            attributes["namespace"] = namespace
        spec = {
            "user": user.username,
            "uid": user.uid,
            "groups": user.groups,
            "extra": user.extra,
            "resourceAttributes": attributes,
        }
        review = await self._cluster.create(kinds.ACCESS_REVIEWS, {"metadata": {}, "spec": spec})
        return bool(review["status"]["allowed"])

    async def require(self, user: User, permission: Permission, namespace: str) -> None:
        """Refuse the request with 403 unless the user has the permission.

        The answer is the same whether or not the namespace exists.
        """
        if await self.allows(user, permission, namespace):
            return
        scope = "" if permission is Permission.CREATE_NAMESPACES else f' in "{namespace}"'
        raise HttpError(
            403,
            f"{user.username} may not {permission.action}{scope}. That takes the role "
            f"{permission.role}.",
        )
