#!/bin/sh
# Process 1 of a Kubernetes node with k3s's paths. Its state outlasts a restart of the container.
# Node NUMBER has the pods 10.244.NUMBER.0/24. Node 0 is the server, and the others join it at SERVER.
# The server also takes API_ADDRESS. /pki has the certificates.
# With SERVICES set, the node also runs kube-proxy and the cluster's DNS.
set -eu
state=/var/lib/cluster
settings=/var/lib/rancher/k3s/agent/etc/containerd
mkdir -p $state /var/log/cluster $settings /etc/cni/net.d /etc/rancher/k3s /etc/kubernetes/manifests /run/sysctl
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
printf '%032d\n' "$((NUMBER + 1))" >/etc/machine-id

cat >/etc/cni/net.d/10-pods.conf <<END
{
  "cniVersion": "0.4.0", "name": "pods", "type": "ptp",
  "ipam": { "type": "host-local", "subnet": "10.244.$NUMBER.0/24", "routes": [{ "dst": "0.0.0.0/0" }], "dataDir": "/run/ipam" }
}
END
cat >$settings/config.toml <<END
version = 3
[plugins."io.containerd.cri.v1.images"]
  pinned_images = { sandbox = "rig.test/pause:1" }
[plugins."io.containerd.cri.v1.images".registry]
  config_path = "$settings/certs.d"
[plugins."io.containerd.cri.v1.runtime"]
  disable_apparmor = true
  restrict_oom_score_adj = true
  cni = { bin_dirs = ["$CNI"] }
END

# As in k3s, only a server has the administrator's file.
config=/etc/rancher/k3s/k3s.yaml
[ "$NUMBER" = 0 ] || config=$state/kubeconfig
cat >$config <<END
apiVersion: v1
kind: Config
current-context: rig
contexts: [{ name: rig, context: { cluster: rig, user: admin } }]
clusters: [{ name: rig, cluster: { server: "https://$SERVER:6443", certificate-authority: /pki/ca.crt } }]
users: [{ name: admin, user: { client-certificate: /pki/admin.crt, client-key: /pki/admin.key } }]
END
cat >kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication: { anonymous: { enabled: true }, webhook: { enabled: false } }
authorization: { mode: AlwaysAllow }
cgroupsPerQOS: false
enforceNodeAllocatable: []
evictionHard: { memory.available: 1Mi }
failSwapOn: false
featureGates: { ImageVolume: true }
imageGCHighThresholdPercent: 100
localStorageCapacityIsolation: false
makeIPTablesUtilChains: false
oomScoreAdj: 0
staticPodPath: /etc/kubernetes/manifests
clusterDomain: cluster.local
clusterDNS: [$(hostname -i)]
END

supervise() {
  (while :; do "$@" || sleep 1; done >>"/var/log/cluster/$1.log" 2>&1) &
}
HTTPS_PROXY=${CONTAINERD_HTTPS_PROXY:-} supervise containerd --config $settings/config.toml
if [ "$NUMBER" = 0 ]; then
  ip address add "$API_ADDRESS/24" dev eth0
  supervise etcd --data-dir etcd --unsafe-no-fsync
  supervise kube-apiserver --etcd-servers=http://127.0.0.1:2379 --cert-dir=$state --anonymous-auth=false --authorization-mode=RBAC \
    --tls-cert-file=/pki/server.crt --tls-private-key-file=/pki/server.key --client-ca-file=/pki/ca.crt \
    --service-account-issuer=rig --service-account-key-file=/pki/signing.key --service-account-signing-key-file=/pki/signing.key \
    --service-cluster-ip-range=10.96.0.0/16 --kubelet-preferred-address-types=InternalIP --feature-gates=ImageVolume=true \
    --advertise-address="$(hostname -i)"
fi
until kubectl --kubeconfig $config get --raw /readyz >/dev/null 2>&1; do sleep 0.5; done
until ctr -n k8s.io images import --local /pause.tar; do sleep 0.5; done
if [ "$NUMBER" = 0 ]; then
  supervise kube-controller-manager --kubeconfig=$config --leader-elect=false --secure-port=0 --root-ca-file=/pki/ca.crt \
    --kube-api-qps=200 --kube-api-burst=200
  supervise kube-scheduler --kubeconfig=$config --leader-elect=false --secure-port=0
fi
supervise kubelet --kubeconfig=$config --config=kubelet.yaml
if [ -n "${SERVICES:-}" ]; then
  # The zeros keep it from setting what holds for the whole machine.
  supervise kube-proxy --kubeconfig=$config --proxy-mode=nftables --oom-score-adj=0 --conntrack-max-per-core=0 \
    --conntrack-tcp-timeout-established=0 --conntrack-tcp-timeout-close-wait=0
  printf '. {\nkubernetes cluster.local {\nkubeconfig %s rig\n}\n}\n' $config >Corefile
  supervise coredns -conf Corefile
fi
wait
