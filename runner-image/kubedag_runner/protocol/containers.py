"""The endpoints that add a step's container to the run's pod, and follow it."""

from pydantic import ConfigDict, Field

from kubedag_runner.containers.in_pods import ContainerMount
from kubedag_runner.protocol.endpoints import JsonEndpoint
from kubedag_runner.protocol.message import Empty, Message
from kubedag_runner.protocol.workloads import LogEndpoint, StateEndpoint, WorkloadState


class Entrypoint(Message):
    """What to pass to the image's own entrypoint. The server keeps all of it in a Secret."""

    arguments: list[str]
    env: dict[str, str]


class AddContainerRequest(Message):
    """Asks for an ephemeral container. Unlike other messages, it is snake_case in JSON."""

    model_config = ConfigDict(alias_generator=None)

    image: str = Field(pattern=r"^\S{1,512}$")
    pull_policy: str
    working_dir: str
    user: str
    mounts: list[ContainerMount]
    entrypoint: Entrypoint | None = None
    """Without one, the container runs the agent and waits for commands."""


ADD_CONTAINER = JsonEndpoint[AddContainerRequest, Empty]("PUT", "/containers/{workload}", Empty)
GET_CONTAINER = StateEndpoint("GET", "/containers/{workload}", WorkloadState)
FOLLOW_CONTAINER_LOG = LogEndpoint("GET", "/containers/{workload}/log")
