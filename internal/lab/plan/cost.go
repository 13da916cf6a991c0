package plan

import (
	"math"
	"slices"
)

// tolerance is the relative difference below which two sums count as equal.
const tolerance = 1e-9

// model is what does not change while caches are placed. Its slices are by site.
type model struct {
	toOrigin tree
	between  [][]float64
	demand   []float64
	hitRatio []float64 // of a cache at the site
	overlap  float64
}

// placement is a set of caches and mirrors. Its slices are by site.
type placement struct {
	*model
	cached []bool
	// source is the nearest origin or mirror, and direct the distance to it.
	source []int
	direct []float64
	// nearest holds the nearest caches, several if they tie, and near the distance to them.
	nearest [][]int
	near    []float64
	onward  []float64 // scratch: what a byte costs from a cache that misses it
}

// change is a cache or a mirror to add.
type change struct {
	site   int // -1 for no change
	mirror bool
}

func (m *model) empty() *placement {
	size := len(m.demand)
	p := &placement{
		model: m, cached: make([]bool, size), source: make([]int, size), direct: slices.Clone(m.toOrigin.distance),
		nearest: make([][]int, size), near: slices.Repeat([]float64{math.Inf(1)}, size), onward: make([]float64, size),
	}
	for _, site := range m.toOrigin.order {
		if p.source[site] = site; m.toOrigin.parent[site] >= 0 {
			p.source[site] = p.source[m.toOrigin.parent[site]]
		}
	}
	return p
}

// free reports whether a site has no origin, mirror or cache yet.
func (p *placement) free(site int) bool { return !p.cached[site] && p.source[site] != site }

func (p *placement) add(c change) {
	p.cached[c.site] = !c.mirror
	for site, distance := range p.between[c.site] {
		switch {
		case c.mirror:
			if distance < p.direct[site] || site == c.site {
				p.source[site], p.direct[site] = c.site, distance
			}
		case distance < p.near[site]*(1-tolerance):
			p.nearest[site], p.near[site] = []int{c.site}, distance
		case distance <= p.near[site]*(1+tolerance):
			p.nearest[site] = append(p.nearest[site], c.site)
		}
	}
}

func (p *placement) cost() float64 { return p.costWith(change{site: -1}, nil) }

// costWith returns the cost as it would be after c, in time linear in the sites.
// If servers is not nil, it is filled with where each site's traffic goes first.
func (p *placement) costWith(c change, servers []int) (total float64) {
	p.followMisses(c)
	for site, demand := range p.demand {
		best, server := p.directWith(c, site), p.source[site]
		try := func(cache int, distance float64) {
			if cost := distance + (1-p.hitRatio[cache])*p.onward[cache]; cost < best {
				best, server = cost, cache
			}
		}
		toNew := math.Inf(1)
		if c.site >= 0 && !c.mirror {
			if toNew = p.between[c.site][site]; toNew <= p.near[site]*(1+tolerance) {
				try(c.site, toNew)
			}
		}
		if toNew >= p.near[site]*(1-tolerance) {
			for _, cache := range p.nearest[site] {
				try(cache, p.near[site])
			}
		}
		if total += demand * best; servers != nil {
			servers[site] = server
		}
	}
	return total
}

func (p *placement) directWith(c change, site int) float64 {
	if c.mirror {
		return min(p.direct[site], p.between[c.site][site])
	}
	return p.direct[site]
}

// followMisses fills p.onward. A miss travels toward the origin, and each cache
// on its way has less chance than it has with a request that no cache has seen.
func (p *placement) followMisses(c change) {
	t := &p.toOrigin
	for _, site := range t.order {
		p.onward[site] = 0
		if parent := t.parent[site]; parent >= 0 {
			rest := p.onward[parent]
			if p.cached[parent] || parent == c.site {
				rest *= 1 - p.hitRatio[parent]*(1-p.overlap)
			}
			p.onward[site] = min(p.directWith(c, site), t.distance[site]-t.distance[parent]+rest)
		}
	}
}

// best returns the change that saves most, with a site of -1 if none saves
// anything. Of equal ones it takes the nearest to an origin, which more sites pass.
func (p *placement) best(mirror bool) change {
	best, least := change{site: -1}, p.cost()
	for _, site := range p.toOrigin.order {
		if !p.free(site) {
			continue
		}
		if cost := p.costWith(change{site, mirror}, nil); cost < least*(1-tolerance) {
			best, least = change{site, mirror}, cost
		}
	}
	return best
}
