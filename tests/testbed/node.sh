#!/bin/bash
# A Kubernetes cluster of one node, in private namespaces, with no route to anywhere else. Needs root.
#   node.sh BIN STATE PORT PYTHON
# BIN holds the programs. STATE/kubeconfig reaches the API server at PORT on the host's loopback.
# Ending this process ends the cluster.
set -eu
BIN=$1 STATE=$2 PORT=$3 PYTHON=$4
NODE_NAME=node1 NODE_IP=10.77.0.1 DNS_IP=10.77.0.1 POD_NETWORK=10.244.0 PKI=$STATE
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

source "${0%/*}/kubelet.sh"

make_certificates() {
  openssl req -x509 -newkey rsa:2048 -nodes -keyout ca.key -out ca.crt -subj /CN=test-ca -days 365 \
    -addext keyUsage=critical,keyCertSign,digitalSignature
  openssl req -x509 -newkey rsa:2048 -nodes -keyout admin.key -out admin.crt -days 365 \
    -subj /CN=admin/O=system:masters -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE \
    -addext "subjectAltName=IP:127.0.0.1,IP:$NODE_IP,IP:10.96.0.1,DNS:kubernetes.default.svc"
  openssl genrsa -out sa.key 2048
}

isolate
ip addr add $NODE_IP/32 dev lo
ip route add 10.96.0.0/16 dev cni0
make_certificates 2> /dev/null
write_kubeconfig "https://127.0.0.1:$PORT"
configure_kubelet
printf '.:53 {\n  kubernetes cluster.local {\n    kubeconfig "%s"\n  }\n}\n' "$KUBECONFIG" > Corefile
start socat UNIX-LISTEN:api.sock,fork,unlink-early,backlog=128 "TCP:127.0.0.1:$PORT,nodelay"
start etcd --data-dir etcd --unsafe-no-fsync
start containerd -c containerd.toml
again kube-apiserver --etcd-servers http://127.0.0.1:2379 --secure-port "$PORT" --advertise-address $NODE_IP \
  --service-cluster-ip-range 10.96.0.0/16 --authorization-mode Node,RBAC --client-ca-file ca.crt \
  --tls-cert-file admin.crt --tls-private-key-file admin.key --service-account-key-file sa.key \
  --service-account-signing-key-file sa.key --service-account-issuer https://kubernetes.default.svc \
  --kubelet-client-certificate admin.crt --kubelet-client-key admin.key \
  --kubelet-preferred-address-types InternalIP --enable-aggregator-routing \
  --default-unreachable-toleration-seconds 5
until kubectl get --raw /readyz > /dev/null 2>&1; do sleep 0.3; done
start kube-controller-manager --kubeconfig kubeconfig --leader-elect=false --root-ca-file ca.crt \
  --service-account-private-key-file sa.key --use-service-account-credentials
start kube-scheduler --kubeconfig kubeconfig --leader-elect=false
start kube-proxy --kubeconfig kubeconfig --proxy-mode nftables --cluster-cidr 10.244.0.0/16 \
  --conntrack-max-per-core 0 --oom-score-adj 0
"$PYTHON" "${0%/*}/sidecar_webhook.py" admin.crt admin.key >> logs/sidecar-webhook.log 2>&1 &
start coredns -conf Corefile
again kubelet --config kubelet.yaml --kubeconfig kubeconfig --node-ip $NODE_IP
wait
