"""Works out which DAG resource a step means by the name that it calls.

A name such as `reports/daily` is the path of a file, and resources have no folders. Git sync names
that DAG `daily` and notes its file. `convert` and `apply` name it `reports-daily`. Either way it is
a DAG of the caller's own namespace.
"""

import posixpath
from pathlib import PurePosixPath

from kubedag_runner.loading.definition import Definition
from kubedag_runner.names import is_in_subfolder, strip_yaml_suffix, to_resource_name
from kubedag_runner.workflow.origin import SyncedSource


def converted_name(called: str) -> str:
    """Return the name of the resource that `convert` and `apply` make for a called DAG."""
    if is_in_subfolder(called):
        return to_resource_name(posixpath.normpath(called).replace("/", "-"))
    return to_resource_name(called)


def candidate_names(called: str) -> list[str]:
    """Return the resources that a called name may mean, in the order in which to try them."""
    return list(dict.fromkeys([to_resource_name(called), converted_name(called)]))


def is_called_dag(candidate: Definition, called: str, caller: Definition) -> bool:
    """Return whether one of `candidate_names` is the DAG that the caller means.

    `other/name` must not run a DAG that merely has the same last part.
    """
    if candidate.name == converted_name(called):
        return True
    synced = SyncedSource.parse(candidate.source.synced)
    if not synced:
        return False
    caller_synced = SyncedSource.parse(caller.source.synced)
    # The name starts at the caller's folder or, if that was called in this way too, further up.
    folders = PurePosixPath(caller_synced.file if caller_synced else "file").parents
    return PurePosixPath(strip_yaml_suffix(synced.file)) in [folder / called for folder in folders]


def describe_missing_file(called: str) -> str:
    """Return the error for a name such as `other/name` that leads to no DAG."""
    return (
        f'"{called}" is no file below the DAG\'s folder. If it names another namespace, that is '
        "refused: a sub-DAG must be in its caller's."
    )
