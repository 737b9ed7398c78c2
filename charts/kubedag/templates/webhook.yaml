apiVersion: v1
kind: Service
metadata:
  name: kubedag-webhook
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kubedag.labels" . | nindent 4 }}
spec:
  selector: {{- include "kubedag.selector" "operator" | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: webhook}
{{- define "kubedag.webhook" }}
  - name: {{ .name }}.kubedag.dev
    admissionReviewVersions: [v1]
    sideEffects: NoneOnDryRun
    timeoutSeconds: 10
    failurePolicy: {{ .policy | default "Ignore" }}
    clientConfig:
      service: {name: kubedag-webhook, namespace: {{ .namespace | quote }}, path: /{{ .name }}}
    rules:
      - apiGroups: [{{ .group | quote }}]
        apiVersions: ["*"]
        resources: [{{ .resource }}]
        operations: [{{ .operations }}]
    {{- if contains "UPDATE" .operations }}
    matchConditions:
      - name: spec-changed
        expression: oldObject == null || object.?spec != oldObject.?spec
    {{- end }}
{{- end }}
---
# The operator fills in each caBundle when it starts.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  name: kubedag
  labels: {{- include "kubedag.labels" . | nindent 4 }}
webhooks:
  {{- $ours := dict "namespace" .Release.Namespace "group" "kubedag.dev" }}
  {{- include "kubedag.webhook" (merge (dict "name" "dag" "resource" "dags" "operations" "CREATE, UPDATE") $ours) }}
  {{- include "kubedag.webhook" (merge (dict "name" "namespace" "resource" "dagnamespaces" "operations" "CREATE, UPDATE") $ours) }}
  {{- include "kubedag.webhook" (merge (dict "name" "namespace-deletion" "resource" "dagnamespaces" "operations" "DELETE" "policy" "Fail") $ours) }}
  {{- if .Values.protectNamespaces }}
  {{- include "kubedag.webhook" (dict "name" "core-namespace-deletion" "namespace" .Release.Namespace "group" "" "resource" "namespaces" "operations" "DELETE") }}
  {{- end }}
  # Release 0.1.0 gave audit.kubedag.dev a path. Under that name, a rollback would conflict with the operator's.
  - name: audit-log.kubedag.dev
    admissionReviewVersions: [v1]
    sideEffects: NoneOnDryRun
    timeoutSeconds: 5
    failurePolicy: Ignore
    # The operator fills in the path too. It holds a secret, by which the operator knows the API server.
    clientConfig:
      service: {name: kubedag-webhook, namespace: {{ .Release.Namespace | quote }}}
    rules:
      - apiGroups: [kubedag.dev]
        apiVersions: ["*"]
        resources: [dags, dagruns, dagnamespaces]
        operations: [CREATE, UPDATE, DELETE]
    matchConditions:
      - name: not-the-control-plane
        expression: {{ include "kubedag.isNotControlPlane" . }}
      - name: a-real-change
        expression: >-
          !request.?dryRun.orValue(false) && (object == null || oldObject == null
            || object.?spec != oldObject.?spec
            || object.metadata.?labels != oldObject.metadata.?labels
            || object.metadata.?annotations != oldObject.metadata.?annotations)
