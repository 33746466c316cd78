{{- $it := dict "root" . "component" "migrate" }}
{{- $setup := .Values.setupKeycloak }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "tenantry.name" . }}-migrate
  labels: {{- include "tenantry.labels" $it | nindent 4 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 2
  template:
    metadata:
      labels: {{- include "tenantry.labels" $it | nindent 8 }}
      annotations: {{ toJson .Values.podAnnotations }}
    spec:
      {{- include "tenantry.pod" $it | nindent 6 }}
      restartPolicy: Never
      {{ $setup.enabled | ternary "initContainers" "containers" }}:
        - {{- include "tenantry.container" $it | nindent 10 }}
          args: [migrate]
      {{- if $setup.enabled }}
      containers:
        - {{- include "tenantry.container" (dict "root" . "component" "setup-keycloak" "secret" $setup.existingSecret) | nindent 10 }}
          args: [setup-keycloak{{ with $setup.admin }}, --admin, {{ quote . }}{{ end }}]
      {{- end }}
