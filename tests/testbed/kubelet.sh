# What node.sh and worker.sh share: the namespaces, the container runtime and the kubelet of one node.
# The caller has set BIN, STATE, NODE_NAME, NODE_IP, POD_NETWORK, PKI and DNS_IP.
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
  hostname "$NODE_NAME"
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
  ip link add cni0 type bridge
  ip addr add "$POD_NETWORK.1/24" dev cni0
  ip link set cni0 up
}

write_kubeconfig() {
  cat > kubeconfig <<END
apiVersion: v1
kind: Config
clusters: [{name: test, cluster: {server: "$1", certificate-authority: "$PKI/ca.crt"}}]
users: [{name: admin, user: {client-certificate: "$PKI/admin.crt", client-key: "$PKI/admin.key"}}]
contexts: [{name: test, context: {cluster: test, user: admin}}]
current-context: test
END
  chmod 600 kubeconfig
}

configure_kubelet() {
  mkdir -p cni
  cat > cni/10-test.conflist <<END
{"cniVersion": "1.0.0", "name": "test", "plugins": [{"type": "bridge", "bridge": "cni0", "isGateway": true,
 "hairpinMode": true, "ipam": {"type": "host-local", "subnet": "$POD_NETWORK.0/24", "routes": [{"dst": "0.0.0.0/0"}]}}]}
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
clusterDNS: [$DNS_IP]
clusterDomain: cluster.local
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
authentication: {x509: {clientCAFile: "$PKI/ca.crt"}}
tlsCertFile: "$PKI/admin.crt"
tlsPrivateKeyFile: "$PKI/admin.key"
imageGCHighThresholdPercent: 100
evictionHard: {memory.available: 100Mi}
END
}

start() { "$@" >> "logs/$1.log" 2>&1 & }
# Tests kill these.
again() { while :; do "$@" >> "logs/$1.log" 2>&1 & echo $! > "$1.pid"; wait $! || sleep 1; done 2> /dev/null & }
