"""What containers do, in Docker and in a pod alike."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Case:
    workflow: str
    outputs: dict
    files: dict = field(default_factory=dict)
    params: dict = field(default_factory=dict)
    failure: str = ""
    """A part of the message of a run that fails."""


HOSTILE = 'a\'b "c" $(echo ran) `x`; *'

CASES = {
    "steps share the DAG's container, with its directory and the image's variables": Case(
        """
        container: {image: TOOL, env: [OWN=own-$SHARED]}
        env: {SHARED: dag}
        type: chain
        steps:
          - run: echo kept > note
          - {run: 'echo $(cat note) $PWD $FROM_IMAGE $OWN $DAG_RUN_STEP_NAME', output: A, name: second}
          - {run: 'command -v python3 || echo none', output: B}
          - {action: exec, with: {command: echo, args: [$SHARED, "x; y"]}, output: C}
          - {run: "#!/bin/awk -f\\nBEGIN { print 6 * 7 }", output: D}
        handler_on: {exit: {run: test -e note}}
        """,
        {"A": "kept /tmp yes own-dag second", "B": "none", "C": "dag x; y", "D": "42"},
    ),
    "each step's own container is fresh, and its commands share it": Case(
        """
        type: chain
        steps:
          - {container: {image: BUSYBOX}, run: [echo a > /tmp/note, cat /tmp/note], output: A}
          - {container: {image: BUSYBOX, working_dir: /bin}, run: 'test ! -e /tmp/note && pwd', output: B}
        """,
        {"A": "a", "B": "/bin"},
    ),
    "the step's directory resolves volumes, and is not where the command runs": Case(
        """
        type: chain
        steps:
          - {run: mkdir -p job/made && echo made > job/made/in && touch job/made/old}
          - working_dir: job
            container: {image: BUSYBOX, volumes: ["./made:/data", "../given:/given:ro"], working_dir: /tmp}
            run: pwd; cat /data/in /given/file; rm /data/old; echo back > /data/out; touch /given/no 2> /dev/null || echo refused
            output: A
          - {run: cat job/made/out; ls job/made, output: B}
        """,
        {"A": "/tmp\nmade\ngiven\nrefused", "B": "back\nin\nout"},
        {"given/file": "given\n"},
    ),
    "a directory that a step has made is mounted": Case(
        """
        type: chain
        steps:
          - {run: mkdir made && echo made > made/in && touch made/old}
          - {container: {image: BUSYBOX, volumes: ["./made:/data"]}, run: 'cp /data/in /data/out; rm /data/old'}
          - {run: cat made/out; ls made, output: B}
        """,
        {"B": "made\nin\nout"},
    ),
    "the DAG's container has the workspace, one file and a named volume": Case(
        """
        container: {image: BUSYBOX, volumes: [".:/app", "./app.conf:/etc/app.conf:ro", "./out:/out", "cache:/cache"], working_dir: /app}
        type: chain
        steps:
          - {action: file.write, with: {path: by-runner, content: runner, mode: "0644"}}
          - {run: 'touch /cache/x; cat /etc/app.conf by-runner | tee /out/both', output: A}
          - {action: file.read, with: {path: out/both}, output: B}
        """,
        {"A": "conf runner", "B": "conf runner"},
        {"app.conf": "conf "},
    ),
    "an image comes from a parameter or from a step, and values stay data": Case(
        """
        params: {IMAGE: "", VALUE: ""}
        type: chain
        steps:
          - {container: {image: "${params.IMAGE}"}, run: 'echo "${params.VALUE}"', output: A}
          - {run: 'echo ${params.IMAGE}', output: CHOSEN}
          - id: late
            container: {image: $CHOSEN}
            run: echo "tag=v1" >> "$DAGU_OUTPUT_FILE"
            outputs: [{name: tag}]
          - {run: 'echo ${steps.late.outputs.tag}', output: CHOSEN}
        """,
        {"A": HOSTILE, "CHOSEN": "v1"},
        params={"IMAGE": "BUSYBOX", "VALUE": HOSTILE},
    ),
    "with no command the entrypoint runs, and words that name no program are its arguments": Case(
        """
        params: {VALUE: ""}
        steps:
          - {container: {image: TOOL, env: [GIVEN=given]}, output: A}
          - {container: {image: TOOL}, run: 'deploy --to ${params.VALUE}', output: B}
          - {container: {image: BARE}, run: echo no shell, output: C}
          - {action: docker.run, with: {image: TOOL, volumes: ["./in:/in"], env: {THEN: cat /in/file}}, output: D}
        """,
        {
            "A": "tool(default) yes given",
            "B": f"tool(deploy --to {HOSTILE}) yes",
            "C": "no shell",
            "D": "tool(default) yes \nfile",
        },
        {"in/file": "file"},
        {"VALUE": HOSTILE},
    ),
    "the older spellings work": Case(
        """
        steps:
          - executor: {type: docker, config: {image: BUSYBOX, autoRemove: true, container: {env: [A=old], workingDir: /bin}}}
            command: echo $A $PWD
            output: A
        """,
        {"A": "old /bin"},
    ),
    "exit codes, retries and timeouts work as for any step": Case(
        """
        container: {image: BUSYBOX}
        type: chain
        defaults: {continue_on: {failure: true, mark_success: true}}
        steps:
          - {id: flaky, run: 'echo x >> /tmp/tries; test $(wc -l < /tmp/tries) = 3', retry_policy: {limit: 5, interval_sec: 0}}
          - {id: seven, run: exit 7}
          - {id: slow, run: 'trap "echo int > /tmp/got" INT; sleep 1001 & sleep 1002', timeout_sec: 2, signal_on_stop: SIGINT}
          - {id: entry, container: {image: TOOL, env: [THEN=exit 9]}}
          - {id: stuck, container: {image: TOOL, env: [THEN=sleep 1003]}, timeout_sec: 15}
          - run: for _ in $(seq 300); do ps | grep -q 'sleep 100[1-3]$' || break; sleep 0.1; done; echo ${flaky.exit_code} ${seven.exit_code} ${slow.exit_code} ${entry.exit_code} ${stuck.exit_code} $(cat /tmp/got) $(ps | grep -c 'sleep 100[1-3]$')
            output: A
        max_clean_up_time_sec: 1
        """,
        {"A": "0 7 124 9 124 int 0"},
    ),
    "a service in the DAG's container is waited for": Case(
        """
        container:
          image: BUSYBOX
          startup: command
          command: [sh, -c, "sleep 1; echo up > /tmp/service; echo now ready; sleep 600"]
          log_pattern: ready
        steps: [{run: cat /tmp/service, output: A}]
        """,
        {"A": "up"},
    ),
    "a missing image fails its step, and the handlers run": Case(
        """
        steps: [{container: {image: "localhost/absent:1", pull_policy: never}, run: "true"}]
        handler_on: {failure: {run: echo handled}}
        """,
        {},
        failure="localhost/absent:1",
    ),
    "a missing image of the DAG's fails its first step": Case(
        """
        container: {image: "localhost/absent:1", pull_policy: never}
        steps: [{run: "true"}]
        handler_on: {failure: {action: log.write, with: {message: handled}}}
        """,
        {},
        failure="localhost/absent:1",
    ),
    "a failed command gives its last words": Case(
        """
        steps: [{container: {image: BUSYBOX}, run: echo broken >&2; exit 3}]
        handler_on: {failure: {container: {image: BUSYBOX}, run: echo handled}}
        """,
        {},
        failure="exit code 3: broken",
    ),
}
