# The control plane's image. No image is published: the README tells how to build and push both.
image:
  repository: kubedag-operator
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent

# Secrets in the release's namespace, as [{name: ...}].
imagePullSecrets: []

# For the control plane and for runs. On OpenShift, set these to null to let it choose.
podSecurityContext:
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch

operator:
  resources:
    requests: {cpu: 50m, memory: 192Mi}
    limits: {memory: 1Gi}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  podAnnotations: {}
  priorityClassName: ""

runner:
  image:
    repository: kubedag-runner
    tag: ""
    pullPolicy: IfNotPresent
  # Each team's namespace must hold these Secrets. kubedag never reads or copies a Secret.
  imagePullSecrets: []
  # For a DAG that sets no runner.resources.
  resources:
    requests: {cpu: 50m, memory: 64Mi}
  # How long a pod may wait for a node or for quota. It leaves an autoscaler time to add a node.
  startTimeoutSeconds: 300
  # How long a failing image pull is tried again.
  imagePullTimeoutSeconds: 60
  # How long a finished run's pod is kept, for `kubectl logs`.
  finishedPodSeconds: 86400

# Settings that every DAG inherits, as in Dagu's base.yaml. A Namespace's own replaces it.
baseConfig: {}

# Roles that hold in every namespace, such as [{role: admin, groups: [platform]}].
globalRoleBindings: []

# The time zone of schedules without CRON_TZ.
timeZone: UTC

# Refuse `kubectl delete namespace` while the namespace holds DAGs.
protectNamespaces: true
