{{/* Names do not include the release's: the CRDs allow one installation in a cluster. */}}

{{- define "kubedag.labels" -}}
app.kubernetes.io/name: kubedag
app.kubernetes.io/instance: {{ .Release.Name }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* Takes the root context and an image's values. */}}
{{- define "kubedag.image" -}}
{{- $root := first . }}{{ $image := last . -}}
{{ $image.repository }}:{{ $image.tag | default $root.Chart.AppVersion }}
{{- end }}

{{/* Takes a component's name. */}}
{{- define "kubedag.selector" -}}
app.kubernetes.io/name: kubedag
app.kubernetes.io/component: {{ . }}
{{- end }}

{{/* The operator's user name, as a CEL string. */}}
{{- define "kubedag.operatorUser" -}}
'system:serviceaccount:{{ .Release.Namespace }}:kubedag-operator'
{{- end }}

{{- define "kubedag.settings" -}}
{{- $runner := omit .Values.runner "image" -}}
{{- $_ := set $runner "image" (include "kubedag.image" (list . .Values.runner.image)) -}}
{{- $_ = set $runner "imagePullPolicy" .Values.runner.image.pullPolicy -}}
{{- $_ = set $runner "podSecurityContext" (.Values.podSecurityContext | default dict) -}}
{{- $settings := pick .Values "baseConfig" "globalRoleBindings" "timeZone" -}}
{{- $_ = set $settings "namespace" .Release.Namespace -}}
{{- $_ = set $settings "runner" $runner -}}
{{- toPrettyJson $settings -}}
{{- end }}
