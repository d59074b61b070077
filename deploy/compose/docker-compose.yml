# Three nodes, with two networks for their trunks. In this folder:
#   docker compose up -d                        # it builds the image, and makes the key
#   docker compose exec n1 trunkline status
#   docker compose --profile observe up -d      # adds Jaeger, Prometheus and Grafana

x-image: &image
  image: ${TRUNKLINE_IMAGE:-trunkline}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *image
  # Commands that a node starts may leave orphans, which something must reap.
  init: true
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on: {key: {condition: service_completed_successfully}}
  environment:
    TRUNKLINE_NAD: 0.0.0.0:7500,0.0.0.0:7501
    TRUNKLINE_JOIN: n1-a:7500,n2-a:7500,n3-a:7500,n1-b:7501,n2-b:7501,n3-b:7501
    OTEL_EXPORTER_OTLP_ENDPOINT: ${OTEL_EXPORTER_OTLP_ENDPOINT-http://jaeger:4318}

services:
  key:
    <<: *image
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    network_mode: none
    healthcheck: {disable: true}
    entrypoint: [sh, -ec]
    command: ['cd /etc/trunkline; [ -f cluster.key ] || { trunkline keygen > new.key; mv new.key cluster.key; }']
    volumes: ["key:/etc/trunkline"]

  n1:
    <<: *node
    command: node --name n1 --advertise n1-a:7500 --advertise n1-b:7501 --bootstrap
    volumes: ["key:/etc/trunkline:ro", "n1:/var/lib/trunkline"]
    networks: {default: {}, trunk-a: {aliases: [n1-a]}, trunk-b: {aliases: [n1-b]}}
    ports: ["127.0.0.1:${N1_PORT-7400}:7400", "127.0.0.1:${N1_HTTP_PORT-7480}:7480"]
  n2:
    <<: *node
    command: node --name n2 --advertise n2-a:7500 --advertise n2-b:7501
    volumes: ["key:/etc/trunkline:ro", "n2:/var/lib/trunkline"]
    networks: {default: {}, trunk-a: {aliases: [n2-a]}, trunk-b: {aliases: [n2-b]}}
    ports: ["127.0.0.1:${N2_PORT-7401}:7400"]
  n3:
    <<: *node
    command: node --name n3 --advertise n3-a:7500 --advertise n3-b:7501
    volumes: ["key:/etc/trunkline:ro", "n3:/var/lib/trunkline"]
    networks: {default: {}, trunk-a: {aliases: [n3-a]}, trunk-b: {aliases: [n3-b]}}
    ports: ["127.0.0.1:${N3_PORT-7402}:7400"]

  # Gives Prometheus the authority, and a token that can only look.
  observer:
    <<: *image
    profiles: [observe]
    depends_on: {n1: {condition: service_healthy}}
    healthcheck: {disable: true}
    environment: {TRUNKLINE_SERVER: "n1,n2,n3"}
    entrypoint: [sh, -ec]
    command:
      - |
        trunkline ca > ca.pem
        trunkline user add prometheus --observe
        [ -s token ] || trunkline user token prometheus > token
        chmod 644 token
    volumes: ["key:/etc/trunkline:ro", "observer:/var/lib/trunkline"]
  prometheus:
    image: prom/prometheus:v3.5.0
    profiles: [observe]
    depends_on: {observer: {condition: service_completed_successfully}}
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/rules.yml:/etc/prometheus/rules.yml:ro
      - observer:/observer:ro
    ports: ["127.0.0.1:9090:9090"]
  jaeger:
    image: jaegertracing/all-in-one:1.62.0
    profiles: [observe]
    ports: ["127.0.0.1:16686:16686"]
  grafana:
    image: grafana/grafana:11.6.0
    profiles: [observe]
    environment: {GF_AUTH_ANONYMOUS_ENABLED: "true"}
    volumes:
      - ./grafana-sources.yml:/etc/grafana/provisioning/datasources/trunkline.yml:ro
      - ./grafana-dashboards.yml:/etc/grafana/provisioning/dashboards/trunkline.yml:ro
      - ../grafana/dashboards:/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]

networks:
  trunk-a: {internal: true}
  trunk-b: {internal: true}

volumes: {key: {}, n1: {}, n2: {}, n3: {}, observer: {}}
