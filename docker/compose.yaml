# Two proxies that share their limits, with monitoring. docs/deployment.md says how to start it.
name: tidegate

x-proxy: &proxy
  build: ..
  environment:
    TIDEGATE_ADMIN_TOKEN: ${TIDEGATE_ADMIN_TOKEN:?put it in docker/.env, as docs/deployment.md shows}
    REDIS_SECRET: ${REDIS_SECRET:?put it in docker/.env, as docs/deployment.md shows}
  volumes:
    # Mount the directory: with a mounted file, the container misses edits that replace the file.
    - ./tidegate:/etc/tidegate:ro
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Longer than Tidegate's `shutdown` timeout, so that requests can finish.
  stop_grace_period: 35s
  restart: unless-stopped
  depends_on:
    redis:
      condition: service_healthy
    upstream:
      condition: service_started

services:
  proxy-1:
    <<: *proxy
    ports: ["127.0.0.1:8081:8080", "127.0.0.1:8891:8889"]

  proxy-2:
    <<: *proxy
    ports: ["127.0.0.1:8082:8080", "127.0.0.1:8892:8889"]

  redis:
    image: redis:7-alpine
    # appendonly keeps quotas across a restart. With noeviction, a full Redis returns errors
    # instead of dropping keys, which would reset their limits unnoticed.
    command: redis-server --appendonly yes --maxmemory 256mb --maxmemory-policy noeviction
    volumes: ["redis:/data"]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s
      retries: 15
    restart: unless-stopped

  upstream:
    image: nginx:stable-alpine
    volumes: ["./upstream:/etc/nginx/conf.d:ro"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v2.53.0
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    ports: ["127.0.0.1:9090:9090"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:11.1.0
    environment:
      # Anyone who can connect may look. Nobody can log in, so there is no default password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/tidegate.json
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    restart: unless-stopped
    depends_on: [prometheus]

volumes:
  redis:
  prometheus:
