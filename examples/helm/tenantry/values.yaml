# Your own image, built on Tenantry's with your blueprint in it.
image:
  repository: ""
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The names of Secrets that exist already. Each of their keys becomes a variable, such as TENANTRY_SECRET_KEY.
existingSecrets: []

# Variables that are not secret, such as TENANTRY_CONSOLE_URL.
env: {}

# Runs `tenantry setup-keycloak` after each migration. The first time, that needs an administrator of Keycloak.
setupKeycloak:
  enabled: true
  admin: ""
  existingSecret: "" # with that administrator's password under KEYCLOAK_ADMIN_PASSWORD

console:
  replicas: 2
  resources:
    requests: { cpu: 100m, memory: 256Mi }

worker:
  replicas: 2
  # A stopping worker lets a migration command finish. Keep this above the blueprint's migration_minutes.
  terminationGracePeriodSeconds: 660
  resources:
    requests: { cpu: 250m, memory: 384Mi }

ingress:
  enabled: false
  className: ""
  host: ""
  tlsSecret: ""
  annotations: {}

# An existing service account for consoles and workers, such as one that may use your backup bucket.
serviceAccountName: ""

# For a cells file, a certificate authority or a backup folder. The migration gets these too.
volumes: []
volumeMounts: []

podAnnotations: {}
nodeSelector: {}
tolerations: []
