# Generated from the models in kubedag.resources by `make generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: dagruns.kubedag.dev
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Delete=false,Prune=false
spec:
  group: kubedag.dev
  scope: Namespaced
  names:
    kind: DAGRun
    plural: dagruns
    singular: dagrun
    shortNames:
      - dr
    categories:
      - kubedag
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: DAG
          type: string
          jsonPath: ".spec.dag"
        - name: Phase
          type: string
          jsonPath: ".status.phase"
        - name: Reason
          type: string
          jsonPath: ".status.conditions[?(@.type==\"Succeeded\")].reason"
        - name: Steps
          type: string
          jsonPath: ".status.progress"
        - name: Attempt
          type: integer
          jsonPath: ".status.attempt"
          priority: 1
        - name: Pod
          type: string
          jsonPath: ".status.podName"
          priority: 1
        - name: Started by
          type: string
          jsonPath: ".metadata.annotations.kubedag\\.dev/started-by"
          priority: 1
        - name: Store
          type: string
          jsonPath: ".status.store.state"
          priority: 1
        - name: Message
          type: string
          jsonPath: ".status.conditions[?(@.type==\"Succeeded\")].message"
          priority: 1
        - name: Age
          type: date
          jsonPath: ".metadata.creationTimestamp"
      selectableFields:
        - jsonPath: ".spec.dag"
        - jsonPath: ".status.phase"
        - jsonPath: ".status.finishedAt"
      schema:
        openAPIV3Schema:
          type: object
          description: One run of a DAG, in one pod. It names the DAG and gives parameters, and holds no code.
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
              required:
                - dag
              properties:
                dag:
                  description: The DAG to run, in the same namespace.
                  type: string
                  minLength: 1
                  maxLength: 63
                params:
                  description: Values for its parameters. Positional ones are named "1", "2" and so on.
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                paramsJson:
                  description: The JSON text that `params` was read from. Steps get it as it is written.
                  type: string
                queue:
                  description: A queue to wait in, in place of the DAG's.
                  type: string
                  maxLength: 253
                document:
                  description: Runs this one of the DAG's `dags`.
                  type: string
                  maxLength: 253
              description: What to run. It cannot be changed.
              x-kubernetes-validations:
                - rule: self == oldSelf
                  message: a DAGRun's spec cannot be changed. Create a new one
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
                phase:
                  description: Where the run stands. The `Succeeded` condition says why.
                  type: string
                  enum:
                    - Queued
                    - Running
                    - Succeeded
                    - PartiallySucceeded
                    - Failed
                    - Aborted
                startedAt:
                  description: When the runner started.
                  type: string
                  format: date-time
                finishedAt:
                  description: When the run ended.
                  type: string
                  format: date-time
                progress:
                  description: Finished steps, of all steps.
                  type: string
                  maxLength: 32
                steps:
                  description: The steps. Of more than 100, failed and running ones come first.
                  type: array
                  maxItems: 100
                  items:
                    type: object
                    required:
                      - name
                      - phase
                    properties:
                      name:
                        description: The step's name.
                        type: string
                        maxLength: 255
                      phase:
                        description: Pending, Running, Succeeded, PartiallySucceeded, Failed, Aborted or Skipped.
                        type: string
                        maxLength: 32
                      startedAt:
                        description: When it started.
                        type: string
                        format: date-time
                      finishedAt:
                        description: When it ended.
                        type: string
                        format: date-time
                      workingDir:
                        description: Where it ran.
                        type: string
                        maxLength: 256
                      reason:
                        description: Blocked, OutOfMemory, DiskLimitExceeded or PodLost, if one applies.
                        type: string
                        maxLength: 32
                      message:
                        description: Why it failed or was skipped.
                        type: string
                        maxLength: 256
                outputs:
                  description: Each `output` variable and published output.
                  type: object
                  maxProperties: 64
                  additionalProperties:
                    type: string
                    maxLength: 4096
                store:
                  description: Whether its record, logs and artifacts have reached the run store.
                  type: object
                  required:
                    - state
                  properties:
                    state:
                      description: '`Waiting` is for the server, after the run. `Incomplete` has a note.'
                      type: string
                      enum:
                        - Streaming
                        - Waiting
                        - Complete
                        - Incomplete
                    notes:
                      description: What was not stored, kept or found.
                      type: array
                      maxItems: 8
                      items:
                        type: string
                        maxLength: 512
                    resumable:
                      description: The pod was ended from outside, and saved its work.
                      type: boolean
                    handlersLeft:
                      description: It left the handlers to another pod.
                      type: boolean
                planDigest:
                  description: The SHA-256 of the frozen definition.
                  type: string
                attempt:
                  description: Counts from 1. It is absent until the DAG is frozen.
                  type: integer
                  format: int64
                podName:
                  description: This attempt's pod.
                  type: string
                podUID:
                  description: The one pod that may report on this run.
                  type: string
                queue:
                  description: The queue whose slot the run takes.
                  type: string
                maxActiveRuns:
                  description: How many runs of the DAG may be active with it.
                  type: integer
                  format: int64
                ticket:
                  description: Its place in line. Lower goes first.
                  type: integer
                  format: int64
                notBefore:
                  description: The attempt waits until this time.
                  type: string
                  format: date-time
                startDeadline:
                  description: The run fails unless its pod starts by then.
                  type: string
                  format: date-time
                automaticRetries:
                  description: How much of `retry_policy.limit` is used.
                  type: integer
                  format: int64
                retryDelaySeconds:
                  description: If this attempt fails, another follows after this long.
                  type: integer
                  format: int64
                resumptions:
                  description: How often it has gone on after losing its pod.
                  type: integer
                  format: int64
                mayResume:
                  description: Whether `runner.podRetries` allows one more.
                  type: boolean
                hasHandlers:
                  description: Whether a handler or a mail follows a failure.
                  type: boolean
                needsHandlersPod:
                  description: A pod ran steps, but not the handlers.
                  type: boolean
                pendingResult:
                  description: The run's result, while its last pod runs only the handlers.
                  type: object
                  required:
                    - phase
                    - reason
                  properties:
                    phase:
                      description: The run's final phase.
                      type: string
                    reason:
                      description: The reason of its `Succeeded` condition.
                      type: string
                    message:
                      description: That condition's message.
                      type: string
                    steps:
                      description: The steps that the cause hit, if they are known.
                      type: array
                      items:
                        type: string
                    stepReason:
                      description: Their reason.
                      type: string
                    stepMessage:
                      description: Their message.
                      type: string
                volumeName:
                  description: The claim that `runner.workspace` asks for.
                  type: string
                stopRequested:
                  description: A person or a schedule has asked for a stop.
                  type: boolean
                lastHandledStop:
                  description: The last value of `kubedag.dev/stop` that was acted on.
                  type: string
                lastHandledRetry:
                  description: The last value of `kubedag.dev/retry` that was acted on.
                  type: string
              description: What kubedag has observed. Users do not write it.
          required:
            - spec
