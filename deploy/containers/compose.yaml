# Synapse with the sidecar in front. Only the sidecar has a port, for a TLS proxy on this host.
# Set SYNAPSE_SERVER_NAME below, and then run these in this folder:
#
#   docker compose run --rm synapse generate    # its listener has `x_forwarded: true`
#   docker compose up -d synapse
#   docker compose exec synapse register_new_matrix_user --admin -c /data/homeserver.yaml
#   docker compose run --rm astrocyte init --url http://synapse:8008 --listen 0.0.0.0:8080
#
# The TLS proxy reaches the sidecar from the network's gateway. Until the sidecar trusts that address,
# all clients share it and its rate limits. The image has no editor, but `[[listen]]` ends the file:
#
#   docker network inspect containers_default | grep -i gateway
#   echo 'trusted_proxies = ["GATEWAY/32"]' |
#     docker compose run --rm -T --entrypoint tee astrocyte -a astrocyte.toml
#   docker compose up -d
#
# `doctor` fails while the public URL does not lead to the sidecar, so start the TLS proxy first:
#
#   docker compose exec astrocyte astrocyte doctor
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
