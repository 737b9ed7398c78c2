#!/bin/bash
# A one-node Kubernetes cluster in private namespaces, with no route to anywhere else. Needs root.
#   node.sh BIN STATE PORT
# BIN holds the programs. STATE/kubeconfig reaches the API server at PORT on the host's loopback.
# Ending this process ends the cluster.
set -eu
BIN=$1 STATE=$2 PORT=$3
NODE_IP=10.77.0.1
cd "$STATE"

if [ $$ != 1 ]; then
  socat "TCP-LISTEN:$PORT,bind=127.0.0.1,fork,reuseaddr,nodelay,backlog=128" UNIX-CONNECT:api.sock &
  relay=$!
  unshare --net --mount --pid --uts --ipc --cgroup --fork --kill-child --mount-proc "$0" "$@" &
  node=$!
  trap 'kill -9 $relay $node' EXIT
  wait $node
  exit
fi

export PATH=$BIN:/usr/sbin:/usr/bin:/sbin:/bin KUBECONFIG=$STATE/kubeconfig
# Go's programs then collect garbage less often, which leaves more of two cores to the tests.
export GOGC=300
# A kubelet removes the pods that it does not know, so each checkout's cluster has its own cgroup.
CGROUP=kubedag-$(echo "$STATE" | cksum | cut -d' ' -f1)

mount_cgroups() {
  if [ -d /sys/fs/cgroup/memory ]; then
    mount -t tmpfs tmpfs /sys/fs/cgroup
    for c in cpu cpuacct cpuset memory devices freezer blkio pids systemd; do
      mkdir /sys/fs/cgroup/$c
      mount -t cgroup -o "${c/systemd/none,name=systemd}" cgroup /sys/fs/cgroup/$c
      mkdir -p "/sys/fs/cgroup/$c/$CGROUP"
    done
    for f in cpus mems; do
      cat /sys/fs/cgroup/cpuset/cpuset.$f > "/sys/fs/cgroup/cpuset/$CGROUP/cpuset.$f"
    done
  else
    mkdir -p "/sys/fs/cgroup/$CGROUP"
    for c in $(cat /sys/fs/cgroup/cgroup.controllers); do
      echo "+$c" > /sys/fs/cgroup/cgroup.subtree_control || true
    done
  fi
}

isolate() {
  hostname node1
  mount_cgroups
  mount --make-rshared /
  mkdir -p sysfs varlib
  mount -t sysfs sysfs sysfs
  for p in class/net devices/virtual/net; do mount --bind sysfs/$p /sys/$p; done
  # The kubelet insists on three machine-wide settings. It sees stand-ins and changes nothing.
  for p in vm kernel; do mount --bind -o ro /proc/sys/$p /proc/sys/$p; done
  for kv in vm/overcommit_memory=1 kernel/panic=10 kernel/panic_on_oops=1; do
    echo "${kv#*=}" > "sysctl.${kv##*/}"
    mount --bind "sysctl.${kv##*/}" "/proc/sys/${kv%=*}"
  done
  for p in /run /var/log; do mount -t tmpfs tmpfs $p; done
  mount --bind varlib /var/lib
  ip link set lo up
  ip addr add $NODE_IP/32 dev lo
  ip link add cni0 type bridge
  ip addr add 10.244.0.1/24 dev cni0
  ip link set cni0 up
  ip route add 10.96.0.0/16 dev cni0
}

make_certificates() {
  openssl req -x509 -newkey rsa:2048 -nodes -keyout ca.key -out ca.crt -subj /CN=test-ca -days 365 \
    -addext keyUsage=critical,keyCertSign,digitalSignature
  openssl req -x509 -newkey rsa:2048 -nodes -keyout admin.key -out admin.crt -days 365 \
    -subj /CN=admin/O=system:masters -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE \
    -addext "subjectAltName=IP:127.0.0.1,IP:$NODE_IP,IP:10.96.0.1,DNS:kubernetes.default.svc"
  openssl genrsa -out sa.key 2048
}

configure() {
  cat > kubeconfig <<END
apiVersion: v1
kind: Config
clusters: [{name: test, cluster: {server: "https://127.0.0.1:$PORT", certificate-authority: "$STATE/ca.crt"}}]
users: [{name: admin, user: {client-certificate: "$STATE/admin.crt", client-key: "$STATE/admin.key"}}]
contexts: [{name: test, context: {cluster: test, user: admin}}]
current-context: test
END
  chmod 600 kubeconfig
  mkdir -p cni
  cat > cni/10-test.conflist <<END
{"cniVersion": "1.0.0", "name": "test", "plugins": [{"type": "bridge", "bridge": "cni0", "isGateway": true,
 "hairpinMode": true, "ipam": {"type": "host-local", "subnet": "10.244.0.0/24", "routes": [{"dst": "0.0.0.0/0"}]}}]}
END
  cat > containerd.toml <<END
version = 3
root = "$STATE/containerd"
[plugins.'io.containerd.cri.v1.images'.pinned_images]
sandbox = "localhost/pause:test"
[plugins.'io.containerd.cri.v1.images'.registry]
config_path = "$STATE/registries"
[plugins.'io.containerd.cri.v1.runtime']
restrict_oom_score_adj = true
disable_apparmor = true
[plugins.'io.containerd.cri.v1.runtime'.cni]
bin_dirs = ["/usr/lib/cni"]
conf_dir = "$STATE/cni"
END
  : > resolv.conf
  cat > kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
failCgroupV1: false
failSwapOn: false
cgroupDriver: cgroupfs
cgroupRoot: /$CGROUP
featureGates: {KubeletInUserNamespace: true}
oomScoreAdj: 0
maxOpenFiles: $(ulimit -Hn)
resolvConf: "$STATE/resolv.conf"
clusterDNS: [$NODE_IP]
clusterDomain: cluster.local
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
authentication: {x509: {clientCAFile: "$STATE/ca.crt"}}
tlsCertFile: "$STATE/admin.crt"
tlsPrivateKeyFile: "$STATE/admin.key"
imageGCHighThresholdPercent: 100
evictionHard: {memory.available: 100Mi}
END
  printf '.:53 {\n  kubernetes cluster.local {\n    kubeconfig "%s"\n  }\n}\n' "$KUBECONFIG" > Corefile
}

start() { "$@" >> "logs/$1.log" 2>&1 & }
# Tests kill these.
again() { while :; do "$@" >> "logs/$1.log" 2>&1 & echo $! > "$1.pid"; wait $! || sleep 1; done 2> /dev/null & }

isolate
make_certificates 2> /dev/null
configure
start socat UNIX-LISTEN:api.sock,fork,unlink-early,backlog=128 "TCP:127.0.0.1:$PORT,nodelay"
start etcd --data-dir etcd --unsafe-no-fsync
start containerd -c containerd.toml
again kube-apiserver --etcd-servers http://127.0.0.1:2379 --secure-port "$PORT" --advertise-address $NODE_IP \
  --service-cluster-ip-range 10.96.0.0/16 --authorization-mode Node,RBAC --client-ca-file ca.crt \
  --tls-cert-file admin.crt --tls-private-key-file admin.key --service-account-key-file sa.key \
  --service-account-signing-key-file sa.key --service-account-issuer https://kubernetes.default.svc \
  --kubelet-client-certificate admin.crt --kubelet-client-key admin.key \
  --kubelet-preferred-address-types InternalIP --enable-aggregator-routing
until kubectl get --raw /readyz > /dev/null 2>&1; do sleep 0.3; done
start kube-controller-manager --kubeconfig kubeconfig --leader-elect=false --root-ca-file ca.crt \
  --service-account-private-key-file sa.key --use-service-account-credentials
start kube-scheduler --kubeconfig kubeconfig --leader-elect=false
start kube-proxy --kubeconfig kubeconfig --proxy-mode nftables --cluster-cidr 10.244.0.0/24 \
  --conntrack-max-per-core 0 --oom-score-adj 0
start coredns -conf Corefile
again kubelet --config kubelet.yaml --kubeconfig kubeconfig --node-ip $NODE_IP
wait
