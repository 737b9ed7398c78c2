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
{{- $store := omit .Values.store "volume" "s3" -}}
{{- $_ = set $store "url" (printf "%s://kubedag.%s.svc" (include "kubedag.scheme" .) .Release.Namespace) -}}
{{- $_ = set $store "ca" .Values.server.tls.ca -}}
{{- $_ = set $runner "store" $store -}}
{{- $settings := pick .Values "baseConfig" "globalRoleBindings" "timeZone" "githubMirror" "gitSync" "allowPlainHttpGit" "audit" -}}
{{- $_ = set $settings "agent" (omit .Values.agent "keySecret") -}}
{{- $_ = set $settings "namespace" .Release.Namespace -}}
{{- $_ = set $settings "runner" $runner -}}
{{- $_ = set $settings "s3" (omit .Values.store.s3 "credentialsSecret") -}}
{{- toPrettyJson $settings -}}
{{- end }}

{{/* The start of a ValidatingAdmissionPolicy, with its binding. Takes the root context and a name. */}}
{{- define "kubedag.policy" }}
{{- $root := first . }}{{ $name := last . }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {{- include "kubedag.labels" $root | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "kubedag.labels" $root | nindent 4 }}
{{- end }}

{{- define "kubedag.isNotControlPlane" -}}
"!(request.userInfo.username in [{{ include "kubedag.operatorUser" . }}, 'system:serviceaccount:{{ .Release.Namespace }}:kubedag-server'])"
{{- end }}

{{- define "kubedag.scheme" }}{{ ternary "http" "https" (empty .Values.server.tls.secretName) }}{{ end }}
{{- define "kubedag.port" }}{{ ternary "80" "443" (empty .Values.server.tls.secretName) }}{{ end }}

{{/* A control-plane pod, as far as its container's own settings. Takes the root context and a component. */}}
{{- define "kubedag.pod" }}
{{- $root := first . }}{{ $name := last . }}{{ $own := get $root.Values $name -}}
metadata:
  labels: {{- include "kubedag.selector" $name | nindent 4 }}
  annotations:
    checksum/settings: {{ include "kubedag.settings" $root | sha256sum }}
    {{- with $own.podAnnotations }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  serviceAccountName: kubedag-{{ $name }}
  enableServiceLinks: false
  terminationGracePeriodSeconds: 10
  {{- with $root.Values.imagePullSecrets }}
  imagePullSecrets: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- range $key, $value := pick $own "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
  {{- if $value }}{{ toYaml (dict $key $value) | nindent 2 }}{{ end }}
  {{- end }}
  topologySpreadConstraints:
    - maxSkew: 1
      topologyKey: kubernetes.io/hostname
      whenUnsatisfiable: ScheduleAnyway
      labelSelector:
        matchLabels: {{- include "kubedag.selector" $name | nindent 10 }}
  securityContext:
    runAsNonRoot: true
    seccompProfile: {type: RuntimeDefault}
    {{- with $root.Values.podSecurityContext }}{{ toYaml . | nindent 4 }}{{ end }}
  containers:
    - name: {{ $name }}
      image: {{ include "kubedag.image" (list $root $root.Values.image) | quote }}
      imagePullPolicy: {{ $root.Values.image.pullPolicy }}
      resources: {{- toYaml $own.resources | nindent 8 }}
      terminationMessagePolicy: FallbackToLogsOnError
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
{{- end }}

{{/* Keeps a drain from taking all replicas at once. Takes the root context and a component. */}}
{{- define "kubedag.budget" }}
{{- $root := first . }}{{ $name := last . }}
{{- if gt (int (get $root.Values $name).replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: kubedag-{{ $name }}
  namespace: {{ $root.Release.Namespace }}
  labels: {{- include "kubedag.labels" $root | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "kubedag.selector" $name | nindent 6 }}
{{- end }}
{{- end }}
