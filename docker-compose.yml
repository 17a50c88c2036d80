# docs/operations.md says how to fill .env. No secret has a default.
name: packwarden

x-packwarden: &packwarden
  build: .
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes: ["home:/var/lib/packwarden"]
  env_file: [.env]
  environment:
    DATABASE_URL: postgresql://packwarden:${POSTGRES_PASSWORD:?set it in .env}@postgres:5432/packwarden
    BROKER_URL: redis://:${VALKEY_PASSWORD:?set it in .env}@valkey:6379/0
    PACKWARDEN_URL: ${PACKWARDEN_URL:?set it in .env to the address that people use}
  depends_on:
    migrate: {condition: service_completed_successfully}
    valkey: {condition: service_healthy}

x-checked: &checked
  interval: 30s
  timeout: 20s
  start_period: 90s

services:
  postgres:
    image: postgres:18
    user: postgres
    restart: unless-stopped
    shm_size: 256m
    command: [postgres, -c, max_connections=200, -c, jit=off, -c, log_min_error_statement=panic, -c, log_error_verbosity=terse]
    environment:
      POSTGRES_USER: packwarden
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes: ["postgres:/var/lib/postgresql"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, packwarden]
      interval: 5s
      retries: 12

  valkey:
    image: valkey/valkey:9
    user: valkey
    restart: unless-stopped
    command: [valkey-server, --appendonly, "yes", --maxmemory-policy, noeviction, --requirepass, "${VALKEY_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: ${VALKEY_PASSWORD:?set it in .env}
    volumes: ["valkey:/data"]
    healthcheck:
      test: [CMD-SHELL, valkey-cli ping | grep -q PONG]
      interval: 5s

  migrate:
    <<: *packwarden
    command: [setup]
    restart: "no"
    depends_on:
      postgres: {condition: service_healthy}

  web:
    <<: *packwarden
    command: [serve, web, --host, 0.0.0.0, --port, "8000", --processes, "2"]
    ports: ["127.0.0.1:8000:8000"]
    healthcheck:
      <<: *checked
      test: [CMD, packwarden, healthy, web, --port, "8000"]

  # Scale with: docker compose up -d --scale worker=4
  worker:
    <<: *packwarden
    command: [serve, worker, --queues, fresh]
    healthcheck: &worker-check
      <<: *checked
      test: [CMD, packwarden, healthy, worker]

  backlog:
    <<: *packwarden
    command: [serve, worker, --queues, backlog]
    cpu_shares: 128
    healthcheck: *worker-check

  chores:
    <<: *packwarden
    command: [serve, worker, --queues, chores, --processes, "4"]
    healthcheck: *worker-check

  scheduler:
    <<: *packwarden
    command: [serve, scheduler]
    healthcheck:
      <<: *checked
      test: [CMD, packwarden, healthy, scheduler]

  listener:
    <<: *packwarden
    command: [serve, listener]
    healthcheck:
      <<: *checked
      test: [CMD, packwarden, healthy, listener]

volumes:
  postgres:
  valkey:
  home:
