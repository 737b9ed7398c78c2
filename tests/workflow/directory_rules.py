"""Every working-directory rule. The same table runs on this machine and in a pod.

In a case, @BESIDE is the DAG file's directory, @HOME the home directory, and @ABS an absolute
directory that does not exist yet.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Case:
    """Holds a workflow, its files and base config, and the outputs that its run must have."""

    workflow: str
    expected: dict[str, str]

    files: dict[str, str] = field(default_factory=dict)
    base: dict | None = None


PRINT_DIRECTORY = "steps: [{run: pwd, output: AT}]"
CALL_CHILD = "action: dag.run, with: {dag: child}"
RELAY_CHILD_OUTPUT = "{run: \"echo '${R.outputs.AT}'\", output: AT, depends: call}"
PRINT_SCRIPT_FOLDER = 'run: "dirname $0\\n"'
COUNT_LEFTOVERS = "{depends: script, run: 'ls -A sub | wc -l', output: LEFT}"
SCHEMA = '{"type": "object", "properties": {"FROM": {"default": "%s"}}}'
FROM = "steps: [{run: echo $FROM, output: FROM}]"

RULES = {
    "the DAG file's directory is the default": Case(PRINT_DIRECTORY, {"AT": "@BESIDE"}),
    "a relative directory starts at the DAG file": Case(
        f"working_dir: ./a/../b\n{PRINT_DIRECTORY}", {"AT": "@BESIDE/b"}
    ),
    "an absolute directory is made": Case(
        "working_dir: '@ABS/team'\nsteps: [{run: touch file && pwd, output: AT}]",
        {"AT": "@ABS/team"},
    ),
    "a tilde is home": Case(f"workingDir: ~/jobs\n{PRINT_DIRECTORY}", {"AT": "@HOME/jobs"}),
    "variables are expanded at run time": Case(
        f"params: [{{name: P, eval: '`echo late`'}}]\nenv: {{ROOT: '@ABS'}}\nworking_dir: $ROOT/${{params.P}}\n{PRINT_DIRECTORY}",
        {"AT": "@ABS/late"},
    ),
    "the per-run directory can be chosen": Case(
        "working_dir: ${context.paths.work_dir}\nsteps: [{run: 'test $PWD = $DAG_RUN_WORK_DIR && echo same', output: AT}]",
        {"AT": "same"},
    ),
    "the base config's survives a DAG that sets none": Case(
        PRINT_DIRECTORY, {"AT": "@ABS/base"}, base={"working_dir": "@ABS/base"}
    ),
    "the DAG's own beats the base config's": Case(
        f"working_dir: own\n{PRINT_DIRECTORY}", {"AT": "@BESIDE/own"}, base={"working_dir": "base"}
    ),
    "a step's directory starts at the DAG's and is in PWD": Case(
        "working_dir: dag\nsteps: [{working_dir: ' step ', action: exec, with: {command: printenv, args: [PWD]}, output: AT}]",
        {"AT": "@BESIDE/dag/step"},
    ),
    "a step's directory can be absolute or at home": Case(
        "steps: [{dir: '@ABS/s', run: pwd, output: A}, {dir: ~/s, run: pwd, output: B}]",
        {"A": "@ABS/s", "B": "@HOME/s"},
    ),
    "the DAG's variables come before the process's": Case(
        "env: {PATH: '/usr/bin:/bin', SHELL: mine}\nsteps: [{working_dir: $HOME/$SHELL, run: pwd, output: AT}]",
        {"AT": "@HOME/mine"},
    ),
    "a step's directory moves no other step": Case(
        "type: chain\nsteps: [{working_dir: sub, run: cd /}, {run: pwd, output: AT}]",
        {"AT": "@BESIDE"},
    ),
    "directories get their modes": Case(
        "working_dir: dag\nsteps: [{working_dir: step, run: 'stat -c %A .. . | tr s x | xargs', output: MODES}]",
        {"MODES": "drwxr-xr-x drwxr-x---"},
    ),
    "a script lies in the step's directory and is removed": Case(
        f"steps: [{{id: script, working_dir: sub, {PRINT_SCRIPT_FOLDER}, output: AT}}, {COUNT_LEFTOVERS}]",
        {"AT": "@BESIDE/sub", "LEFT": "0"},
    ),
    "a script is removed after a failure": Case(
        f'steps: [{{id: script, working_dir: sub, run: "exit 1\\n", continue_on: failed}}, {COUNT_LEFTOVERS}]',
        {"LEFT": "0"},
    ),
    "a script is removed after it was stopped": Case(
        f'steps: [{{id: script, working_dir: sub, run: "sleep 60\\n", timeout_sec: 1, continue_on: failed}}, {COUNT_LEFTOVERS}]',
        {"LEFT": "0"},
    ),
    "a script runs in a read-only directory": Case(
        'steps: [{working_dir: /sys, run: "pwd\\n", output: AT}]', {"AT": "/sys"}
    ),
    "a sub-DAG inherits the calling step's, before the base config's": Case(
        f"steps: [{{id: call, working_dir: caller, {CALL_CHILD}, output: R}}, {RELAY_CHILD_OUTPUT}]\n---\nname: child\n{PRINT_DIRECTORY}",
        {"AT": "@BESIDE/base/caller"},
        base={"working_dir": "base"},
    ),
    "a sub-DAG's own beats the inherited one": Case(
        f"steps: [{{id: call, working_dir: caller, {CALL_CHILD}, output: R}}, {RELAY_CHILD_OUTPUT}]\n---\nname: child\nworking_dir: own\n{PRINT_DIRECTORY}",
        {"AT": "@BESIDE/own"},
    ),
    "inheritance holds at any depth": Case(
        f"steps: [{{id: call, working_dir: one, action: dag.run, with: {{dag: middle}}, output: R}}, {RELAY_CHILD_OUTPUT}]\n"
        f"---\nname: middle\nsteps: [{{id: call, working_dir: two, {CALL_CHILD}, output: R}}, {RELAY_CHILD_OUTPUT}]\n"
        f"---\nname: child\n{PRINT_DIRECTORY}",
        {"AT": "@BESIDE/one/two"},
    ),
    "inheritance holds in a fan-out": Case(
        f"steps: [{{id: call, working_dir: fan, {CALL_CHILD}, parallel: [a, b], output: R}},\n"
        "  {depends: call, run: 'echo ${R.outputs[0].AT} ${R.outputs[1].AT}', output: AT}]\n"
        f"---\nname: child\n{PRINT_DIRECTORY}",
        {"AT": "@BESIDE/fan @BESIDE/fan"},
    ),
    "dotenv is looked for in the working directory first": Case(
        f"working_dir: sub\n{FROM}",
        {"FROM": "sub"},
        {".env": "FROM=beside", "sub/.env": "FROM=sub"},
    ),
    "dotenv is then looked for beside the DAG file": Case(
        f"working_dir: sub\n{FROM}", {"FROM": "beside"}, {".env": "FROM=beside"}
    ),
    "dot env is always loaded, and first": Case(
        "dotenv: [more.env, absent.env]\nsteps: [{run: echo $A $B, output: BOTH}]",
        {"BOTH": "first second"},
        {".env": "A=first\nB=first", "more.env": "B=second"},
    ),
    "a schema is looked for in the working directory first": Case(
        f"working_dir: sub\nparams: {{schema: in/s.json}}\n{FROM}",
        {"FROM": "sub"},
        {"sub/in/s.json": SCHEMA % "sub", "in/s.json": SCHEMA % "beside"},
    ),
    "a schema is then looked for beside the DAG file": Case(
        f"working_dir: sub\nparams: {{schema: s.json}}\n{FROM}",
        {"FROM": "beside"},
        {"s.json": SCHEMA % "beside"},
    ),
}


def fill_placeholders(text, beside, home, absolute):
    """Replace the placeholders in a case's text with real directories."""
    return (
        text.replace("@BESIDE", str(beside))
        .replace("@HOME", str(home))
        .replace("@ABS", str(absolute))
    )
