FROM python:3.11-slim AS build
COPY . /src
RUN python -m venv /opt/tenantry
RUN /opt/tenantry/bin/pip install --quiet --disable-pip-version-check "/src[rabbitmq,kafka,otel]"

FROM python:3.11-slim
RUN useradd --system --uid 10001 tenantry
COPY --from=build /opt/tenantry /opt/tenantry
ENV PATH="/opt/tenantry/bin:$PATH"
USER 10001
EXPOSE 8000
ENTRYPOINT ["tenantry"]
CMD ["serve", "--host", "0.0.0.0", "--port", "8000"]
