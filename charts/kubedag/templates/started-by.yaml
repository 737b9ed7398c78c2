{{/*
Writes on each DAGRun who created it. The policy kubedag-run-origin refuses any other value.
Where the API server can do this itself, it also holds while the operator is down.
*/}}
{{- $current := "object.metadata.?annotations[?'kubedag.dev/started-by'].orValue('')" }}
{{- if .Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1/MutatingAdmissionPolicy" }}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata:
  name: kubedag-started-by
  labels: {{- include "kubedag.labels" . | nindent 4 }}
spec:
  policyName: kubedag-started-by
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata:
  name: kubedag-started-by
  labels: {{- include "kubedag.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  reinvocationPolicy: Never
  matchConstraints:
    resourceRules:
      - apiGroups: [kubedag.dev]
        apiVersions: ["*"]
        resources: [dagruns]
        operations: [CREATE]
  matchConditions:
    # The server's dry run is how it learns that the API server can apply this policy.
    - name: not-the-control-plane
      expression: {{ printf "request.?dryRun.orValue(false) || %s" (include "kubedag.isNotControlPlane" . | trimAll "\"") | quote }}
  mutations:
    - patchType: ApplyConfiguration
      applyConfiguration:
        expression: >-
          Object{metadata: Object.metadata{annotations: {'kubedag.dev/started-by': request.userInfo.username}}}
---
{{- end }}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: kubedag
  labels: {{- include "kubedag.labels" . | nindent 4 }}
webhooks:
  {{- include "kubedag.webhook" (dict "name" "started-by" "namespace" .Release.Namespace "group" "kubedag.dev" "resource" "dagruns" "operations" "CREATE") }}
    matchConditions:
      - name: not-the-control-plane
        expression: {{ include "kubedag.isNotControlPlane" . }}
      - name: not-written-yet
        expression: {{ printf "%s != request.userInfo.username" $current | quote }}
