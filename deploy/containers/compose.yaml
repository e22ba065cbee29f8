# Synapse with the sidecar in front. Only the sidecar has a port, for a TLS proxy on this host.
#
#   docker compose run --rm synapse generate
#   docker compose up -d synapse
#   docker compose exec synapse register_new_matrix_user --admin -c /data/homeserver.yaml
#   docker compose run --rm astrocyte init --url http://synapse:8008 --listen 0.0.0.0:8080
#   docker compose up -d
#
# The TLS proxy reaches the sidecar from the network's gateway, so add that address to
# `trusted_proxies` in /data/astrocyte.toml.
services:
  synapse:
    image: matrixdotorg/synapse:v1.163.2
    restart: unless-stopped
    environment:
      SYNAPSE_SERVER_NAME: example.org
      SYNAPSE_REPORT_STATS: "no"
    volumes:
      - synapse:/data

  astrocyte:
    build:
      context: ../..
      dockerfile: deploy/containers/Dockerfile
    restart: unless-stopped
    depends_on:
      - synapse
    ports:
      - 127.0.0.1:8080:8080
    volumes:
      - astrocyte:/data
    read_only: true
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    stop_grace_period: 20s

volumes:
  synapse:
  astrocyte:
