apiVersion: v1
kind: ConfigMap
metadata:
  name: kubedag
  namespace: {{ .Release.Namespace }}
  labels: {{- include "kubedag.labels" . | nindent 4 }}
data:
  settings.json: | {{- include "kubedag.settings" . | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: kubedag-operator
  namespace: {{ .Release.Namespace }}
  labels: {{- include "kubedag.labels" . | nindent 4 }}
spec:
  replicas: 1
  # Two operators at once could both give away a queue's last slot. Runs go on in the gap.
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- include "kubedag.selector" "operator" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "kubedag.selector" "operator" | nindent 8 }}
      annotations:
        checksum/settings: {{ include "kubedag.settings" . | sha256sum }}
        {{- with .Values.operator.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      serviceAccountName: kubedag-operator
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- range $key, $value := pick .Values.operator "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- if $value }}{{ toYaml (dict $key $value) | nindent 6 }}{{ end }}
      {{- end }}
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
        {{- with .Values.podSecurityContext }}{{ toYaml . | nindent 8 }}{{ end }}
      containers:
        - name: operator
          image: {{ include "kubedag.image" (list . .Values.image) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          ports:
            - {name: webhook, containerPort: 9443}
            - {name: health, containerPort: 8080}
          startupProbe:
            tcpSocket: {port: webhook}
            periodSeconds: 1
            failureThreshold: 300
          readinessProbe:
            httpGet: {path: /healthz, port: health}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            periodSeconds: 20
            timeoutSeconds: 10
          resources: {{- toYaml .Values.operator.resources | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/kubedag, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: settings
          configMap: {name: kubedag}
        - name: tmp
          emptyDir: {medium: Memory}
