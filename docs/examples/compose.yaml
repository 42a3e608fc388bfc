# From the checkout: docker compose -f docs/examples/compose.yaml up -d --build
# docs/set-ups.md says how a cluster reaches it.
name: autoregistry
services:
  autoregistry:
    image: autoregistry:local
    build:
      context: ../..
      args:
        BASE: ${BASE:-node:22-slim}
    container_name: autoregistry
    restart: unless-stopped
    ports:
      # Loopback only: whoever reaches this port can pull every image that the daemon has.
      - 127.0.0.1:3128:3128
    environment:
      # The name that nodes on this network use.
      AUTOREGISTRY_ACCESS_HOSTNAMES: autoregistry
    volumes:
      - /var/run/docker.sock:/var/run/docker.sock
      - data:/data
    stop_grace_period: 30s
networks:
  default:
    name: autoregistry
volumes:
  data:
