{{/* How the command line reaches the server with only a kubeconfig. See docs/security.md. */}}
{{- $proxy := printf "%s:kubedag:%s" (include "kubedag.scheme" .) (include "kubedag.port" .) }}
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: dagsessions.kubedag.dev
  labels: {{- include "kubedag.labels" . | nindent 4 }}
spec:
  group: kubedag.dev
  scope: Cluster
  names: {kind: Session, plural: dagsessions, singular: dagsession}
  versions:
    - name: v1alpha1
      served: true
      storage: true
      schema:
        openAPIV3Schema:
          type: object
          description: A sign-in of the kubedag command, for ten minutes. Nobody writes one by hand.
          required: [spec]
          properties:
            spec:
              type: object
              required: [user]
              properties:
                user:
                  type: object
                  description: Whoever created it. An admission policy refuses anyone else.
                  required: [username]
                  properties:
                    username: {type: string}
                    uid: {type: string, default: ""}
                    groups: {type: array, items: {type: string}, default: []}
                    extra:
                      type: object
                      additionalProperties: {type: array, items: {type: string}}
                      default: {}
                server:
                  type: string
                  description: Where the server is. A client learns it from this default.
                  maxLength: 200
                  default: /api/v1/namespaces/{{ .Release.Namespace }}/services/{{ $proxy }}/proxy
{{- include "kubedag.policy" (list . "kubedag-session") }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [kubedag.dev]
        apiVersions: ["*"]
        resources: [dagsessions]
        operations: [CREATE, UPDATE]
  variables:
    - name: user
      expression: dyn(object.spec.user)
  validations:
    - expression: >-
        variables.user.username == request.userInfo.username
        && variables.user.uid == request.userInfo.?uid.orValue('')
        && variables.user.groups == request.userInfo.?groups.orValue([])
        && variables.user.extra == request.userInfo.?extra.orValue({})
      reason: Forbidden
      message: a Session names the user who creates it
    - expression: "!has(object.metadata.finalizers) && !has(object.metadata.annotations)"
      message: a Session carries nothing else
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: kubedag-sign-in
  labels: {{- include "kubedag.labels" . | nindent 4 }}
rules:
  - apiGroups: [kubedag.dev]
    resources: [dagsessions]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: kubedag-sign-in
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kubedag.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [services/proxy]
    resourceNames: [{{ $proxy | quote }}]
    verbs: [get, create, update, delete]
{{- range list "ClusterRole" "Role" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ . }}Binding
metadata:
  name: kubedag-sign-in
  {{- if eq . "Role" }}
  namespace: {{ $.Release.Namespace | quote }}
  {{- end }}
  labels: {{- include "kubedag.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ . }}, name: kubedag-sign-in}
subjects:
  {{- range $.Values.signInGroups | default (list "system:authenticated") }}
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: {{ . | quote }}}
  {{- end }}
{{- end }}
