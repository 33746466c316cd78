FROM python:3.11-slim AS build
COPY . /src
RUN python -m venv /opt/tenantry
RUN /opt/tenantry/bin/pip install --quiet --disable-pip-version-check "/src[rabbitmq,kafka,otel]"

FROM python:3.11-slim
# Backups need pg_dump and pg_restore of the server's own major version. Debian has one, and PostgreSQL's own repository
# has the others.
ARG POSTGRES_VERSIONS="16 17 18"
RUN clients=$(printf 'postgresql-client-%s ' $POSTGRES_VERSIONS) \
    && apt-get update -qq \
    && if ! apt-get install -qq --simulate $clients >/dev/null 2>&1; then \
        apt-get install -qq --no-install-recommends ca-certificates postgresql-common \
        && sh /usr/share/postgresql-common/pgdg/apt.*.sh -y; \
    fi \
    && apt-get install -qq --no-install-recommends $clients \
    && rm -rf /var/lib/apt/lists/*
RUN useradd --uid 10001 --create-home tenantry && install -d -o tenantry -m 700 /var/lib/tenantry/backups
COPY --from=build /opt/tenantry /opt/tenantry
ENV PATH="/opt/tenantry/bin:$PATH" HOME=/home/tenantry
USER 10001
WORKDIR /home/tenantry
EXPOSE 8000
ENTRYPOINT ["tenantry"]
CMD ["serve", "--host", "0.0.0.0", "--port", "8000"]
