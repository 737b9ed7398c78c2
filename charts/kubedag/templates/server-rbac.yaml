apiVersion: v1
kind: ServiceAccount
metadata:
  name: kubedag-server
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kubedag.labels" . | nindent 4 }}
  {{- with .Values.server.serviceAccountAnnotations }}
  annotations: {{- include "kubedag.strings" . | nindent 4 }}
  {{- end }}
---
# It acts for a caller only after Kubernetes has said that the caller may. It impersonates nobody.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: kubedag-server
  labels: {{- include "kubedag.labels" . | nindent 4 }}
rules:
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  - apiGroups: [authorization.k8s.io]
    resources: [subjectaccessreviews]
    verbs: [create]
  - apiGroups: [kubedag.dev]
    resources: [dags, dagruns, dagnamespaces]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [kubedag.dev]
    resources: [dagnamespaces/status]
    verbs: [patch]
  - apiGroups: [kubedag.dev]
    resources: [dagsessions]
    verbs: [get, list, delete]
---
# What it does for runs' steps. The operator binds it in each enabled namespace, and nowhere else.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: kubedag-workloads
  labels: {{- include "kubedag.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [pods, pods/log]
    verbs: [get, list]
  # To say what blocks a Job or a container, and to learn whether a Job can share a claim.
  - apiGroups: [""]
    resources: [events]
    verbs: [list]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get]
  - apiGroups: [""]
    resources: [pods/ephemeralcontainers]
    verbs: [patch]
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [get, create, patch, delete]
  # To close the network of the agent's pods. The policy kubedag-operator allows no rule in one.
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [create]
  # The frozen definition of a run whose DAGRun had gone, and values that no pod's spec may show.
  - apiGroups: [""]
    resources: [configmaps, secrets]
    verbs: [create]
  # It reads the credentials that a Namespace names for git sync. The policy kubedag-operator lets it
  # patch only a run's own Secret.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: kubedag-server
  labels: {{- include "kubedag.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: kubedag-server}
subjects:
  - {kind: ServiceAccount, name: kubedag-server, namespace: {{ .Release.Namespace | quote }}}
