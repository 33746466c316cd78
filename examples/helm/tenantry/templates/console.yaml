{{- $it := dict "root" . "component" "console" }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "tenantry.name" . }}-console
  labels: {{- include "tenantry.labels" $it | nindent 4 }}
spec:
  replicas: {{ .Values.console.replicas }}
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: {{- include "tenantry.labels" $it | nindent 6 }}
  template:
    metadata:
      labels: {{- include "tenantry.labels" $it | nindent 8 }}
      annotations: {{ toJson .Values.podAnnotations }}
    spec:
      {{- include "tenantry.pod" $it | nindent 6 }}
      containers:
        - {{- include "tenantry.container" $it | nindent 10 }}
          args: [serve, --host, 0.0.0.0, --port, "8000"]
          ports:
            - { name: http, containerPort: 8000 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            preStop: # It goes on answering until the Service has stopped sending it requests.
              sleep: { seconds: 10 }
          resources: {{ toJson .Values.console.resources }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "tenantry.name" . }}
  labels: {{- include "tenantry.labels" $it | nindent 4 }}
spec:
  selector: {{- include "tenantry.labels" $it | nindent 4 }}
  ports:
    - { name: http, port: 80, targetPort: http }
