{{- $it := dict "root" . "component" "worker" }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "tenantry.name" . }}-worker
  labels: {{- include "tenantry.labels" $it | nindent 4 }}
spec:
  replicas: {{ .Values.worker.replicas }}
  selector:
    matchLabels: {{- include "tenantry.labels" $it | nindent 6 }}
  template:
    metadata:
      labels: {{- include "tenantry.labels" $it | nindent 8 }}
      annotations: {{ toJson .Values.podAnnotations }}
    spec:
      {{- include "tenantry.pod" $it | nindent 6 }}
      terminationGracePeriodSeconds: {{ .Values.worker.terminationGracePeriodSeconds }}
      containers:
        - {{- include "tenantry.container" $it | nindent 10 }}
          args: [worker, --heartbeat-file, /tmp/heartbeat]
          readinessProbe:
            exec: { command: [test, -e, /tmp/heartbeat] }
            periodSeconds: 5
          livenessProbe:
            exec: { command: [sh, -c, 'test -n "$(find /tmp/heartbeat -mmin -2)"'] }
            initialDelaySeconds: 120
            periodSeconds: 30
            timeoutSeconds: 5
          resources: {{ toJson .Values.worker.resources }}
