# Tenantry with its servers, on one host and without TLS. docs/how-to/deploy.md says how to make the .env that it needs.

x-tenantry: &tenantry
  image: tenantry
  pull_policy: never # `migrate` builds it
  env_file: [{ path: product.env, required: false }] # your blueprint's secrets, and any further settings
  volumes:
    - ${PRODUCT:-./examples/atlas}:/product:ro
    - backups:/var/lib/tenantry/backups
  environment: &settings
    TENANTRY_BLUEPRINT: ${PRODUCT:+/product}
    TENANTRY_SECRET_KEY: ${SECRET_KEY:?}
    TENANTRY_DATABASE_URL: postgresql://tenantry:${DATABASE_PASSWORD:?}@postgres/tenantry
    TENANTRY_REDIS_URL: redis://:${REDIS_PASSWORD:?}@redis
    TENANTRY_SMTP_URL: smtp://mail:1025
    TENANTRY_KEYCLOAK_URL: http://keycloak:8080
    TENANTRY_KEYCLOAK_PUBLIC_URL: http://${PUBLIC_HOST:-localhost}:8080
    TENANTRY_KEYCLOAK_CLIENT_SECRET: ${KEYCLOAK_CLIENT_SECRET:?}
    TENANTRY_KEYCLOAK_DATABASE_URL: ${BACKUP_KEY:+postgresql://keycloak_reader:${KEYCLOAK_READER_PASSWORD:-}@postgres/keycloak}
    TENANTRY_CONSOLE_URL: http://${PUBLIC_HOST:-localhost}:8000
    TENANTRY_TENANT_DATABASE_ADDRESS: ${PUBLIC_HOST:-localhost}:${POSTGRES_PORT:-5432}
    TENANTRY_BACKUP_URL: ${BACKUP_KEY:+file:///var/lib/tenantry/backups}
    TENANTRY_BACKUP_KEY: ${BACKUP_KEY:-}

x-after-setup: &after-setup
  restart: unless-stopped
  depends_on:
    migrate: { condition: service_completed_successfully }
    setup-keycloak: { condition: service_completed_successfully }
    redis: { condition: service_started }

services:
  web:
    <<: [*tenantry, *after-setup]
    ports: ["${LISTEN_ON:-127.0.0.1}:8000:8000"]

  worker:
    <<: [*tenantry, *after-setup]
    command: [worker]
    stop_grace_period: 11m # for a migration command that is running

  migrate:
    <<: *tenantry
    build: .
    pull_policy: build
    command: [migrate]
    depends_on:
      postgres: { condition: service_healthy }

  setup-keycloak:
    <<: *tenantry
    command: [setup-keycloak, --admin, admin]
    environment:
      <<: *settings
      KEYCLOAK_ADMIN_PASSWORD: ${KEYCLOAK_ADMIN_PASSWORD:?}
    depends_on:
      keycloak: { condition: service_healthy }

  postgres:
    image: postgres:16
    restart: unless-stopped
    command: [postgres, -c, max_connections=300]
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    configs:
      - { source: databases, target: /docker-entrypoint-initdb.d/databases.sql }
    ports: ["${LISTEN_ON:-127.0.0.1}:${POSTGRES_PORT:-5432}:5432"]
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1]
      interval: 2s
      retries: 60

  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --appendonly, "yes", --requirepass, "${REDIS_PASSWORD:?}"]
    volumes: ["redis:/data"]

  keycloak:
    image: keycloak/keycloak:26.7.3
    restart: unless-stopped
    command: [start, --http-enabled=true, "--hostname=http://${PUBLIC_HOST:-localhost}:8080"]
    environment:
      KC_DB: postgres
      KC_DB_URL: jdbc:postgresql://postgres/keycloak
      KC_DB_USERNAME: keycloak
      KC_DB_PASSWORD: ${KEYCLOAK_DATABASE_PASSWORD:?}
      KC_BOOTSTRAP_ADMIN_USERNAME: admin
      KC_BOOTSTRAP_ADMIN_PASSWORD: ${KEYCLOAK_ADMIN_PASSWORD:?}
    ports: ["${LISTEN_ON:-127.0.0.1}:8080:8080"]
    depends_on:
      postgres: { condition: service_healthy }
    healthcheck: # the image has no curl
      test:
        - CMD
        - bash
        - -c
        - exec 3<>/dev/tcp/127.0.0.1/8080 && printf 'GET /realms/master HTTP/1.0\r\n\r\n' >&3 && head -1 <&3 | grep -q 200
      interval: 5s
      retries: 60

  mail:
    image: axllent/mailpit:v1.21
    restart: unless-stopped
    ports: ["127.0.0.1:8025:8025"]

configs:
  databases:
    content: |
      CREATE ROLE tenantry LOGIN CREATEDB CREATEROLE PASSWORD '${DATABASE_PASSWORD:?}' IN ROLE pg_signal_backend;
      CREATE DATABASE tenantry OWNER tenantry;
      CREATE ROLE keycloak LOGIN PASSWORD '${KEYCLOAK_DATABASE_PASSWORD:?}';
      CREATE DATABASE keycloak OWNER keycloak;
      REVOKE CONNECT ON DATABASE keycloak, postgres, template1 FROM PUBLIC;
      CREATE ROLE keycloak_reader LOGIN PASSWORD '${KEYCLOAK_READER_PASSWORD:-}';
      GRANT CONNECT ON DATABASE keycloak TO keycloak_reader;
      \connect keycloak
      ALTER DEFAULT PRIVILEGES FOR ROLE keycloak GRANT SELECT ON TABLES TO keycloak_reader;

volumes:
  backups:
  postgres:
  redis:
