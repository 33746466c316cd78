{{- range $component := list "console" "worker" }}
{{- $it := dict "root" $ "component" $component }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "tenantry.name" $ }}-{{ $component }}
  labels: {{- include "tenantry.labels" $it | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "tenantry.labels" $it | nindent 6 }}
{{- end }}
