apiVersion: v1
kind: ConfigMap
metadata:
  name: kubedag
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kubedag.labels" . | nindent 4 }}
data:
  settings.json: | {{- include "kubedag.settings" . | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: kubedag-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kubedag.labels" . | nindent 4 }}
spec:
  # One leads, by a Lease. All answer the webhooks.
  replicas: {{ .Values.operator.replicas }}
  selector:
    matchLabels: {{- include "kubedag.selector" "operator" | nindent 6 }}
  template:
    {{- include "kubedag.pod" (list . "operator") | nindent 4 }}
          ports:
            - {name: webhook, containerPort: 9443}
            - {name: health, containerPort: 8080}
            - {name: metrics, containerPort: 9090}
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
          volumeMounts:
            - {name: settings, mountPath: /etc/kubedag, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            - {name: server-token, mountPath: /var/run/secrets/kubedag, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: kubedag}
        - name: tmp
          emptyDir: {medium: Memory}
        - name: server-token
          projected:
            sources: [{serviceAccountToken: {path: token, audience: kubedag}}]
{{- include "kubedag.budget" (list . "operator") }}
