"""The command line's parser, its completion and its errors."""

import argparse
import json
import shlex
import socket
import subprocess
from importlib import import_module

import pytest

from kubedag.cli.grammar import build_parser


def all_command_parsers(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield command
                yield from all_command_parsers(command)


def test_every_command_has_examples_and_they_parse():
    for command in all_command_parsers(build_parser()):
        examples = command.epilog.splitlines()[1:]
        assert examples, command.prog
        for example in examples:
            words = shlex.split(example)[1:]
            end = next((n for n, word in enumerate(words) if word in ("--", "|", ">", ">>")), None)
            assert build_parser().parse_args(words[:end]).handler, example


def test_every_command_names_a_function_that_exists():
    handlers = {command.get_default("handler") for command in all_command_parsers(build_parser())}
    handlers.remove("")  # A group such as `sync` has only subcommands.
    assert "runs.start" in handlers
    for handler in handlers:
        module, function = handler.split(".")
        modules = ["local_runs", "cluster_runs"] if module == "runs" else [module]
        for name in modules:
            assert callable(getattr(import_module(f"kubedag.cli.{name}"), function)), handler


def test_bash_completes_commands_and_options(project):
    script = project.cli("completion", "bash").out
    completion_request = (
        'COMP_WORDS=(kubedag {}); COMP_CWORD={}; _shtab_kubedag; echo "${{COMPREPLY[@]}}"\n'
    )
    script += completion_request.format("hist", 1)
    script += completion_request.format("namespace create --default-q", 3)
    answers = subprocess.run(["bash"], input=script, capture_output=True, text=True).stdout.split()
    assert answers == ["history", "--default-queue"]


def test_a_parameter_without_the_dashes_is_explained(project):
    assert "Parameters come after --" in project.cli("start", "dag.yaml", "COUNT=5").err


def test_a_missing_or_unreachable_cluster_is_explained_in_one_line(project):
    assert project.cli("list").err.endswith("cannot be used: there is no such file.\n")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        server = f"https://127.0.0.1:{closed.getsockname()[1]}"
        config = {
            "clusters": [{"name": "a", "cluster": {"server": server}}],
            "users": [{"name": "a", "user": {"token": "t"}}],
            "contexts": [{"name": "a", "context": {"cluster": "a", "user": "a"}}],
            "current-context": "a",
        }
        project.write("config", json.dumps(config))
        project.write("broken", "clusters: [")
        for words, message in [
            (["--kubeconfig", "config", "list"], f"The cluster at {server} cannot be reached"),
            (["list", "--kubeconfig", "config", "--context", "b"], "config cannot be used"),
            (["list", "--kubeconfig", "broken"], "broken cannot be used"),
            (["logs", "a/b/c", "--kubeconfig", "config"], '"a/b" cannot name a namespace'),
            (["logs", "aa/b", "-n", "cc", "--kubeconfig", "config"], "contradict"),
        ]:
            result = project.cli(*words)
            assert (result.code, result.err.count("\n")) == (1, 1), result.err
            assert message in result.err


@pytest.mark.parametrize(
    ("choice", "left"), [(["--status", "failed"], 1), (["--older-than", "1d"], 2), (["--all"], 0)]
)
def test_local_history_is_deleted_only_as_far_as_asked(project, choice, left):
    for command in ("true", "false"):
        project.start(f"steps: [{{run: '{command}'}}]")
    assert "Say which runs" in project.cli("history", "delete", "dag.yaml").err
    assert project.cli("history", "delete", "dag.yaml", *choice).code == 0
    assert len(json.loads(project.cli("history", "-o", "json").out)) == left
