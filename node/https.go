package node

import (
	"crypto/x509"

	"github.com/kadcache/kadcache/proxy"
)

// openHTTPS decides which tunnels the proxy reads.
func (n *Node) openHTTPS(*proxy.Config) error { return nil }

// originRoots returns the roots that verify origins, or nil for the system's.
func (n *Node) originRoots() (*x509.CertPool, error) { return nil, nil }
