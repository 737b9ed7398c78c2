"""Small workflows, each with the result that Dagu 2.15.1 gave for it.

A step shows a value by putting it into an `output` variable, so the same case runs in a pod too.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Case:
    workflow: str
    outputs: dict[str, str]
    phase: str = "Succeeded"
    params: tuple[str, ...] = ()
    files: dict[str, str] = field(default_factory=dict)


def logging_child(text, params="{F: ''}"):
    """Return a sub-DAG that appends a line to the file `seen`, which `SHOW_SEEN` prints."""
    return f"""
---
name: child
working_dir: .
params: {params}
steps: [{{run: 'echo "{text}" >> seen'}}]
"""


SHOW_SEEN = "{run: sort seen | paste -sd /, output: SEEN}"


def splitting(text, items):
    return Case(
        f"""
type: chain
working_dir: .
steps:
  - {{run: "printf '{text}'", output: TEXT}}
  - {{action: dag.run, with: {{dag: child, params: {{F: x}}}}, parallel: "${{TEXT}}"}}
  - {SHOW_SEEN}{logging_child("$ITEM")}""",
        {"SEEN": items},
    )


def repeating(policy, count):
    return Case(
        f"""
working_dir: .
steps: [{{run: echo x >> n; grep -c x n, output: COUNT, repeat_policy: {policy}}}]
""",
        {"COUNT": str(count)},
    )


DEFAULTS = {
    "a condition with expected repeats until": repeating(
        "{condition: '${COUNT}', expected: '3', limit: 6}", 3
    ),
    "a condition alone repeats while": repeating(
        "{condition: 'test $(grep -c x n) -lt 3', limit: 6}", 3
    ),
    "an exit code alone repeats while": repeating("{exit_code: [0], limit: 2}", 2),
    "a limit alone does not repeat": repeating("{limit: 3}", 1),
    "repeat false leaves the mode open": repeating(
        "{repeat: false, condition: '${COUNT}', expected: '3', limit: 6}", 3
    ),
    "a run in which no step succeeded has failed": Case(
        """
steps:
  - {run: exit 4, continue_on: failed}
  - {run: echo, preconditions: ["false"]}
""",
        {},
        "Failed",
    ),
    "one success beside an excused failure is partial": Case(
        "steps: [{run: exit 4, continue_on: failed}, {run: 'true'}]", {}, "PartiallySucceeded"
    ),
    "an excused failure still fails its foreach item": Case(
        "steps: [{foreach: {items: [a], steps: [{run: exit 1, continue_on: failed}, {run: 'true'}]}}]",
        {},
        "Failed",
    ),
    "repeats share their retries": Case(
        """
type: chain
working_dir: .
steps:
  - run: echo x >> n; test $(($(grep -c x n) % 2)) = 0
    retry_policy: {limit: 1, interval_sec: 0}
    repeat_policy: {repeat: while, condition: "true", limit: 3}
    continue_on: failed
  - {run: grep -c x n, output: TRIES}
""",
        {"TRIES": "4"},
    ),
    "a failed init handler aborts": Case(
        "handler_on: {init: {run: exit 1}}\nsteps: [{run: 'true'}]", {}, "Aborted"
    ),
    "defaults reach a foreach and not its steps": Case(
        """
type: chain
working_dir: .
defaults: {retry_policy: {limit: 2, interval_sec: 0}}
steps:
  - {id: loop, foreach: {items: [a], steps: [{run: echo x >> n; false}]}, continue_on: failed}
  - {run: grep -c x n, output: TRIES}
""",
        {"TRIES": "3"},
        "PartiallySucceeded",
    ),
}

VALUES = {
    "lines are items": splitting(r"Q1 a.csv\\n\\n Q2 b, c.csv", "Q1 a.csv/Q2 b, c.csv"),
    "commas keep spaces": splitting("a b, c d,", "a b/c d"),
    "the most frequent separator splits": splitting("a,b,c;d", "a/b/c;d"),
    "spaces split when nothing else does": splitting(r"a \"b c\" d", "a/b c/d"),
    "items with equal parameters stay apart, and equal items merge": Case(
        f"""
type: chain
working_dir: .
steps:
  - {{action: dag.run, with: {{dag: child, params: {{F: full}}}}, parallel: [a, b, a]}}
  - {SHOW_SEEN}{logging_child("$F $ITEM")}""",
        {"SEEN": "full a/full b"},
    ),
    "a reference that stands alone is several parameters": Case(
        f"""
type: chain
working_dir: .
steps:
  - action: dag.run
    with: {{dag: child, params: "F=${{ITEM.job}} ${{ITEM.more}}"}}
    parallel: [{{job: load, more: A=1 B=2}}]
  - {SHOW_SEEN}{logging_child("$F $A $B", "{F: '', A: unset, B: unset}")}""",
        {"SEEN": "load 1 2"},
    ),
    "typed parameters have one spelling": Case(
        """
params:
  - {name: B, type: boolean, default: false}
  - {name: I, type: integer, default: 1}
  - {name: F, type: number, default: 1}
  - {name: G, type: number, default: 1}
  - {name: E, type: boolean, eval: "$(echo FALSE)"}
steps: [{run: echo $B $I $F $G $E, output: SEEN}]
""",
        {"SEEN": "true 7 1.5 1000 false"},
        params=("B=True", "I=007", "F=1.50", "G=1e3"),
    ),
    "so have those of a schema": Case(
        """
params: {type: object, properties: {B: {type: boolean}, I: {type: integer}}}
steps: [{run: echo $B $I, output: SEEN}]
""",
        {"SEEN": "true 7"},
        params=("B=True", "I=007"),
    ),
    "JSON parameters keep their text": Case(
        """
params: {items: "", count: ""}
steps: [{run: printenv DAG_PARAMS_JSON, output: SEEN}]
""",
        {"SEEN": '{"items":[1,2],"count":3.50}'},
        params=('{"items":[1,2],"count":3.50}',),
    ),
    "bytes that are not UTF-8 reach the next step": Case(
        r"""
type: chain
steps:
  - {run: 'printf "caf\351"', output: NAME}
  - {run: printf %s "$NAME" | od -An -tx1, output: SEEN}
""",
        {"SEEN": "63 61 66 e9"},
    ),
    "a variable that is a whole string is escaped": Case(
        r"""
env: {J: '{"a":"q\"r"}'}
params: {MSG: 'say "hi"', CITY: Oslo}
steps:
  - {action: log.write, with: {message: '{"t":"${MSG}","u":"${J.a}"}'}, output: FIELD}
  - {action: log.write, with: {message: '"$MSG" "${params.MSG}"'}, output: OTHER_FORMS}
  - {run: 'echo ''{"t":"${MSG}","u":"${J.a}"}''', output: SINGLE_QUOTES}
  - {run: 'echo ''in "${CITY}", not ${CITY}''', output: PROSE}
  - {run: 'echo "${MSG}"', output: DOUBLE_QUOTES}
  - run: |
      cat <<EOF
      {"t":"${MSG}"}
      EOF
      cat <<'EOF'
      {"t":"${MSG}"} $CITY
      EOF
    output: HEREDOCS
  - run: |
      #!/usr/bin/env python3
      print("${MSG}")
    output: PYTHON
""",
        {
            "FIELD": r'{"t":"say \"hi\"","u":"q\"r"}',
            "OTHER_FORMS": '"say "hi"" "say "hi""',
            "SINGLE_QUOTES": r'{"t":"say \"hi\"","u":"q\"r"}',
            "PROSE": 'in "Oslo", not ${CITY}',
            "DOUBLE_QUOTES": 'say "hi"',
            "HEREDOCS": r'{"t":"say \"hi\""}' + "\n" + r'{"t":"say \"hi\""} $CITY',
            "PYTHON": 'say "hi"',
        },
    ),
    "an old script gets every variable": Case(
        """
env: {CITY: Oslo}
params: first
steps:
  - command: python3
    env: {LOCAL: here}
    script: print("${CITY}", "${LOCAL}", "$1", "${FROM_FILE}")
    output: SEEN
""",
        {"SEEN": "Oslo here first dot"},
        files={".env": "FROM_FILE=dot\n"},
    ),
    "a dotenv path reads the evaluated parameter": Case(
        """
params: [{name: STAGE, eval: "$(echo prod)", default: dev}]
dotenv: ["${STAGE}.env"]
steps: [{run: echo "$DB/$ONLY_IN_DEV", output: SEEN}]
""",
        {"SEEN": "prod-db/"},
        files={"dev.env": "DB=dev-db\nONLY_IN_DEV=x\n", "prod.env": "DB=prod-db\n"},
    ),
    "JSON in other shapes is escaped too": Case(
        r"""
params: {NOTE: 'say "hi"'}
steps:
  - run: |
      echo '[1, "${NOTE}"]' '{"a":"'x'","b":"${NOTE}"}'
      cat <<EOF
      payload={"text":"${NOTE}"}
      EOF
    output: SEEN
""",
        {
            "SEEN": r'[1, "say \"hi\""] {"a":"x","b":"say \"hi\""}'
            + "\n"
            + r'payload={"text":"say \"hi\""}'
        },
    ),
    "operands lose their quotes, and whole numbers their fraction": Case(
        """
env: {F: abc.gz, E: "", J: '{"n":3.0,"e":1e3}'}
steps:
  - action: log.write
    with: {message: '${F%".gz"} ${E:-"x y"} ${F:(-2)} ${J.n} ${J.e}'}
    output: SEEN
""",
        {"SEEN": "abc x y gz 3 1000"},
    ),
    "raw null is empty": Case(
        "steps: [{action: jq.filter, with: {raw: true, filter: .a, data: '{}'}, output: SEEN}]",
        {"SEEN": ""},
    ),
}

REFERENCES = {
    "a failed step leaves what it printed": Case(
        r"""
type: chain
defaults: {continue_on: failed}
steps:
  - {id: a, run: 'echo "{\"x\":1}"; exit 1', output: {x: {from: stdout, decode: json, select: .x}}}
  - {id: b, run: 'echo "{\"y\":2}"; exit 1', stdout: {outputs: {decode: json}}}
  - {id: c, run: echo three; exit 1, output: C}
  - {action: log.write, with: {message: "${a.output.x} ${b.outputs.y} ${c.output} $C"}, output: SEEN}
""",
        {"SEEN": "1 2 three three"},
        "PartiallySucceeded",
    ),
    "a call has the exit code of its sub-DAG": Case(
        """
type: chain
steps:
  - {id: a, action: dag.run, with: {dag: child}, continue_on: {exit_code: [4]}}
  - {run: 'echo ${a.exit_code}', output: SEEN}
---
name: child
steps: [{run: exit 4}]
""",
        {"SEEN": "4"},
        "PartiallySucceeded",
    ),
    "collect fails on an output that is not there": Case(
        "steps: [{foreach: {items: [a], steps: [{id: s, run: 'true'}], collect: {s: '${s.outputs.nope}'}}}]",
        {},
        "Failed",
    ),
    "a fan-out says how many failed": Case(
        """
type: chain
steps:
  - {action: dag.run, with: {dag: child, params: "CODE=${ITEM}"}, parallel: [0, 1], output: R, continue_on: failed}
  - {action: log.write, with: {message: "${R.summary.failed}"}, output: SEEN}
---
name: child
params: {CODE: 0}
steps: [{run: exit $CODE}]
""",
        {"SEEN": "1"},
        "PartiallySucceeded",
    ),
    "an object output is published, also to a caller": Case(
        """
type: chain
steps:
  - {id: a, output: {version: v9}}
  - {id: b, action: dag.run, with: {dag: child}}
  - {action: log.write, with: {message: "${a.outputs.version} ${b.outputs.rows}"}, output: SEEN}
---
name: child
steps: [{id: c, output: {rows: 7}}]
""",
        {"SEEN": "v9 7"},
    ),
    "slices and substitutions": Case(
        r"""
type: chain
env: {V: abcabc, W: a/b/c}
steps:
  - {id: sha, run: echo 0123456789, output: SHA}
  - {run: 'echo ${sha.output:0:7} ${sha.output:8}', output: IN_RUN}
  - action: log.write
    with: {message: '${sha.output:2:100} ${V::2} ${V/b} ${V//b*/x} ${W//\//-}'}
    output: IN_FIELD
""",
        {"IN_RUN": "0123456 89", "IN_FIELD": "23456789 ab acabc ax a-b-c"},
    ),
    "a step without a name has the one that Dagu makes up": Case(
        """
steps:
  - {run: echo a, output: A}
  - {run: "echo b\\ntrue", output: B}
  - {action: log.write, with: {message: c}, output: C}
  - {depends: [cmd_1, script_2, log_3], run: echo $A$B$C, output: SEEN}
""",
        {"SEEN": "abc"},
    ),
}

OUTPUT_AND_PATTERNS = {
    "output behind a process substitution arrives": Case(
        """
shell: bash
steps:
  - run: |
      exec > >(sleep 0.3; cat)
      echo result
    output: SEEN
""",
        {"SEEN": "result"},
    ),
    "a pattern that backtracks without end in Python is just not met": Case(
        r"""
steps:
  - run: echo ran
    output: NEVER
    preconditions: [{condition: "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa!", expected: "re:^(a+)+$"}]
  - run: echo ran
    output: SEEN
    preconditions: [{condition: "Ωmega", expected: 're:^\p{Greek}'}]
""",
        {"SEEN": "ran"},
    ),
    "several SQL statements": Case(
        """
steps:
  - action: sqlite.query
    with:
      dsn: "file::memory:"
      query: select 1; select 'a;b', null, 2.0, foreign_keys from pragma_foreign_keys
      output_format: csv
    output: SEEN
""",
        {"SEEN": "a;b,null,2,1"},
    ),
}

CASES = DEFAULTS | VALUES | REFERENCES | OUTPUT_AND_PATTERNS
IN_A_POD = [
    "JSON parameters keep their text",
    "bytes that are not UTF-8 reach the next step",
    "output behind a process substitution arrives",
    "a pattern that backtracks without end in Python is just not met",
    "a failed init handler aborts",
]
"""The cases whose result could differ in a pod."""
