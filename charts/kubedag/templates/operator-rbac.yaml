apiVersion: v1
kind: ServiceAccount
metadata:
  name: kubedag-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kubedag.labels" . | nindent 4 }}
---
# RBAC cannot limit by a name's prefix, so the policy kubedag-operator narrows this further.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: kubedag-controller
  labels: {{- include "kubedag.labels" . | nindent 4 }}
rules:
  - apiGroups: [kubedag.dev]
    resources: [dags]
    verbs: [get, list, watch]
  - apiGroups: [kubedag.dev]
    resources: [dagruns]
    verbs: [get, list, watch, create, delete]
  # It holds patch and update only to grant them to each namespace's admins.
  - apiGroups: [kubedag.dev]
    resources: [dagnamespaces]
    verbs: [get, list, watch, create, patch, update]
  - apiGroups: [kubedag.dev]
    resources: [dags/status, dagruns/status, dagnamespaces/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [delete]
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, create, delete]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [kubedag-ca]
    verbs: [patch]
  - apiGroups: [""]
    resources: [limitranges]
    verbs: [list]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, create, delete]
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get, list, watch, create]
  - apiGroups: [""]
    resources: [events]
    verbs: [create, list]
  - apiGroups: [""]
    resources: [serviceaccounts]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [serviceaccounts]
    resourceNames: [kubedag-runner]
    verbs: [create, patch, delete]
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [rolebindings, clusterroles, clusterrolebindings]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [clusterroles]
    resourceNames:
      [kubedag-runner, kubedag-logs, kubedag-workloads,
       kubedag-viewer, kubedag-operator, kubedag-manager, kubedag-admin]
    verbs: [bind]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [validatingwebhookconfigurations, mutatingwebhookconfigurations]
    resourceNames: [kubedag]
    verbs: [get, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: kubedag-controller
  labels: {{- include "kubedag.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: kubedag-controller}
subjects:
  - {kind: ServiceAccount, name: kubedag-operator, namespace: {{ .Release.Namespace | quote }}}
