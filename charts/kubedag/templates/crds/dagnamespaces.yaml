# Generated from the models in kubedag.resources by `make generate`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: dagnamespaces.kubedag.dev
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Delete=false,Prune=false
spec:
  group: kubedag.dev
  scope: Cluster
  names:
    kind: Namespace
    plural: dagnamespaces
    singular: dagnamespace
    shortNames:
      - dagns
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
        - name: Description
          type: string
          jsonPath: ".spec.description"
        - name: Commit
          type: string
          jsonPath: ".status.gitSync.commit"
          priority: 1
        - name: Sync error
          type: string
          jsonPath: ".status.gitSync.error"
          priority: 1
        - name: Age
          type: date
          jsonPath: ".metadata.creationTimestamp"
      schema:
        openAPIV3Schema:
          type: object
          description: Enables the Kubernetes namespace of the same name for workflows, and configures it.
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
                  pattern: ^[a-z0-9][a-z0-9-]*[a-z0-9]$
            spec:
              type: object
              properties:
                description:
                  description: Whose namespace this is.
                  type: string
                  maxLength: 1000
                defaults:
                  description: What applies where a DAG is silent.
                  type: object
                  properties:
                    queue:
                      description: The queue of a DAG that names none.
                      type: string
                      maxLength: 253
                    workingDir:
                      description: The directory of a DAG that sets none.
                      type: string
                    workingDirClaim:
                      description: A PersistentVolumeClaim to mount there. Without, each run finds it empty.
                      type: string
                      maxLength: 253
                queues:
                  description: Limits on runs at once.
                  type: array
                  maxItems: 200
                  items:
                    type: object
                    required:
                      - name
                    properties:
                      name:
                        description: What DAGs write in `queue`.
                        type: string
                        minLength: 1
                        maxLength: 253
                      maxConcurrency:
                        description: How many of its runs may be active at once.
                        type: integer
                        minimum: 1
                        format: int64
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - name
                baseConfig:
                  description: Settings that every DAG inherits. It replaces the global base config.
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
                roleBindings:
                  description: Who may do what here.
                  type: array
                  maxItems: 200
                  items:
                    type: object
                    required:
                      - role
                    properties:
                      role:
                        description: What they may do. `editor` is another name for `manager`.
                        type: string
                        enum:
                          - admin
                          - manager
                          - editor
                          - operator
                          - viewer
                      users:
                        description: Kubernetes user names.
                        type: array
                        items:
                          type: string
                          minLength: 1
                          maxLength: 512
                      groups:
                        description: Kubernetes group names.
                        type: array
                        items:
                          type: string
                          minLength: 1
                          maxLength: 512
                      serviceAccounts:
                        description: '`name` for one in this namespace, or `namespace/name`.'
                        type: array
                        items:
                          type: string
                          pattern: ^([a-z0-9][-a-z0-9]*/)?[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                          maxLength: 317
                actions:
                  description: Where action packages may come from.
                  type: object
                  properties:
                    allowedSources:
                      description: Globs such as `github.com/acme/*`, and `local` for paths. Any, if absent.
                      type: array
                      maxItems: 200
                      items:
                        type: string
                        minLength: 1
                        maxLength: 512
                    requireCommit:
                      description: Refuses a tag or a branch as a version.
                      type: boolean
                    credentials:
                      description: For private repositories. The first match counts.
                      type: array
                      maxItems: 20
                      items:
                        type: object
                        required:
                          - sources
                          - secretName
                        properties:
                          sources:
                            description: A glob, such as `github.com/acme/*`.
                            type: string
                            minLength: 1
                            maxLength: 253
                          secretName:
                            description: It has `password` and `username`, or `ssh-privatekey` and `known_hosts`.
                            type: string
                            pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                            maxLength: 253
                    githubMirror:
                      description: A URL in place of GitHub's, and of the chart's mirror.
                      type: string
                      maxLength: 500
                gitSync:
                  description: Keeps the DAGs in step with a repository.
                  type: object
                  properties:
                    enabled:
                      description: Turned off, the DAGs stay as they are.
                      type: boolean
                    repository:
                      description: As `host/org/repo`, or a URL over HTTPS or SSH.
                      type: string
                      maxLength: 500
                    branch:
                      description: The branch to pull and publish to.
                      type: string
                      maxLength: 200
                    path:
                      description: This namespace's folder in the repository.
                      type: string
                      maxLength: 500
                    auth:
                      description: For a private repository, and to publish.
                      type: object
                      properties:
                        type:
                          description: Over HTTPS, or over SSH.
                          type: string
                          enum:
                            - token
                            - ssh
                        secretName:
                          description: A Secret in this namespace.
                          type: string
                          pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                          maxLength: 253
                        tokenEnv:
                          description: 'The Secret''s key with the token: else `token` or `password`.'
                          type: string
                          maxLength: 253
                        sshKey:
                          description: 'Its key with the private key: else `ssh-privatekey`.'
                          type: string
                          maxLength: 253
                    autoSync:
                      description: Regular pulls.
                      type: object
                      properties:
                        enabled:
                          description: Pulls without being asked.
                          type: boolean
                        interval:
                          description: Seconds between two pulls.
                          type: integer
                          minimum: 5
                          maximum: 604800
                          format: int64
                    prune:
                      description: Deletes an unedited DAG whose file was deleted.
                      type: boolean
                    pushEnabled:
                      description: Allows publishing.
                      type: boolean
                allowedServiceAccounts:
                  description: Accounts that runs may use. Only a global admin adds one.
                  type: array
                  maxItems: 200
                  items:
                    type: string
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    maxLength: 253
                allowedSecrets:
                  description: Secrets that runs may use, or all if absent. Only a global admin adds one.
                  type: array
                  maxItems: 1000
                  items:
                    type: string
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    maxLength: 253
                podDefaults:
                  x-kubernetes-preserve-unknown-fields: true
                  properties:
                    labels:
                      description: Labels for each pod.
                      x-kubernetes-preserve-unknown-fields: true
                    annotations:
                      description: Annotations for each pod.
                      x-kubernetes-preserve-unknown-fields: true
                    priorityClassName:
                      description: A PriorityClass.
                      x-kubernetes-preserve-unknown-fields: true
                    runtimeClassName:
                      description: A RuntimeClass.
                      x-kubernetes-preserve-unknown-fields: true
                    env:
                      description: Variables for each container.
                      x-kubernetes-preserve-unknown-fields: true
                      type: array
                      items:
                        x-kubernetes-preserve-unknown-fields: true
                        properties:
                          name:
                            description: The variable's name.
                            x-kubernetes-preserve-unknown-fields: true
                          value:
                            description: Its value.
                            x-kubernetes-preserve-unknown-fields: true
                          valueFrom:
                            description: Its source, as on a container.
                            x-kubernetes-preserve-unknown-fields: true
                    envFrom:
                      description: Secrets and ConfigMaps of the namespace, as on a container.
                      x-kubernetes-preserve-unknown-fields: true
                    volumes:
                      description: As in `runner.volumes`, and also `csi` and `projected`.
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
                          csi:
                            description: An inline CSI volume, as on a pod.
                            x-kubernetes-preserve-unknown-fields: true
                          projected:
                            description: A projected volume, as on a pod.
                            x-kubernetes-preserve-unknown-fields: true
                    nodeSelector:
                      description: Labels that the node must have.
                      x-kubernetes-preserve-unknown-fields: true
                    tolerations:
                      description: Taints that each pod accepts.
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
                    affinity:
                      description: As on a pod. No workflow gets round it.
                      x-kubernetes-preserve-unknown-fields: true
                      properties:
                        nodeAffinity:
                          description: As on a pod.
                          x-kubernetes-preserve-unknown-fields: true
                        podAffinity:
                          description: As on a pod.
                          x-kubernetes-preserve-unknown-fields: true
                        podAntiAffinity:
                          description: As on a pod.
                          x-kubernetes-preserve-unknown-fields: true
                    topologySpreadConstraints:
                      description: As on a pod.
                      x-kubernetes-preserve-unknown-fields: true
                    securityContext:
                      description: User and group IDs.
                      x-kubernetes-preserve-unknown-fields: true
                      properties:
                        runAsUser:
                          description: The user of every process.
                          x-kubernetes-preserve-unknown-fields: true
                        runAsGroup:
                          description: Its primary group.
                          x-kubernetes-preserve-unknown-fields: true
                        fsGroup:
                          description: The group that owns the volumes.
                          x-kubernetes-preserve-unknown-fields: true
                        supplementalGroups:
                          description: Its further groups.
                          x-kubernetes-preserve-unknown-fields: true
                    dnsConfig:
                      description: As on a pod.
                      x-kubernetes-preserve-unknown-fields: true
                    hostAliases:
                      description: As on a pod.
                      x-kubernetes-preserve-unknown-fields: true
                  description: Settings for every pod, over the chart's. Only a global admin sets them.
                  type: object
                allowedPodLabels:
                  description: Globs for the label keys that workflows may set. A global admin adds one.
                  type: array
                  maxItems: 200
                  items:
                    type: string
                    minLength: 1
                    maxLength: 512
                allowedPodAnnotations:
                  description: The same for the keys of annotations.
                  type: array
                  maxItems: 200
                  items:
                    type: string
                    minLength: 1
                    maxLength: 512
                allowedPriorityClasses:
                  description: The same for the names of PriorityClasses.
                  type: array
                  maxItems: 200
                  items:
                    type: string
                    minLength: 1
                    maxLength: 512
                maxFinishedRuns:
                  description: How many finished DAGRuns it keeps. The history keeps the rest.
                  type: integer
                  minimum: 0
                  format: int64
                storeSize:
                  description: Its share of the run store, such as `5Gi`. Only a global admin sets it.
                  type: string
                  pattern: ^([1-9][0-9]{0,5}[MGT]i)?$
              description: The team's settings.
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
                gitSync:
                  description: Where git sync stands.
                  type: object
                  properties:
                    commit:
                      description: The last commit that was pulled.
                      type: string
                    error:
                      description: Why the last pull failed, or what it left out.
                      type: string
              description: What kubedag has observed. Users do not write it.
