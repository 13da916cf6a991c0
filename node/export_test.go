package node

import "time"

// SetWall gives the node another wall clock.
func (c *Config) SetWall(wall func() time.Time) { c.wall = wall }

// Sealing counts the sealed copies that are on their way to homes.
func (n *Node) Sealing() int { return n.swarmStatus().Sealing }
