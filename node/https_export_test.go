package node

// Remedy returns the remedy of the notice with the given kind and subject, or "".
func (n *Node) Remedy(kind, subject string) string {
	for _, notice := range n.notices.List() {
		if notice.Kind == kind && notice.Subject == subject {
			return notice.Remedy
		}
	}
	return ""
}
