# A team's gateway: two replicas that keep their content in an existing registry. See docs/gateway.md.
#
#   autoregistry ca print --certs-dir ca > ca.crt
#   htpasswd -cB users.htpasswd alice
#   kubectl create secret generic autoregistry --from-file=ca/ca.crt --from-file=ca/ca.key \
#     --from-file=users.htpasswd --from-file=store-password --from-file=config.json
apiVersion: v1
kind: ConfigMap
metadata:
  name: autoregistry
data:
  autoregistry.yaml: |
    certsDir: /secrets
    tls: true
    docker: { host: none }
    store:
      registry: https://harbor.corp.example/autoregistry
      credentials: { username: autoregistry, passwordFile: /secrets/store-password }
    access:
      clients: [10.0.0.0/8] # must include the nodes, for the kubelet's probes
      users: /secrets/users.htpasswd
      hostnames: [gw.corp.example]
      tunnel: { allow: ["**:443"], deny: ["10.*"] }
    log: { format: json }
    drainSeconds: 50
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: autoregistry
spec:
  replicas: 2
  selector:
    matchLabels: { app: autoregistry }
  template:
    metadata:
      labels: { app: autoregistry }
    spec:
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      securityContext: { runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000 }
      containers:
        - name: autoregistry
          image: harbor.corp.example/tools/autoregistry:0.1.0 # built from the Dockerfile
          env:
            - { name: AUTOREGISTRY_CONFIG, value: /config/autoregistry.yaml }
            - { name: DOCKER_CONFIG, value: /secrets } # config.json holds the registry logins
          ports:
            - { name: proxy, containerPort: 3128 }
          readinessProbe:
            httpGet: { path: /readyz, port: proxy, scheme: HTTPS }
          livenessProbe:
            httpGet: { path: /healthz, port: proxy, scheme: HTTPS }
          resources:
            requests: { cpu: 500m, memory: 256Mi }
            limits: { memory: 512Mi }
          securityContext: { readOnlyRootFilesystem: true, allowPrivilegeEscalation: false }
          volumeMounts:
            - { name: config, mountPath: /config }
            - { name: secrets, mountPath: /secrets }
            - { name: scratch, mountPath: /data }
      volumes:
        - { name: config, configMap: { name: autoregistry } }
        - { name: secrets, secret: { secretName: autoregistry, defaultMode: 0440 } }
        - { name: scratch, emptyDir: { sizeLimit: 20Gi } }
---
apiVersion: v1
kind: Service
metadata:
  name: autoregistry
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local # keeps clients' addresses for access.clients and the audit log
  sessionAffinity: ClientIP # a push by hand must stay with one replica
  selector: { app: autoregistry }
  ports:
    - { port: 3128, targetPort: proxy }
