# For the operator's leader, and for the locks among the server's replicas.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: kubedag-leases
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kubedag.labels" . | nindent 4 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, patch, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: kubedag-leases
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kubedag.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: kubedag-leases}
subjects:
  - {kind: ServiceAccount, name: kubedag-operator, namespace: {{ .Release.Namespace | quote }}}
  - {kind: ServiceAccount, name: kubedag-server, namespace: {{ .Release.Namespace | quote }}}
