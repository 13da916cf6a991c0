package node

import "time"

// SetWall gives the node another wall clock.
func (c *Config) SetWall(wall func() time.Time) { c.wall = wall }

// Sealing counts the sealed copies that are on their way to homes.
func (n *Node) Sealing() int { return n.swarmStatus().Sealing }

// ReadClock makes the node notice a step, which a test's clock has no monotonic reading to show.
func (n *Node) ReadClock() { n.clock.Now() }

// SetRecordLifetime shortens the life of provider records.
func (c *Config) SetRecordLifetime(d time.Duration) { c.recordLifetime = d }
