"""The endpoints that start, follow and delete the Job of a `k8s.run` step."""

from pydantic import field_serializer, field_validator

from kubedag_runner.protocol.endpoints import JsonEndpoint
from kubedag_runner.protocol.job_options import JobOptions
from kubedag_runner.protocol.message import Empty, Message
from kubedag_runner.protocol.workloads import LogEndpoint, StateEndpoint, WorkloadState


class StartJobRequest(Message):
    """Asks for a Job, which the server builds under the namespace's rules."""

    job: JobOptions
    command: list[str]
    secret: list[str]
    """The words of the command and the values of variables that hold a secret."""

    @field_validator("job", mode="before")
    @classmethod
    def _ignore_unknown_options(cls, options: object) -> JobOptions:
        """Drop a newer runner's options. The runner has checked the workflow's strictly."""
        return JobOptions.model_validate(options, extra="ignore")

    @field_serializer("job")
    def _omit_defaults(self, job: JobOptions) -> object:
        """Send only the options in use, because the first release refuses any that it lacks."""
        return job.model_dump(exclude_defaults=True)


START_JOB = JsonEndpoint[StartJobRequest, Empty]("PUT", "/jobs/{workload}", Empty)
GET_JOB = StateEndpoint("GET", "/jobs/{workload}", WorkloadState)
FOLLOW_JOB_LOG = LogEndpoint("GET", "/jobs/{workload}/log")
DELETE_JOB = JsonEndpoint[None, Empty]("DELETE", "/jobs/{workload}", Empty)
