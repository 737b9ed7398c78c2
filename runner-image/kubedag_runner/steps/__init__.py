"""Lists the step types. Each is a subclass of `Action`, imported when a workflow first names it."""

from functools import cache
from importlib import import_module

from kubedag_runner.steps.contract import Action

STEP_TYPES = {
    "run": "shell:Run",
    "foreach": "foreach:Foreach",
    "package": "package:Call",
    "exec": "direct:Exec",
    "dag.run": "subdag:Call",
    "dag.enqueue": "subdag:Enqueue",
    "outputs.write": "outputs:Write",
    "artifact.write": "artifact:Write",
    "artifact.read": "artifact:Read",
    "artifact.list": "artifact:List",
    "file.stat": "file:Stat",
    "file.read": "file:Read",
    "file.write": "file:Write",
    "file.copy": "file:Copy",
    "file.move": "file:Move",
    "file.delete": "file:Delete",
    "file.mkdir": "file:Mkdir",
    "file.list": "file:List",
    "docker.run": "container:Run",
    "container.run": "container:Run",
    "k8s.run": "kubernetes:Run",
    "kubernetes.run": "kubernetes:Run",
    "ssh.run": "ssh:Run",
    "sftp.upload": "ssh:Upload",
    "sftp.download": "ssh:Download",
    "http.request": "http:Request",
    "jq.filter": "jq:Filter",
    "wait.duration": "wait:Duration",
    "wait.until": "wait:Until",
    "wait.file": "wait:File",
    "wait.http": "wait:Http",
    "router.route": "router:Route",
    "log.write": "log:Write",
    "git.checkout": "git:Checkout",
    "mail.send": "mail:Send",
    "template.render": "template:Render",
    "sqlite.query": "sqlite:Query",
    "noop": "noop:Noop",
}
"""Each step type's class, as `module:Class` in this package."""

ACTIONS = sorted(STEP_TYPES.keys() - {"run", "foreach", "package"})
"""The names that a step can give as its `action`. The other three are chosen by a step's shape."""


@cache
def step_type(name: str) -> type[Action]:
    """Import and return the class of a step type."""
    module_name, _, class_name = STEP_TYPES[name].partition(":")
    module = import_module(f"{__name__}.{module_name}")
    action_type: type[Action] = getattr(module, class_name)
    return action_type
