"""Which names a Namespace may have."""

from collections.abc import Iterable

from kubedag.resources.namespace import Namespace
from kubedag.settings import Settings
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import DEFAULT_NAMESPACE, check_namespace, short_id


def check_name(name: str, settings: Settings, taken: Iterable[str]) -> None:
    """`taken` holds the names that have a better claim to a storage folder."""
    check_namespace(name)
    if name == settings.namespace:
        raise KubedagError(f'"{name}" is where kubedag itself runs. Choose another name.')
    for other in (DEFAULT_NAMESPACE, *taken) if name != DEFAULT_NAMESPACE else ():
        if other != name and short_id(other) == short_id(name):
            raise KubedagError(
                f'"{name}" would share its storage folder with the namespace "{other}", because '
                "their short IDs collide. Choose another name."
            )


def older_namespaces(namespace: Namespace, others: Iterable[Namespace]) -> list[str]:
    """Those that win a collision with this one: any that was accepted first, else the older."""

    def rank(each: Namespace) -> tuple[bool, object, str]:
        ready = each.status.condition("Ready")
        return (
            not ready or ready.reason == "InvalidName",
            each.metadata.creation_timestamp,
            each.name,
        )

    return [other.name for other in others if rank(other) < rank(namespace)]
