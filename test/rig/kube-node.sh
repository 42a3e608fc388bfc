#!/bin/sh
# Process 1 of a one-node Kubernetes with k3s's paths. Its state outlasts a restart of the container.
set -eu
state=/var/lib/cluster
settings=/var/lib/rancher/k3s/agent/etc/containerd
mkdir -p $state /var/log/cluster $settings /etc/cni/net.d /etc/rancher/k3s /run/sysctl
cd $state

# The kubelet would write these for the whole machine. It leaves alone what already reads as it wants.
while read -r name value; do
  echo "$value" >"/run/sysctl/${name##*/}"
  mount --bind "/run/sysctl/${name##*/}" "/proc/sys/$name"
done <<END
kernel/keys/root_maxbytes 25000000
kernel/keys/root_maxkeys 1000000
kernel/panic 10
kernel/panic_on_oops 1
vm/overcommit_memory 1
vm/panic_on_oom 0
END
mount --make-rshared /
ln -sf /dev/null /dev/kmsg
echo 0123456789abcdef0123456789abcdef >/etc/machine-id

cat >/etc/cni/net.d/10-pods.conf <<END
{ "cniVersion": "0.4.0", "name": "pods", "type": "ptp", "ipam": { "type": "host-local", "subnet": "10.244.0.0/24", "dataDir": "/run/ipam" } }
END
cat >$settings/config.toml <<END
version = 2
[plugins."io.containerd.grpc.v1.cri"]
  sandbox_image = "rig.test/pause:1"
  disable_apparmor = true
  disable_cgroup = true
  restrict_oom_score_adj = true
  cni = { bin_dir = "$KUBERNETES/usr/lib/cni" }
[plugins."io.containerd.grpc.v1.cri".registry]
  config_path = "$settings/certs.d"
END
# As in k3s, one CA signs the API server's certificate and the administrator's.
certify() {
  name=$1
  shift
  [ -f "$name.crt" ] || openssl req -x509 -nodes -days 30 -newkey ec -pkeyopt ec_paramgen_curve:P-256 \
    -config /dev/null -keyout "$name.key" -out "$name.crt" "$@"
}
certify ca -subj /CN=cluster -addext basicConstraints=critical,CA:true
certify server -subj /CN=api -CA ca.crt -CAkey ca.key -addext subjectAltName=IP:127.0.0.1
certify admin -subj /O=system:masters/CN=admin -CA ca.crt -CAkey ca.key -addext extendedKeyUsage=clientAuth
config=/etc/rancher/k3s/k3s.yaml
cat >$config <<END
apiVersion: v1
kind: Config
current-context: rig
contexts: [{ name: rig, context: { cluster: rig, user: admin } }]
clusters: [{ name: rig, cluster: { server: "https://127.0.0.1:6443", certificate-authority: $state/ca.crt } }]
users: [{ name: admin, user: { client-certificate: $state/admin.crt, client-key: $state/admin.key } }]
END
[ -f signing.key ] || openssl genrsa -out signing.key 2048

supervise() {
  (while :; do "$@" || sleep 1; done >>"/var/log/cluster/$1.log" 2>&1) &
}
HTTPS_PROXY=${CONTAINERD_HTTPS_PROXY:-} supervise containerd --config $settings/config.toml
supervise etcd --data-dir etcd --unsafe-no-fsync
supervise kube-apiserver --etcd-servers=http://127.0.0.1:2379 --cert-dir=$state --anonymous-auth=false --authorization-mode=RBAC \
  --tls-cert-file=server.crt --tls-private-key-file=server.key --client-ca-file=ca.crt \
  --service-account-issuer=rig --service-account-key-file=signing.key --service-account-signing-key-file=signing.key \
  --service-cluster-ip-range=10.96.0.0/16 --disable-admission-plugins=ServiceAccount --kubelet-preferred-address-types=InternalIP
until kubectl --kubeconfig $config get --raw /readyz >/dev/null 2>&1; do sleep 1; done
ctr -n k8s.io images import /pause.tar
supervise kube-controller-manager --kubeconfig=$config --leader-elect=false --kube-api-qps=200 --kube-api-burst=200
supervise kube-scheduler --kubeconfig=$config --leader-elect=false
supervise kubelet --kubeconfig=$config --container-runtime=remote --container-runtime-endpoint=unix:///run/containerd/containerd.sock \
  --cgroups-per-qos=false --enforce-node-allocatable= --fail-swap-on=false --oom-score-adj=0 --make-iptables-util-chains=false \
  --image-gc-high-threshold=100 --eviction-hard='memory.available<1Mi'
wait
