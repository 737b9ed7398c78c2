// CoreDNS with the Kubernetes plugin alone: the cloud plugins would double the build time.
package main

import (
	"github.com/coredns/coredns/coremain"
	_ "github.com/coredns/coredns/plugin/kubernetes"
)

func main() { coremain.Run() }
