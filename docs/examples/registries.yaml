# For k3d cluster create --registry-config. Nodes then ask the proxy for localhost:5000/... images.
mirrors:
  localhost:5000:
    endpoint:
      - http://host.k3d.internal:5000
