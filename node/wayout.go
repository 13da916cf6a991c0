package node

import "github.com/kadcache/kadcache/internal/origin"

// wayOut returns the way by which this node reaches origins.
func (n *Node) wayOut() (origin.Way, error) {
	fixed, err := parseResolve(n.config.Resolve)
	if err != nil {
		return nil, err
	}
	roots, err := n.originRoots()
	if err != nil {
		return nil, err
	}
	if n.config.Offline {
		return origin.Offline{}, nil
	}
	direct := origin.NewDirect(origin.Config{Resolve: fixed, Roots: roots})
	n.onClose(direct.Close)
	return direct, nil
}
