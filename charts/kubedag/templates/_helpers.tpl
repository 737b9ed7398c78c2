{{/* Names do not include the release's: the CRDs allow one installation in a cluster. */}}

{{- define "kubedag.labels" -}}
app.kubernetes.io/name: kubedag
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* Takes the root context and an image's values. */}}
{{- define "kubedag.image" -}}
{{- $root := first . }}{{ $image := last . -}}
{{- $tag := $image.tag | default $root.Chart.AppVersion -}}
{{- /* Helm reads a tag of digits in a values file as a float. */ -}}
{{- if kindIs "float64" $tag }}{{ $tag = int64 $tag }}{{ end -}}
{{ $image.repository }}:{{ $tag }}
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

{{/* The value `proxy` as a container's variables, in JSON. Programs differ in the case that they read. */}}
{{- define "kubedag.proxyEnv" -}}
{{- $env := list -}}
{{- with .Values.proxy }}{{ if or .httpProxy .httpsProxy -}}
{{- $direct := list "localhost" "127.0.0.1" "::1" ".svc" ".cluster.local" "$(KUBERNETES_SERVICE_HOST)" .noProxy -}}
{{- range $name, $value := dict "HTTP_PROXY" .httpProxy "HTTPS_PROXY" .httpsProxy "NO_PROXY" (compact $direct | join ",") -}}
{{- if $value }}{{ $env = concat $env (list (dict "name" $name "value" $value) (dict "name" (lower $name) "value" $value)) }}{{ end -}}
{{- end -}}
{{- end }}{{ end -}}
{{- toJson $env -}}
{{- end }}

{{/* A mapping whose values are all text, as YAML. People write `port: 9090` and `inject: false`. */}}
{{- define "kubedag.strings" -}}
{{- $strings := dict -}}
{{- range $key, $value := . -}}
{{- $_ := set $strings $key (ternary $value (toJson $value) (kindIs "string" $value)) -}}
{{- end -}}
{{- toYaml $strings -}}
{{- end }}

{{/* Where a pod may run. Takes a component's values. */}}
{{- define "kubedag.placement" -}}
{{- with .nodeSelector }}
nodeSelector: {{- include "kubedag.strings" . | nindent 2 }}
{{- end }}
{{- range $key, $value := pick . "tolerations" "affinity" "priorityClassName" }}
{{- if $value }}{{ toYaml (dict $key $value) | nindent 0 }}{{ end }}
{{- end }}
{{- end }}

{{- define "kubedag.settings" -}}
{{- $runner := omit .Values.runner "image" -}}
{{- $_ := set $runner "image" (include "kubedag.image" (list . .Values.runner.image)) -}}
{{- $_ = set $runner "imagePullPolicy" .Values.runner.image.pullPolicy -}}
{{- $_ = set $runner "podSecurityContext" (.Values.podSecurityContext | default dict) -}}
{{- $store := omit .Values.store "volume" "s3" "namespaceSize" -}}
{{- $_ = set $store "url" (printf "%s://kubedag.%s.svc" (include "kubedag.scheme" .) .Release.Namespace) -}}
{{- $_ = set $store "ca" .Values.server.tls.ca -}}
{{- $_ = set $runner "store" $store -}}
{{- $settings := pick .Values "baseConfig" "globalRoleBindings" "timeZone" "githubMirror" "gitSync" "allowPlainHttpGit" "audit" -}}
{{- $settings = merge $settings (pick .Values "podDefaults" "allowedPodLabels" "allowedPodAnnotations" "allowedPriorityClasses" "caBundle") -}}
{{- $_ = set $settings "proxyEnv" (include "kubedag.proxyEnv" . | fromJsonArray) -}}
{{- $_ = set $settings "agent" (omit .Values.agent "keySecret") -}}
{{- $_ = set $settings "namespace" .Release.Namespace -}}
{{- $_ = set $settings "runner" $runner -}}
{{- $_ = set $settings "s3" (omit .Values.store.s3 "credentialsSecret") -}}
{{- $_ = set $settings "namespaceStoreSize" (.Values.store.namespaceSize | default "") -}}
{{- if hasKey .Values "maxFinishedRuns" }}{{ $_ = set $settings "maxFinishedRuns" (int .Values.maxFinishedRuns) }}{{ end -}}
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
  labels: {{- merge (include "kubedag.selector" $name | fromYaml) ($own.podLabels | default dict) | include "kubedag.strings" | nindent 4 }}
  annotations:
    checksum/settings: {{ include "kubedag.settings" $root | sha256sum | quote }}
    {{- with $own.podAnnotations }}{{ include "kubedag.strings" . | nindent 4 }}{{ end }}
spec:
  serviceAccountName: kubedag-{{ $name }}
  enableServiceLinks: false
  terminationGracePeriodSeconds: 10
  {{- with $root.Values.imagePullSecrets }}
  imagePullSecrets: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- with include "kubedag.placement" $own }}{{ trim . | nindent 2 }}{{ end }}
  topologySpreadConstraints:
    - maxSkew: 1
      topologyKey: kubernetes.io/hostname
      whenUnsatisfiable: ScheduleAnyway
      labelSelector:
        matchLabels: {{- include "kubedag.selector" $name | nindent 10 }}
  {{- $restricted := dict "runAsNonRoot" true "seccompProfile" (dict "type" "RuntimeDefault") }}
  securityContext: {{- mergeOverwrite $restricted ($root.Values.podSecurityContext | default dict) | toYaml | nindent 4 }}
  containers:
    - name: {{ $name }}
      image: {{ include "kubedag.image" (list $root $root.Values.image) | quote }}
      imagePullPolicy: {{ $root.Values.image.pullPolicy }}
      resources: {{- toYaml $own.resources | nindent 8 }}
      env:
        - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
        {{- with include "kubedag.proxyEnv" $root | fromJsonArray }}{{ toYaml . | nindent 8 }}{{ end }}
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
  namespace: {{ $root.Release.Namespace | quote }}
  labels: {{- include "kubedag.labels" $root | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "kubedag.selector" $name | nindent 6 }}
{{- end }}
{{- end }}
