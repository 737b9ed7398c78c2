#!/bin/bash
# A second node for the cluster of node.sh. Start it in that node's network namespace, as root.
#   worker.sh BIN STATE PKI PORT
# It has a taint, so only a pod that asks for it gets there. Ending this process is a power failure.
set -eu
BIN=$1 STATE=$2 PKI=$3 PORT=$4
NODE_NAME=node2 NODE_IP=10.77.1.2 DNS_IP=10.77.0.1 POD_NETWORK=10.244.1
GATEWAY=10.77.1.1
cd "$STATE"

if [ $$ != 1 ]; then
  unshare --net --mount --pid --uts --ipc --cgroup --fork --kill-child --mount-proc "$0" "$@" &
  node=$!
  trap 'ip link delete to-node2; kill -9 $node' EXIT
  while [ "$(readlink /proc/$node/ns/net)" = "$(readlink /proc/$$/ns/net)" ]; do sleep 0.05; done
  ip link add to-node2 type veth peer name eth0 netns $node
  ip addr add $GATEWAY/24 dev to-node2
  ip link set to-node2 up
  ip route add $POD_NETWORK.0/24 via $NODE_IP
  wait $node
  exit
fi

source "${0%/*}/kubelet.sh"
isolate
until ip link set eth0 up 2> /dev/null; do sleep 0.05; done
ip addr add $NODE_IP/24 dev eth0
# The first node's kube-proxy also translates the addresses of Services for this one.
ip route add default via $GATEWAY
write_kubeconfig "https://$DNS_IP:$PORT"
configure_kubelet
start containerd -c containerd.toml
again kubelet --config kubelet.yaml --kubeconfig kubeconfig --node-ip $NODE_IP \
  --register-with-taints second-node=true:NoSchedule
wait
