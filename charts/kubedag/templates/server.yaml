{{- $tls := .Values.server.tls.secretName }}
{{- $s3 := .Values.store.s3 }}
apiVersion: v1
kind: Service
metadata:
  name: kubedag
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kubedag.labels" . | nindent 4 }}
spec:
  selector: {{- include "kubedag.selector" "server" | nindent 4 }}
  ports:
    - name: {{ include "kubedag.scheme" . }}
      appProtocol: {{ include "kubedag.scheme" . }}
      port: {{ include "kubedag.port" . }}
      targetPort: api
  {{- if gt (int .Values.server.replicas) 1 }}
  # A pod's uploads then keep their order.
  sessionAffinity: ClientIP
  {{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: kubedag-server
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kubedag.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.server.replicas }}
  {{- if $s3.bucket }}
  strategy: {type: RollingUpdate, rollingUpdate: {maxSurge: 1, maxUnavailable: 0}}
  {{- else }}
  {{- if gt (int .Values.server.replicas) 1 }}{{ fail "server.replicas above 1 needs store.s3.bucket" }}{{ end }}
  # The volume has one writer. Pods keep their logs through the gap.
  strategy: {type: Recreate}
  {{- end }}
  selector:
    matchLabels: {{- include "kubedag.selector" "server" | nindent 6 }}
  template:
    {{- include "kubedag.pod" (list . "server") | nindent 4 }}
          args: [kubedag.server.main]
          ports:
            - {name: api, containerPort: 8080}
          {{- with $s3.credentialsSecret }}
          envFrom:
            - secretRef: {name: {{ . | quote }}}
          {{- end }}
          # Not by /api/v1/health: DAGs can be managed while the store is down.
          startupProbe:
            tcpSocket: {port: api}
            periodSeconds: 1
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /livez, port: api, scheme: {{ include "kubedag.scheme" . | upper }}}
            periodSeconds: 30
            timeoutSeconds: 20
          volumeMounts:
            - {name: settings, mountPath: /etc/kubedag, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            {{- if .Values.agent.keySecret.name }}
            - {name: agent, mountPath: /etc/kubedag-agent, readOnly: true}
            {{- end }}
            {{- if not $s3.bucket }}
            - {name: store, mountPath: /var/lib/kubedag}
            {{- end }}
            {{- if $tls }}
            - {name: tls, mountPath: /etc/kubedag-tls, readOnly: true}
            {{- end }}
      volumes:
        - name: settings
          configMap: {name: kubedag}
        - name: tmp
          emptyDir: {}
        {{- with .Values.agent.keySecret }}{{ if .name }}
        # Optional, so that a missing key stops the agent and not the server.
        - name: agent
          secret: {secretName: {{ .name | quote }}, optional: true, items: [{key: {{ .key | quote }}, path: key}]}
        {{- end }}{{ end }}
        {{- if not $s3.bucket }}
        - name: store
          persistentVolumeClaim: {claimName: {{ .Values.store.volume.existingClaim | default "kubedag-store" | quote }}}
        {{- end }}
        {{- with $tls }}
        - name: tls
          secret: {secretName: {{ . | quote }}}
        {{- end }}
{{- if not (or $s3.bucket .Values.store.volume.existingClaim) }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: kubedag-store
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kubedag.labels" . | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Delete=false,Prune=false
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.store.volume.storageClass }}
  storageClassName: {{ . | quote }}
  {{- end }}
  resources:
    requests: {storage: {{ .Values.store.volume.size | quote }}}
{{- end }}
{{- with .Values.server.ingress }}
{{- if .enabled }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: kubedag
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "kubedag.labels" $ | nindent 4 }}
  {{- with .annotations }}
  annotations: {{- include "kubedag.strings" . | nindent 4 }}
  {{- end }}
spec:
  {{- with .className }}
  ingressClassName: {{ . | quote }}
  {{- end }}
  {{- $host := required "server.ingress.host is needed for an Ingress" .host }}
  {{- with .tlsSecretName }}
  tls:
    - {hosts: [{{ $host | quote }}], secretName: {{ . | quote }}}
  {{- end }}
  rules:
    - host: {{ $host | quote }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: kubedag
                port: {name: {{ include "kubedag.scheme" $ }}}
{{- end }}
{{- end }}
{{- include "kubedag.budget" (list . "server") }}
