# yaml-language-server: $schema=../settings.schema.json
listen: [":3128", ":5000"]
registries:
  docker.io: {}
  ghcr.io:
    local: ["acme/**"] # the daemon supplies only these; the rest always come from ghcr.io
  dev.registry.test:
    upstream: none # local builds and pushes by hand
  localhost:5000:
    upstream: none
store:
  maxSize: 20 GiB
