{{- define "tenantry.name" -}}
{{ (contains "tenantry" .Release.Name | ternary .Release.Name (printf "%s-tenantry" .Release.Name)) | trunc 50 | trimSuffix "-" }}
{{- end }}

{{/* The templates below take `root`, which is the chart's context, and `component`. */}}

{{- define "tenantry.labels" -}}
app.kubernetes.io/name: tenantry
app.kubernetes.io/instance: {{ .root.Release.Name | quote }}
app.kubernetes.io/component: {{ .component }}
{{- end }}

{{- define "tenantry.pod" -}}
{{- $values := .root.Values -}}
enableServiceLinks: false # They would set variables that begin with TENANTRY_.
automountServiceAccountToken: false
{{- with $values.serviceAccountName }}
serviceAccountName: {{ . }}
{{- end }}
imagePullSecrets: {{ toJson $values.imagePullSecrets }}
nodeSelector: {{ toJson $values.nodeSelector }}
tolerations: {{ toJson $values.tolerations }}
topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: kubernetes.io/hostname
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: {{- include "tenantry.labels" . | nindent 8 }}
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: { type: RuntimeDefault }
volumes:
  - { name: tmp, emptyDir: {} }
  - { name: home, emptyDir: {} }
  {{- range $values.volumes }}
  - {{ toJson . }}
  {{- end }}
{{- end }}

{{/* This one also takes `secret`, the name of a further Secret. */}}
{{- define "tenantry.container" -}}
{{- $values := .root.Values -}}
name: {{ .component }}
image: "{{ required "Set image.repository." $values.image.repository }}:{{ required "Set image.tag." $values.image.tag }}"
imagePullPolicy: {{ $values.image.pullPolicy }}
env:
  {{- range $name, $value := $values.env }}
  - { name: {{ $name }}, value: {{ $value | toString | quote }} }
  {{- end }}
envFrom:
  {{- if not $values.existingSecrets }}{{ fail "Set existingSecrets to the names of the Secrets with Tenantry's settings." }}{{ end }}
  {{- range append $values.existingSecrets .secret | compact }}
  - secretRef: { name: {{ . }} }
  {{- end }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
volumeMounts:
  - { name: tmp, mountPath: /tmp }
  - { name: home, mountPath: /home/tenantry }
  {{- range $values.volumeMounts }}
  - {{ toJson . }}
  {{- end }}
{{- end }}
