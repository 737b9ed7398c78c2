{{- $roles := list "viewer" "operator" "manager" "admin" }}
{{- range $rank, $role := $roles }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: kubedag-{{ $role }}
  labels: {{- include "kubedag.labels" $ | nindent 4 }}
rules:
  - apiGroups: [kubedag.dev]
    resources: [dags, dagruns, dagnamespaces]
    verbs: [get, list, watch]
  {{- if ge $rank 1 }}
  # A DAGRun's spec cannot change, so a patch can only ask for a stop or a retry.
  - apiGroups: [kubedag.dev]
    resources: [dagruns]
    verbs: [create, patch, update]
  {{- end }}
  {{- if ge $rank 2 }}
  - apiGroups: [kubedag.dev]
    resources: [dags, dagruns]
    verbs: [create, patch, update, delete, deletecollection]
  # No such kind exists. The server asks about it.
  - apiGroups: [kubedag.dev]
    resources: [auditlogs]
    verbs: [get]
  {{- end }}
  {{- if ge $rank 3 }}
  # Namespace resources are cluster-scoped, so this rule counts only for a global admin.
  - apiGroups: [kubedag.dev]
    resources: [dagnamespaces]
    verbs: [create, patch, update, delete]
  {{- end }}
{{- $subjects := list }}
{{- range $.Values.globalRoleBindings }}
{{- if eq (.role | replace "editor" "manager") $role }}
{{- range .users }}{{ $subjects = append $subjects (dict "apiGroup" "rbac.authorization.k8s.io" "kind" "User" "name" .) }}{{ end }}
{{- range .groups }}{{ $subjects = append $subjects (dict "apiGroup" "rbac.authorization.k8s.io" "kind" "Group" "name" .) }}{{ end }}
{{- range .serviceAccounts }}
{{- $home := ternary (dir .) $.Release.Namespace (contains "/" .) }}
{{- $subjects = append $subjects (dict "kind" "ServiceAccount" "name" (base .) "namespace" $home) }}
{{- end }}
{{- end }}
{{- end }}
{{- with $subjects }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: kubedag-{{ $role }}
  labels: {{- include "kubedag.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: kubedag-{{ $role }}}
subjects: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
---
# Bound inside each enabled namespace for every role there, and never across the cluster.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: kubedag-logs
  labels: {{- include "kubedag.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [pods, events]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [pods/log]
    verbs: [get]
---
# What a step can do with its pod's token. The policy kubedag-run-status keeps it to its own run.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: kubedag-runner
  labels: {{- include "kubedag.labels" . | nindent 4 }}
rules:
  - apiGroups: [kubedag.dev]
    resources: [dagruns/status]
    verbs: [patch]
  # For a sub-DAG whose name is known only at run time.
  - apiGroups: [kubedag.dev]
    resources: [dags]
    verbs: [get]
  # For dag.enqueue.
  - apiGroups: [kubedag.dev]
    resources: [dagruns]
    verbs: [create]
