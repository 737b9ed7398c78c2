"""The examples of the README and the manual.

Those that need nothing from outside are run as they stand. One that names a made-up host, image,
file or run is checked by whatever would take it: the loader, the API server, Helm or the parser.
"""

import os
import re
import shlex
import subprocess
import textwrap
from pathlib import Path

import pytest
import yaml

from kubedag.cli.grammar import build_parser
from tests.cluster import kit
from tests.conftest import KUBEDAG
from tests.testbed import release
from tests.testbed.machine import ROOT, environment, free_port, run

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
_FROM_OUTSIDE = re.compile(r"example\.com|acme/|tools:|secrets:|schema\.json|\./\w+\.sh")


def blocks(page, language):
    return [
        textwrap.dedent(text)
        for text in re.findall(
            rf"^ *```{language}\n(.*?)^ *```$", page.read_text(), re.DOTALL | re.MULTILINE
        )
    ]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "yaml")], ids=lambda page: page.name
)
def test_each_yaml_example_is_taken_and_runs_where_it_can(page, project):
    values = yaml.safe_load((release.CHART / "values.yaml").read_text())
    for text in blocks(page, "yaml"):
        first = next(yaml.safe_load_all(text))
        if "kind" in first:
            first["metadata"] = first["metadata"] | (
                {"name": kit.unique("doc")}
                if first["kind"] == "Namespace"
                else {"namespace": "default"}
            )
            kit.kubectl("create", "--dry-run=server", "-f", "-", stdin=first)
        elif first.keys() <= values.keys():
            run("helm", "template", release.CHART, "-f", "-", input=text, cwd=ROOT)
            continue
        if first.get("kind", "DAG") == "DAG":
            whole = (
                text if {"steps", "kind"} & first.keys() else f"{text}steps: [{{run: 'true'}}]\n"
            )
            result = project.validate(whole) if _FROM_OUTSIDE.search(text) else project.start(whole)
            assert result.code == 0, text + result.err


def test_each_command_and_each_link_exists():
    for page in PAGES:
        for line in re.findall(
            r"^(?:\w+=\$\()?kubedag ([^#|>)\n]*)", "".join(blocks(page, "sh")), re.MULTILINE
        ):
            build_parser().parse_args(shlex.split(line.partition(" -- ")[0]))
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / (file or page.name)
            assert target.exists(), (page.name, file)
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
            assert not anchor or anchor in [
                re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
            ], (page.name, file, anchor)


def test_the_guides_work_word_for_word(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    guides = blocks(ROOT / "README.md", "sh")[2:]
    for name in ("adding-a-team", "api", "audit", "actions"):
        guides += blocks(ROOT / f"docs/{name}.md", "sh")
    port = str(free_port())
    script = (
        "".join(guides)
        .replace("8080", port)
        .replace(" &\n", f" &\nuntil curl -s localhost:{port}/api/v1/health; do sleep 0.2; done\n")
    )
    env = environment() | {
        "KUBEDAG_HOME": str(tmp_path),
        "NO_PROXY": "localhost",
        "no_proxy": "localhost",
    }
    env["PATH"] = f"{Path(KUBEDAG).parent}{os.pathsep}{env['PATH']}"
    try:
        result = subprocess.run(
            ["bash", "-exc", f"trap 'kill $(jobs -p)' EXIT\n{script}"],
            cwd=tmp_path,
            env=env,
            capture_output=True,
            text=True,
            timeout=400,
        )
        assert result.returncode == 0, result.stderr[-2000:]
        assert (result.stdout.count('"dagRunId"'), result.stdout.count("4 orders") > 1) == (2, True)
    finally:
        for name in ("team-alpha", "team-beta"):
            kit.remove_namespace(name)
