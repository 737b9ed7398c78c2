"""How pod settings are checked and merged. The real API server is the judge of what is valid."""

import itertools
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from kubernetes.utils import parse_quantity as kubernetes_quantity
from pydantic import ValidationError

from kubedag.cluster import kinds
from kubedag.cluster.errors import ApiError
from kubedag.resources.runner import Runner
from kubedag_runner.workflow.pod_settings import merge_pod_settings, parse_quantity

RESOURCE_NAMES = ("memory", "ephemeral-storage", "gpu", "nvidia.com/gpu", "Bad_Domain/gpu")
AMOUNTS = (None, "1", "2", "1500m")
CASES = [
    *(
        {"resources": {bound: {name: amount} for bound, amount in bounds.items() if amount}}
        for name, request, limit in itertools.product(RESOURCE_NAMES, AMOUNTS, AMOUNTS)
        for bounds in [{"requests": request, "limits": limit}]
    ),
    {"resources": {"limits": {"hugepages-2Mi": "2Mi"}}},
    {"resources": {"limits": {"hugepages-2Mi": "2Mi", "memory": "1Gi"}}},
    *(
        {"tolerations": [{"key": key, "operator": operator, "value": value}]}
        for key, operator, value in itertools.product(
            ("a", "a.b/c", "a..b/c", "a b"), ("Equal", "Exists"), ("", "x", "x y")
        )
    ),
    *(
        {"labels": {key: value}}
        for key in ("a", "A/b", "a/b/c", "é")
        for value in ("", "-", "x" * 64)
    ),
    *({"annotations": {key: "any text"}} for key in ("a", "A.b/c", "a b", "/a")),
    *({"serviceAccountName": name} for name in ("a..b", "a.-b", "a/b")),
]


def is_valid(settings):
    try:
        Runner.model_validate(settings)
    except ValidationError:
        return False
    return True


async def is_admitted(admin, settings):
    settings = dict(settings)
    metadata = {"name": "probe", "namespace": "judge"}
    metadata |= {key: settings.pop(key) for key in ("labels", "annotations") if key in settings}
    container = {"name": "a", "image": "a", "resources": settings.pop("resources", {})}
    try:
        pod = {"metadata": metadata, "spec": settings | {"containers": [container]}}
        await admin.create(kinds.PODS, pod, is_dry_run=True)
    except ApiError:
        return False
    return True


async def test_runner_takes_exactly_what_kubernetes_takes(admin):
    await admin.create(kinds.CORE_NAMESPACES, {"metadata": {"name": "judge"}})
    await admin.new_account("judge", "default")
    verdicts = {json.dumps(case): await is_admitted(admin, case) for case in CASES}
    assert set(verdicts.values()) == {True, False}
    assert {json.dumps(case): is_valid(case) for case in CASES} == verdicts


@given(
    st.from_regex(r"[0-9]{1,6}(\.[0-9]{1,3})?", fullmatch=True),
    st.sampled_from(["", "m", "k", "M", "G", "Ki", "Mi", "Gi", "Ti", "e3"]),
)
def test_a_quantity_means_what_the_kubernetes_client_says(number, suffix):
    assert parse_quantity(number + suffix) == kubernetes_quantity(number + suffix)


def test_an_invalid_pod_is_refused_by_validate(project):
    volumes = "[{mountPath: /a, emptyDir: {}}, {mountPath: /a/, emptyDir: {}}]"
    for runner, message in {
        "{resources: {requests: {memory: 1Gi}, limits: {memory: 100Mi}}}": "is above its limit",
        "{resources: {limits: {gpu: 1}}}": "such as nvidia.com/gpu",
        f"{{volumes: {volumes}}}": "2 volumes are mounted at /a",
        "{labels: {kubedag.dev/run: other}}": "is reserved",
    }.items():
        result = project.validate(f"runner: {runner}\nsteps: [{{run: ls}}]")
        assert (result.code, message in result.out + result.err) == (1, True), result


def test_a_container_that_gets_no_gpu_is_warned_of(project):
    gpu = "runner: {resources: {limits: {nvidia.com/gpu: 1}}}\n"
    result = project.validate(gpu + "steps: [{run: ls}, {id: b, run: ls, container: {image: a}}]")
    assert 'the container of "b" does not get nvidia.com/gpu' in result.out + result.err
    result = project.validate(gpu + "container: {image: a}\nsteps: [{run: ls}]")
    assert "does not get" not in result.out + result.err


def volume(path, size="1Mi"):
    return {"mountPath": path, "emptyDir": {"sizeLimit": size}}


@pytest.mark.parametrize(
    ("inherited", "own", "merged"),
    [
        (
            {"volumes": [volume("/ca"), volume("/a")]},
            {"volumes": [volume("/a/", "2Mi")]},
            {"volumes": [volume("/ca"), volume("/a/", "2Mi")]},
        ),
        ({"volumes": [volume("/ca")]}, {"volumes": []}, {"volumes": []}),
        (
            {"nodeSelector": {"a": "1"}},
            {"node_selector": {"b": "2"}},
            {"nodeSelector": {"a": "1", "b": "2"}},
        ),
        (
            {"tolerations": [{"key": "a"}]},
            {"tolerations": [{"key": "b"}, {"key": "a"}]},
            {"tolerations": [{"key": "b"}, {"key": "a"}]},
        ),
        (
            {"resources": {"limits": {"memory": "1Gi", "cpu": "1"}}},
            {"resources": {"requests": {"memory": "2Gi"}}},
            {"resources": {"requests": {"memory": "2Gi"}, "limits": {"memory": "2Gi", "cpu": "1"}}},
        ),
        (
            {"resources": {"requests": {"memory": "1Gi"}}},
            {"resources": {"limits": {"memory": "100Mi"}}},
            {"resources": {"requests": {"memory": "100Mi"}, "limits": {"memory": "100Mi"}}},
        ),
    ],
)
def test_own_settings_are_laid_over_inherited_ones(inherited, own, merged):
    assert merge_pod_settings(inherited, own) == merged


BOUNDS = st.dictionaries(
    st.sampled_from(["cpu", "memory", "a.b/gpu"]), st.sampled_from(["1", "2", "3"]), max_size=3
)
VALID_RESOURCES = st.fixed_dictionaries(
    {"resources": st.dictionaries(st.sampled_from(["requests", "limits"]), BOUNDS.filter(bool))}
).filter(is_valid)


@given(VALID_RESOURCES, VALID_RESOURCES)
def test_valid_resources_merge_to_valid_ones_that_keep_the_own(inherited, own):
    merged = merge_pod_settings(inherited, own)
    assert is_valid(merged)
    for bound, amounts in own["resources"].items():
        assert merged["resources"][bound].items() >= amounts.items()
