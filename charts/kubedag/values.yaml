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
  replicas: 2
  resources:
    requests: {cpu: 50m, memory: 192Mi}
    limits: {memory: 1Gi}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  podLabels: {}
  podAnnotations: {}
  priorityClassName: ""

server:
  # More than one needs store.s3.
  replicas: 1
  resources:
    requests: {cpu: 50m, memory: 192Mi}
    limits: {memory: 1Gi}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  podLabels: {}
  podAnnotations: {}
  priorityClassName: ""
  # For a cloud's workload identity, in place of store.s3.credentialsSecret.
  serviceAccountAnnotations: {}
  # With a Secret of type kubernetes.io/tls, the Service has port 443 in place of 80. The certificate
  # must name kubedag.<release namespace>.svc, and `ca` is the PEM that pods check it against.
  tls:
    secretName: ""
    ca: ""
  # For the web UI, webhooks and other programs. The command line and `kubedag ui` need none.
  ingress:
    enabled: false
    host: ""
    className: ""
    annotations: {}
    tlsSecretName: ""

# Where history, logs and artifacts are kept: on a volume, or in a bucket if one is named.
store:
  volume:
    size: 10Gi
    # The default is the cluster's.
    storageClass: ""
    existingClaim: ""
  s3:
    bucket: ""
    prefix: ""
    # For storage other than Amazon's, such as https://minio.example.com.
    endpoint: ""
    region: ""
    # A Secret in the release's namespace with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
    credentialsSecret: ""
  # The share of each namespace whose Namespace has no storeSize, such as 2Gi. Empty is no limit.
  namespaceSize: ""
  # The logs and artifacts of one attempt. What lies beyond is reported on the run.
  maxRunSize: 2Gi
  # The files that a failed run keeps for its retry, or that a sub-DAG takes to its own pod.
  maxWorkspaceSize: 256Mi
  # How long a finished run's pod waits for a server that is down.
  deliverySeconds: 600

runner:
  image:
    repository: kubedag-runner
    tag: ""
    pullPolicy: IfNotPresent
  # Each team's namespace must hold these Secrets. kubedag copies none.
  imagePullSecrets: []
  # For a DAG that sets no runner.resources.
  resources:
    requests: {cpu: 50m, memory: 64Mi}
  # How long a pod may wait for a node or for quota. It leaves an autoscaler time to add a node.
  startTimeoutSeconds: 300
  # How long a failing image pull is tried again.
  imagePullTimeoutSeconds: 60
  # How often a run goes on in a new pod after it has lost one.
  podRetries: 3
  # How long a finished run's pod is kept, for `kubectl logs`.
  finishedPodSeconds: 3600
  # Keeps runs off the nodes that are labelled for another namespace. GKE Autopilot refuses that affinity.
  reservedNodes: true

# The finished DAGRuns that the cluster keeps. The history keeps the rest. See docs/dag.md.
maxFinishedRuns: 30000

# For every pod that kubedag makes for a team. A Namespace's own go on top. See docs/pods.md.
podDefaults: {}

# Globs for what a workflow may set on its pods, in every namespace. A Namespace can add more.
allowedPodLabels: []
allowedPodAnnotations: []
allowedPriorityClasses: []

# For the operator, the server and every run. Loopback and the cluster's Services need no entry in noProxy.
proxy:
  httpProxy: ""
  httpsProxy: ""
  noProxy: ""

# Certificate authorities, as PEM, that all three trust beside the public ones.
caBundle: ""

# Settings that every DAG inherits, as in Dagu's base.yaml. A Namespace's own replaces it.
baseConfig: {}

# Roles that hold in every namespace, such as [{role: admin, groups: [platform]}].
globalRoleBindings: []

# Who may reach the server with the kubedag command. It grants no role.
signInGroups: ["system:authenticated"]

# Where actions and the registry of tools come from in place of https://github.com.
githubMirror: ""

# Git sync for the namespace `default`, as in a Namespace's spec.gitSync. Its Secret lies in `default`.
gitSync: {}

# Lets git sync and a DAG's `source` use http:// URLs, over which credentials travel in the clear.
allowPlainHttpGit: false

# Brings a Dagu installation over, once. See docs/migration.md.
migration:
  # A PersistentVolumeClaim in the release's namespace. It is mounted read-only.
  claimName: ""
  # DAGU_HOME, from the top of that volume.
  path: ""
  namespace: default
  # A user who can read Dagu's files.
  runAsUser: 1000
  # It also takes nodeSelector, tolerations, affinity, priorityClassName, resources, podLabels and
  # podAnnotations. The default of each is the server's.

# The agent is off until it has a model. See docs/agent.md.
agent:
  # anthropic, or openai. The second also serves for any server with OpenAI's chat API.
  provider: anthropic
  model: ""
  # In place of the provider's own address.
  baseUrl: ""
  # A Secret in the release's namespace, and its key that holds the provider's.
  keySecret: {name: "", key: api-key}

audit:
  retentionDays: 365

# The first two need the Prometheus operator. The dashboard is a ConfigMap for Grafana's sidecar.
monitoring:
  serviceMonitor: false
  alerts: false
  dashboard: false
  # Those by which your Prometheus selects them.
  labels: {}

# The time zone of schedules without CRON_TZ.
timeZone: UTC

# Refuse `kubectl delete namespace` while the namespace holds DAGs.
protectNamespaces: true
