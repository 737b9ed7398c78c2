# Generated from the models in kubedag.resources by `make generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: dags.kubedag.dev
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Delete=false,Prune=false
spec:
  group: kubedag.dev
  scope: Namespaced
  names:
    kind: DAG
    plural: dags
    singular: dag
    shortNames:
      - dg
    categories:
      - kubedag
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Ready
          type: string
          jsonPath: ".status.conditions[?(@.type==\"Ready\")].status"
        - name: Reason
          type: string
          jsonPath: ".status.conditions[?(@.type==\"Ready\")].reason"
        - name: Schedule
          type: string
          jsonPath: ".status.schedule.summary"
        - name: Next run
          type: string
          jsonPath: ".status.schedule.nextRun"
        - name: Last result
          type: string
          jsonPath: ".status.lastRun.phase"
        - name: Message
          type: string
          jsonPath: ".status.conditions[?(@.type==\"Ready\")].message"
          priority: 1
        - name: Age
          type: date
          jsonPath: ".metadata.creationTimestamp"
      schema:
        openAPIV3Schema:
          type: object
          description: A workflow in Dagu's YAML format. A DAGRun or a schedule runs it.
          properties:
            apiVersion:
              type: string
            kind:
              type: string
            metadata:
              type: object
              properties:
                name:
                  type: string
                  maxLength: 63
            spec:
              type: object
              description: The body of a Dagu file, and `suspend`, `files`, `source`, `dags` and `runner`.
              properties:
                name:
                  description: The name in `$DAG_NAME` and in sub-DAG calls.
                  x-kubernetes-preserve-unknown-fields: true
                description:
                  description: What the workflow is for.
                  x-kubernetes-preserve-unknown-fields: true
                group:
                  description: A heading to list the workflow under.
                  x-kubernetes-preserve-unknown-fields: true
                labels:
                  description: Words or `key=value` pairs to find the workflow by.
                  x-kubernetes-preserve-unknown-fields: true
                type:
                  description: '`graph` follows `depends`. `chain` runs the steps in order.'
                  x-kubernetes-preserve-unknown-fields: true
                steps:
                  description: The work.
                  x-kubernetes-preserve-unknown-fields: true
                  type: array
                  items:
                    x-kubernetes-preserve-unknown-fields: true
                    properties:
                      env:
                        description: Variables for the step, evaluated in order.
                        x-kubernetes-preserve-unknown-fields: true
                      preconditions:
                        description: The step is skipped unless all hold.
                        x-kubernetes-preserve-unknown-fields: true
                      continue_on:
                        description: Which ends let later steps run all the same.
                        x-kubernetes-preserve-unknown-fields: true
                      retry_policy:
                        description: Tries a failed step again.
                        x-kubernetes-preserve-unknown-fields: true
                      repeat_policy:
                        description: Runs the step in a loop.
                        x-kubernetes-preserve-unknown-fields: true
                      timeout_sec:
                        description: Seconds that one try may take. 0 is no limit.
                        x-kubernetes-preserve-unknown-fields: true
                      mail_on_error:
                        description: Sends the DAG's `error_mail` if it fails.
                        x-kubernetes-preserve-unknown-fields: true
                      signal_on_stop:
                        description: The signal that asks the step to stop.
                        x-kubernetes-preserve-unknown-fields: true
                      name:
                        description: Shown in status and logs. The default is the id.
                        x-kubernetes-preserve-unknown-fields: true
                      id:
                        description: The step's name in references.
                        x-kubernetes-preserve-unknown-fields: true
                      description:
                        description: What the step is for.
                        x-kubernetes-preserve-unknown-fields: true
                      depends:
                        description: The ids or names of the steps that come first.
                        x-kubernetes-preserve-unknown-fields: true
                      run:
                        description: A command, a script of several lines, or a sequence of commands.
                        x-kubernetes-preserve-unknown-fields: true
                      action:
                        description: An action such as `dag.run`, in place of `run`.
                        x-kubernetes-preserve-unknown-fields: true
                      with:
                        description: The action's inputs, or the shell for `run`.
                        x-kubernetes-preserve-unknown-fields: true
                      working_dir:
                        description: Where the step runs, from the DAG's directory.
                        x-kubernetes-preserve-unknown-fields: true
                      container:
                        description: A container for this step alone.
                        x-kubernetes-preserve-unknown-fields: true
                      stdout:
                        description: A further place for stdout.
                        x-kubernetes-preserve-unknown-fields: true
                      stderr:
                        description: A further place for stderr.
                        x-kubernetes-preserve-unknown-fields: true
                      log_output:
                        description: Overrides the DAG's `log_output`.
                        x-kubernetes-preserve-unknown-fields: true
                      output:
                        description: A variable that takes stdout, or named values.
                        x-kubernetes-preserve-unknown-fields: true
                      outputs:
                        description: Values written to `$DAGU_OUTPUT_FILE`.
                        x-kubernetes-preserve-unknown-fields: true
                      output_schema:
                        description: A JSON Schema for stdout.
                        x-kubernetes-preserve-unknown-fields: true
                      parallel:
                        description: Calls the sub-DAG once for each item.
                        x-kubernetes-preserve-unknown-fields: true
                      worker_selector:
                        description: Labels that the sub-DAG's node must have.
                        x-kubernetes-preserve-unknown-fields: true
                      foreach:
                        description: Runs inline steps once for each item.
                        x-kubernetes-preserve-unknown-fields: true
                      dependencies:
                        description: Files beside the workflow that the step needs.
                        x-kubernetes-preserve-unknown-fields: true
                handler_on:
                  description: Steps for the start and the end of a run.
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    init:
                      description: Runs before the first step.
                      x-kubernetes-preserve-unknown-fields: true
                    success:
                      description: Runs after a success, also a partial one.
                      x-kubernetes-preserve-unknown-fields: true
                    failure:
                      description: Runs after a failure or a timeout.
                      x-kubernetes-preserve-unknown-fields: true
                    abort:
                      description: Runs after a stop, an unmet precondition or a failed `init`.
                      x-kubernetes-preserve-unknown-fields: true
                    exit:
                      description: Runs last, whatever happened.
                      x-kubernetes-preserve-unknown-fields: true
                defaults:
                  description: Settings for every step and handler.
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    env:
                      description: Variables for the step, evaluated in order.
                      x-kubernetes-preserve-unknown-fields: true
                    preconditions:
                      description: The step is skipped unless all hold.
                      x-kubernetes-preserve-unknown-fields: true
                    continue_on:
                      description: Which ends let later steps run all the same.
                      x-kubernetes-preserve-unknown-fields: true
                    retry_policy:
                      description: Tries a failed step again.
                      x-kubernetes-preserve-unknown-fields: true
                    repeat_policy:
                      description: Runs the step in a loop.
                      x-kubernetes-preserve-unknown-fields: true
                    timeout_sec:
                      description: Seconds that one try may take. 0 is no limit.
                      x-kubernetes-preserve-unknown-fields: true
                    mail_on_error:
                      description: Sends the DAG's `error_mail` if it fails.
                      x-kubernetes-preserve-unknown-fields: true
                    signal_on_stop:
                      description: The signal that asks the step to stop.
                      x-kubernetes-preserve-unknown-fields: true
                actions:
                  description: Its own kinds of step.
                  x-kubernetes-preserve-unknown-fields: true
                tools:
                  description: Programs to install first, as `jqlang/jq@jq-1.7.1`.
                  x-kubernetes-preserve-unknown-fields: true
                consts:
                  description: Fixed values, read as `${consts.name}`.
                  x-kubernetes-preserve-unknown-fields: true
                params:
                  description: A run's inputs, read as `${params.name}`.
                  x-kubernetes-preserve-unknown-fields: true
                env:
                  description: Variables for all steps, evaluated in order.
                  x-kubernetes-preserve-unknown-fields: true
                dotenv:
                  description: Files to load after `.env`. `[]` loads none.
                  x-kubernetes-preserve-unknown-fields: true
                secrets:
                  description: Variables whose values are masked everywhere.
                  x-kubernetes-preserve-unknown-fields: true
                  type: array
                  items:
                    x-kubernetes-preserve-unknown-fields: true
                    properties:
                      name:
                        description: The variable that steps read it from.
                        x-kubernetes-preserve-unknown-fields: true
                      provider:
                        description: Where it is kept.
                        x-kubernetes-preserve-unknown-fields: true
                      key:
                        description: A variable, a path, or `secret-name/key`.
                        x-kubernetes-preserve-unknown-fields: true
                      options:
                        description: '`secret_name` or `field`, for kubernetes.'
                        x-kubernetes-preserve-unknown-fields: true
                working_dir:
                  description: Where steps run, from the DAG file's directory.
                  x-kubernetes-preserve-unknown-fields: true
                shell:
                  description: The shell for `run`.
                  x-kubernetes-preserve-unknown-fields: true
                shell_args:
                  description: Further arguments for that shell.
                  x-kubernetes-preserve-unknown-fields: true
                container:
                  description: One container for all its commands.
                  x-kubernetes-preserve-unknown-fields: true
                registry_auths:
                  description: Logins for Docker, by registry. A pod uses `runner.imagePullSecrets`.
                  x-kubernetes-preserve-unknown-fields: true
                ssh:
                  description: A host on which all its commands run.
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    host:
                      description: Its name or address.
                      x-kubernetes-preserve-unknown-fields: true
                    port:
                      description: Its port.
                      x-kubernetes-preserve-unknown-fields: true
                    user:
                      description: Who logs in.
                      x-kubernetes-preserve-unknown-fields: true
                    key:
                      description: A private key, or its path. The default is the usual ones.
                      x-kubernetes-preserve-unknown-fields: true
                    passphrase:
                      description: For that key.
                      x-kubernetes-preserve-unknown-fields: true
                    password:
                      description: In place of a key.
                      x-kubernetes-preserve-unknown-fields: true
                    strict_host_key:
                      description: Refuses a host whose key is not known.
                      x-kubernetes-preserve-unknown-fields: true
                    known_host_file:
                      description: The hosts' keys.
                      x-kubernetes-preserve-unknown-fields: true
                    known_hosts:
                      description: Lines of that file, in place of it.
                      x-kubernetes-preserve-unknown-fields: true
                    shell:
                      description: The shell on the host.
                      x-kubernetes-preserve-unknown-fields: true
                    timeout:
                      description: For connecting and logging in.
                      x-kubernetes-preserve-unknown-fields: true
                    bastion:
                      description: A host to go through.
                      x-kubernetes-preserve-unknown-fields: true
                kubernetes:
                  description: Defaults for `k8s.run`.
                  x-kubernetes-preserve-unknown-fields: true
                smtp:
                  description: The server for all its mail.
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    host:
                      description: The mail server.
                      x-kubernetes-preserve-unknown-fields: true
                    port:
                      description: "465 means TLS from the start. Others use STARTTLS."
                      x-kubernetes-preserve-unknown-fields: true
                    username:
                      description: Who logs in.
                      x-kubernetes-preserve-unknown-fields: true
                    password:
                      description: Sent only over TLS, or to this machine.
                      x-kubernetes-preserve-unknown-fields: true
                mail_on:
                  description: Which ends of a run send mail.
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    success:
                      description: Sends `info_mail` after a success.
                      x-kubernetes-preserve-unknown-fields: true
                    failure:
                      description: Sends `error_mail` after a failure.
                      x-kubernetes-preserve-unknown-fields: true
                    wait:
                      description: Steps never wait for a person here.
                      x-kubernetes-preserve-unknown-fields: true
                error_mail:
                  description: The mail after a failure.
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    from:
                      description: The sender.
                      x-kubernetes-preserve-unknown-fields: true
                    to:
                      description: The recipients.
                      x-kubernetes-preserve-unknown-fields: true
                    prefix:
                      description: Begins the subject.
                      x-kubernetes-preserve-unknown-fields: true
                    attach_logs:
                      description: Attaches the end of each step's log.
                      x-kubernetes-preserve-unknown-fields: true
                info_mail:
                  description: The mail after a success.
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    from:
                      description: The sender.
                      x-kubernetes-preserve-unknown-fields: true
                    to:
                      description: The recipients.
                      x-kubernetes-preserve-unknown-fields: true
                    prefix:
                      description: Begins the subject.
                      x-kubernetes-preserve-unknown-fields: true
                    attach_logs:
                      description: Attaches the end of each step's log.
                      x-kubernetes-preserve-unknown-fields: true
                preconditions:
                  description: The run is aborted unless all hold.
                  x-kubernetes-preserve-unknown-fields: true
                delay_sec:
                  description: Seconds between the starts of two steps.
                  x-kubernetes-preserve-unknown-fields: true
                timeout_sec:
                  description: Seconds that a run may take. 0 is no limit.
                  x-kubernetes-preserve-unknown-fields: true
                max_active_steps:
                  description: How many steps run at once. 0 is all.
                  x-kubernetes-preserve-unknown-fields: true
                max_clean_up_time_sec:
                  description: Seconds from the stop signal to SIGKILL.
                  x-kubernetes-preserve-unknown-fields: true
                max_output_size:
                  description: Bytes that a step's output may hold.
                  x-kubernetes-preserve-unknown-fields: true
                log_dir:
                  description: Keeps log files here, and not with the run's record.
                  x-kubernetes-preserve-unknown-fields: true
                log_output:
                  description: '`merged` keeps one log for each step.'
                  x-kubernetes-preserve-unknown-fields: true
                artifacts:
                  description: Files that a run keeps.
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    enabled:
                      description: With `false`, a step that writes one fails.
                      x-kubernetes-preserve-unknown-fields: true
                    dir:
                      description: Keeps artifacts here, and not with the run's record.
                      x-kubernetes-preserve-unknown-fields: true
                schedule:
                  description: Cron expressions, or `at` times.
                  x-kubernetes-preserve-unknown-fields: true
                skip_if_successful:
                  description: Skips a slot when a run has succeeded since the slot before.
                  x-kubernetes-preserve-unknown-fields: true
                overlap_policy:
                  description: Which slots are kept while a run is still active.
                  x-kubernetes-preserve-unknown-fields: true
                catchup_window:
                  description: How far back missed slots are run, as `6h`.
                  x-kubernetes-preserve-unknown-fields: true
                restart_wait_sec:
                  description: The pause in a scheduled restart.
                  x-kubernetes-preserve-unknown-fields: true
                queue:
                  description: The namespace's queue that runs wait in.
                  x-kubernetes-preserve-unknown-fields: true
                max_active_runs:
                  description: How many runs may be active at once. 0 is all.
                  x-kubernetes-preserve-unknown-fields: true
                retry_policy:
                  description: Tries a failed run again.
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    limit:
                      description: How many further attempts a failed run gets.
                      x-kubernetes-preserve-unknown-fields: true
                    interval_sec:
                      description: Seconds before the next attempt.
                      x-kubernetes-preserve-unknown-fields: true
                    backoff:
                      description: Multiplies the interval each time. `true` is 2.
                      x-kubernetes-preserve-unknown-fields: true
                    max_interval_sec:
                      description: The longest interval.
                      x-kubernetes-preserve-unknown-fields: true
                hist_retention_days:
                  description: Days that finished runs are kept. A negative number is for ever.
                  x-kubernetes-preserve-unknown-fields: true
                hist_retention_runs:
                  description: Keeps this many runs, whatever their age.
                  x-kubernetes-preserve-unknown-fields: true
                worker_selector:
                  description: Labels that the run's node must have.
                  x-kubernetes-preserve-unknown-fields: true
                runner:
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    image:
                      description: An image built from the runner's, with further tools.
                      x-kubernetes-preserve-unknown-fields: true
                    imagePullPolicy:
                      description: When the node pulls the image.
                      x-kubernetes-preserve-unknown-fields: true
                    imagePullSecrets:
                      description: Credentials for its registry.
                      x-kubernetes-preserve-unknown-fields: true
                      type: array
                      items:
                        x-kubernetes-preserve-unknown-fields: true
                        properties:
                          name:
                            description: A Secret in the namespace.
                            x-kubernetes-preserve-unknown-fields: true
                    resources:
                      description: CPU and memory for all steps together.
                      x-kubernetes-preserve-unknown-fields: true
                      properties:
                        requests:
                          description: What the pod is sure to get.
                          x-kubernetes-preserve-unknown-fields: true
                        limits:
                          description: What it may use at most.
                          x-kubernetes-preserve-unknown-fields: true
                    volumes:
                      description: Storage to mount.
                      x-kubernetes-preserve-unknown-fields: true
                      type: array
                      items:
                        x-kubernetes-preserve-unknown-fields: true
                        properties:
                          name:
                            description: A name for readers. Nothing refers to it.
                            x-kubernetes-preserve-unknown-fields: true
                          mountPath:
                            description: Where steps see it.
                            x-kubernetes-preserve-unknown-fields: true
                          subPath:
                            description: A folder in it.
                            x-kubernetes-preserve-unknown-fields: true
                          readOnly:
                            description: Steps cannot write to it.
                            x-kubernetes-preserve-unknown-fields: true
                          persistentVolumeClaim:
                            description: Storage that outlives the run.
                            x-kubernetes-preserve-unknown-fields: true
                          configMap:
                            description: A ConfigMap's keys as files.
                            x-kubernetes-preserve-unknown-fields: true
                          secret:
                            description: A Secret's keys as files, not masked.
                            x-kubernetes-preserve-unknown-fields: true
                          emptyDir:
                            description: Scratch space for this run.
                            x-kubernetes-preserve-unknown-fields: true
                    labels:
                      description: For its pods, with keys from `allowedPodLabels`.
                      x-kubernetes-preserve-unknown-fields: true
                    annotations:
                      description: For its pods, with keys from `allowedPodAnnotations`.
                      x-kubernetes-preserve-unknown-fields: true
                    priorityClassName:
                      description: One of the Namespace's `allowedPriorityClasses`.
                      x-kubernetes-preserve-unknown-fields: true
                    serviceAccountName:
                      description: One of the Namespace's `allowedServiceAccounts`.
                      x-kubernetes-preserve-unknown-fields: true
                    nodeSelector:
                      description: Labels that the node must have.
                      x-kubernetes-preserve-unknown-fields: true
                    tolerations:
                      description: Taints that the pod accepts.
                      x-kubernetes-preserve-unknown-fields: true
                      type: array
                      items:
                        x-kubernetes-preserve-unknown-fields: true
                        properties:
                          key:
                            description: The taint's key.
                            x-kubernetes-preserve-unknown-fields: true
                          operator:
                            description: Whether `value` must match.
                            x-kubernetes-preserve-unknown-fields: true
                          value:
                            description: The taint's value.
                            x-kubernetes-preserve-unknown-fields: true
                          effect:
                            description: The taint's effect. The default is any.
                            x-kubernetes-preserve-unknown-fields: true
                    workspace:
                      description: A volume for each run's /workspace, which outlives a lost pod.
                      x-kubernetes-preserve-unknown-fields: true
                      properties:
                        size:
                          description: Such as 10Gi.
                          x-kubernetes-preserve-unknown-fields: true
                        storageClassName:
                          description: The default is the cluster's.
                          x-kubernetes-preserve-unknown-fields: true
                    podRetries:
                      description: How often a run goes on in a new pod. The chart has the default.
                      x-kubernetes-preserve-unknown-fields: true
                    startTimeoutSeconds:
                      description: How long the pod may take to start. The chart has the default.
                      x-kubernetes-preserve-unknown-fields: true
                    maxFinishedRuns:
                      description: How many finished DAGRuns it keeps. The history keeps the rest.
                      x-kubernetes-preserve-unknown-fields: true
                  description: Settings for the run's pod.
                suspend:
                  description: Pauses the schedule. Runs can still be started.
                  x-kubernetes-preserve-unknown-fields: true
                files:
                  description: Files beside the workflow, by path. One that starts with `#!` can be run.
                  x-kubernetes-preserve-unknown-fields: true
                source:
                  description: Files beside the workflow, from Git.
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    repository:
                      description: As `host/org/repo`, or a URL over HTTPS or SSH.
                      x-kubernetes-preserve-unknown-fields: true
                    ref:
                      description: A branch, a tag or a commit. Each run pins it.
                      x-kubernetes-preserve-unknown-fields: true
                    path:
                      description: The folder that holds the files.
                      x-kubernetes-preserve-unknown-fields: true
                    secretName:
                      description: A Secret with credentials for the repository.
                      x-kubernetes-preserve-unknown-fields: true
                dags:
                  description: Further workflows that steps call by `name`.
                  x-kubernetes-preserve-unknown-fields: true
              x-kubernetes-preserve-unknown-fields: true
            status:
              type: object
              properties:
                observedGeneration:
                  description: The generation that this status describes.
                  type: integer
                  format: int64
                conditions:
                  description: In the style of kstatus.
                  type: array
                  maxItems: 8
                  items:
                    type: object
                    required:
                      - type
                      - status
                      - reason
                      - lastTransitionTime
                    properties:
                      type:
                        description: What the condition is about.
                        type: string
                      status:
                        description: Whether it holds.
                        type: string
                        enum:
                          - 'True'
                          - 'False'
                          - Unknown
                      reason:
                        description: The cause, in one word for programs.
                        type: string
                        maxLength: 64
                      message:
                        description: The cause, for people.
                        type: string
                        maxLength: 32768
                      lastTransitionTime:
                        description: When `status` last changed.
                        type: string
                        format: date-time
                schedule:
                  description: Where the scheduler stands.
                  type: object
                  required:
                    - summary
                    - checkedUntil
                  properties:
                    summary:
                      description: The schedule in one line.
                      type: string
                    checkedUntil:
                      description: Every slot up to this time has been dealt with.
                      type: string
                      format: date-time
                    nextRun:
                      description: The next slot.
                      type: string
                      format: date-time
                    held:
                      description: 'The slot that waits under `overlap_policy: latest`.'
                      type: string
                      format: date-time
                    lastSkipped:
                      description: The last slot that did not run.
                      type: object
                      required:
                        - time
                        - reason
                      properties:
                        time:
                          description: The slot.
                          type: string
                          format: date-time
                        reason:
                          description: Missed, Overlap, Superseded or AlreadySucceeded.
                          type: string
                lastRun:
                  description: The run that finished last.
                  type: object
                  required:
                    - name
                    - phase
                    - finishedAt
                  properties:
                    name:
                      description: The DAGRun.
                      type: string
                    phase:
                      description: How it ended.
                      type: string
                    finishedAt:
                      description: When it ended.
                      type: string
                      format: date-time
              description: What kubedag has observed. Users do not write it.
          required:
            - spec
