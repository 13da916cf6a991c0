package plan

import (
	"math"
	"math/rand/v2"
	"slices"
	"strconv"

	"github.com/kadcache/kadcache/internal/lab/chart"
)

const (
	// Beyond maxLabelled sites, only origins and caches are named, and no link has its cost.
	maxLabelled = 60
	// layoutWork is about how many pairs of sites the layout may visit.
	layoutWork  = 3e7
	originColor = "#8c8c8c"
)

// layout places sites so that their distances on the page follow the hops between
// them (stress majorisation). Costs would crowd a campus into one dot beside its uplink.
func (n *Network) layout() []chart.Point {
	hops, size := n.distances(func(link) float64 { return 1 }), len(n.names)
	for _, row := range hops {
		for i := range row {
			if math.IsInf(row[i], 1) { // parts with origins of their own
				row[i] = math.Sqrt(float64(size)) + 1
			}
		}
	}
	// The start is the distance from two sites that are far apart.
	farthest := func(from []float64) []float64 { return hops[slices.Index(from, slices.Max(from))] }
	east := farthest(hops[0])
	west := farthest(east)
	at, random := make([]chart.Point, size), rand.New(rand.NewPCG(1, 1))
	for i := range at {
		at[i] = chart.Point{X: (west[i]-east[i])/2 + random.Float64()/4, Y: random.Float64()}
	}
	for range min(500, 5+int(layoutWork)/(size*size)) {
		for i := range at {
			at[i] = relaxed(at, i, hops[i])
		}
	}
	return at
}

// relaxed returns the weighted mean of where each other site would have site i.
func relaxed(at []chart.Point, i int, hops []float64) chart.Point {
	var x, y, weights float64
	for j, other := range at {
		dx, dy := at[i].X-other.X, at[i].Y-other.Y
		if apart := math.Sqrt(dx*dx + dy*dy); apart > 0 {
			weight := 1 / (hops[j] * hops[j])
			x, y, weights = x+weight*(other.X+hops[j]*dx/apart), y+weight*(other.Y+hops[j]*dy/apart), weights+weight
		}
	}
	if weights == 0 {
		return at[i]
	}
	return chart.Point{X: x / weights, Y: y / weights}
}

// fit moves points onto the page, and returns the height that they need.
func fit(at []chart.Point) (height float64) {
	const side, top, bottom, maxHeight, maxHop = 70, 50, 40, 640, 140
	low, high := at[0], at[0]
	for _, p := range at {
		low, high = chart.Point{X: min(low.X, p.X), Y: min(low.Y, p.Y)}, chart.Point{X: max(high.X, p.X), Y: max(high.Y, p.Y)}
	}
	wide := min(maxHop, (chart.Width-2*side)/(high.X-low.X))
	tall := min(wide, maxHeight/(high.Y-low.Y))
	for i, p := range at {
		at[i] = chart.Point{X: chart.Width/2 + wide*(p.X-(low.X+high.X)/2), Y: top + tall*(p.Y-low.Y)}
	}
	return top + tall*(high.Y-low.Y) + bottom
}

func (p *Plan) draw() *chart.Canvas {
	n, at := p.network, p.network.layout()
	c := &chart.Canvas{Title: "The network", Height: fit(at)}
	for from, links := range n.links {
		for _, l := range links {
			if a, b := at[from], at[l.to]; from < l.to {
				c.Draw(`<path d="M%.1f %.1fL%.1f %.1f" stroke="#8887"/>`, a.X, a.Y, b.X, b.Y)
				if len(at) <= maxLabelled {
					c.Draw(`<text x="%.1f" y="%.1f" text-anchor="middle" font-size="10" opacity=".65">%.6g</text>`, (a.X+b.X)/2, (a.Y+b.Y)/2-3, l.cost)
				}
			}
		}
	}
	p.drawSites(c, at)
	return c
}

func (p *Plan) drawSites(c *chart.Canvas, at []chart.Point) {
	names, servers, caches := p.network.names, make([]int, len(at)), slices.Concat(p.chosen, p.existing)
	p.final.costWith(change{site: -1}, servers)
	colors := slices.Repeat([]string{originColor}, len(at))
	for i, next := 0, 0; i < len(caches); next++ {
		if chart.Color(next) != originColor {
			colors[caches[i]] = chart.Color(next)
			i++
		}
	}
	most, largest := max(slices.Max(p.final.demand), math.SmallestNonzeroFloat64), min(7, 60/math.Sqrt(float64(len(at))))
	for site, q := range at {
		c.Draw(`<circle cx="%.1f" cy="%.1f" r="%.1f" fill="%s"><title>%s: demand %.6g, goes to %s</title></circle>`, q.X, q.Y,
			2+largest*math.Sqrt(p.final.demand[site]/most), colors[servers[site]], names[site], p.final.demand[site], names[servers[site]])
	}
	for site, q := range at {
		switch i := slices.Index(caches, site); {
		case p.final.toOrigin.parent[site] < 0:
			c.Draw(`<rect x="%.1f" y="%.1f" width="22" height="22" fill="%s" stroke="currentColor" stroke-width="2"/>`, q.X-11, q.Y-11, originColor)
		case i >= 0:
			mark := "E"
			if i < len(p.chosen) {
				mark = strconv.Itoa(i + 1)
			}
			c.Draw(`<circle cx="%.1f" cy="%.1f" r="12" fill="%s" stroke="currentColor" stroke-width="2"/>`, q.X, q.Y, colors[site])
			c.Draw(`<text x="%.1f" y="%.1f" text-anchor="middle" font-weight="700" fill="#fff">%s</text>`, q.X, q.Y+4, mark)
		case len(at) > maxLabelled:
			continue
		}
		c.Draw(`<text x="%.1f" y="%.1f" text-anchor="middle" stroke="Canvas" stroke-width="3" paint-order="stroke">%s</text>`, q.X, q.Y+26, names[site])
	}
}
