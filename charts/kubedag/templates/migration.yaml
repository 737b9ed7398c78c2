{{- with .Values.migration }}
{{- if .claimName }}
{{- $pod := dict }}
{{- range $key := list "nodeSelector" "tolerations" "affinity" "priorityClassName" "resources" "podLabels" "podAnnotations" }}
{{- $_ := set $pod $key (get $.Values.migration $key | default (get $.Values.server $key)) }}
{{- end }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: kubedag-migration
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "kubedag.labels" $ | nindent 4 }}
---
# Kubernetes lets it grant only what it holds itself.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: kubedag-migration
  labels: {{- include "kubedag.labels" $ | nindent 4 }}
rules:
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [clusterrolebindings]
    verbs: [create]
{{- range list "admin" "migration" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: kubedag-migration-{{ . }}
  labels: {{- include "kubedag.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: kubedag-{{ . }}}
subjects:
  - {kind: ServiceAccount, name: kubedag-migration, namespace: {{ $.Release.Namespace | quote }}}
{{- end }}
---
apiVersion: batch/v1
kind: Job
metadata:
  # A Job cannot be changed, so an upgrade makes another. That one finds the work done.
  name: kubedag-migration-{{ toJson (list . $pod $.Values.image $.Values.imagePullSecrets $.Chart.Version) | sha256sum | trunc 8 }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "kubedag.labels" $ | nindent 4 }}
spec:
  backoffLimit: 10
  template:
    metadata:
      labels: {{- merge (include "kubedag.selector" "migration" | fromYaml) ($pod.podLabels | default dict) | include "kubedag.strings" | nindent 8 }}
      {{- with $pod.podAnnotations }}
      annotations: {{- include "kubedag.strings" . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: kubedag-migration
      restartPolicy: Never
      enableServiceLinks: false
      {{- with include "kubedag.placement" $pod }}{{ trim . | nindent 6 }}{{ end }}
      {{- with $.Values.imagePullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 8 }}
      {{- end }}
      securityContext:
        runAsNonRoot: true
        runAsUser: {{ .runAsUser | int }}
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: migration
          image: {{ include "kubedag.image" (list $ $.Values.image) | quote }}
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          command: [/opt/kubedag/bin/kubedag, migrate, --once]
          args: [{{ printf "/dagu/%s" .path | quote }}, --namespace, {{ .namespace | quote }}]
          resources: {{- toYaml ($pod.resources | default dict) | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: dagu, mountPath: /dagu, readOnly: true}
      volumes:
        - name: dagu
          persistentVolumeClaim: {claimName: {{ .claimName | quote }}, readOnly: true}
{{- end }}
{{- end }}
