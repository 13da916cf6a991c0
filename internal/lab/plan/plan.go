package plan

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
)

// randomDraws is how many random placements are averaged.
const randomDraws = 50

// Config is the flags of "kadcache plan".
type Config struct {
	Origins, Existing []string
	// Caches and Target each stop the placing, unless they are 0.
	Caches  int
	Target  Share
	Mirrors bool

	HitRatio, Overlap Share
	DemandFile        string
	SiteLogs          []string // SITE=FILE
	CacheSize         int64
}

// Plan is where caches or mirrors should go. A saving is a share of CostBefore.
type Plan struct {
	Sites   []string `json:"sites"` // in the order chosen
	Mirrors bool     `json:"mirrors"`
	// CostBefore is the cost with only the caches that exist.
	CostBefore float64  `json:"cost_before"`
	Cost       float64  `json:"cost"`
	Saving     float64  `json:"saving"`
	Steps      []Step   `json:"steps"`
	Notes      []string `json:"notes,omitempty"`

	network  *Network
	final    *placement
	chosen   []int
	existing []int
}

// Step is one more cache, beside what as many would save if placed in simpler ways.
type Step struct {
	Site          string  `json:"site"`
	Cost          float64 `json:"cost"`
	Saving        float64 `json:"saving"`
	ByteHitRatio  float64 `json:"byte_hit_ratio"`
	Policy        string  `json:"policy,omitempty"` // the best on the site's logs
	BusiestSite   string  `json:"busiest_site"`
	BusiestSaving float64 `json:"busiest_saving"`
	RandomSaving  float64 `json:"random_saving"`
}

func (c Config) check() error {
	switch {
	case len(c.Origins) == 0:
		return errors.New("say where content enters the network, with --origin SITE")
	case c.CacheSize > 0 && len(c.SiteLogs) == 0:
		return errors.New("--cache-size is for simulating logs; add --site-log SITE=FILE, or give --byte-hit-ratio")
	case c.DemandFile != "" && len(c.SiteLogs) > 0 && c.CacheSize == 0:
		return errors.New("--demand and --site-log both give demand; drop one, or add --cache-size to take hit ratios from the logs")
	}
	return nil
}

// Make places caches one at a time, each where it saves most.
func Make(n *Network, c Config) (*Plan, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	origins, originErr := n.sites("--origin", c.Origins)
	existing, err := n.sites("--existing", c.Existing)
	if err = cmp.Or(originErr, err); err != nil {
		return nil, err
	}
	m := &model{toOrigin: n.paths(byCost, origins...), overlap: float64(c.Overlap)}
	if site := slices.Index(m.toOrigin.distance, math.Inf(1)); site >= 0 {
		return nil, fmt.Errorf("%s row %d: the network is disconnected: %q has no path to an origin (%d of %d sites have none); add a link, or check the spelling",
			n.file, n.rows[site], n.names[site], len(n.names)-len(m.toOrigin.order), len(n.names))
	}
	p := &Plan{Sites: []string{}, Steps: []Step{}, Mirrors: c.Mirrors, network: n, existing: existing}
	usages, err := n.readLogs(c.SiteLogs, c.CacheSize)
	if err == nil {
		err = p.fill(m, c, usages)
	}
	if err != nil {
		return nil, err
	}
	m.between = n.distances(byCost)
	p.place(m, c, usages)
	p.compare(m)
	return p, nil
}

// fill gives each site its demand and its hit ratio.
func (p *Plan) fill(m *model, c Config, usages map[int]usage) (err error) {
	size, demand := len(p.network.names), map[int]float64{}
	m.demand, m.hitRatio = slices.Repeat([]float64{1}, size), slices.Repeat([]float64{float64(c.HitRatio)}, size)
	for site, u := range usages {
		if demand[site] = u.bytesPerDay; u.policy != "" {
			m.hitRatio[site] = u.hitRatio
		}
	}
	if c.DemandFile != "" {
		if demand, err = p.network.readDemand(c.DemandFile); err != nil {
			return err
		}
	}
	if len(demand) == 0 {
		return nil
	}
	var missing []string
	for site, name := range p.network.names {
		var given bool
		if m.demand[site], given = demand[site]; !given && m.toOrigin.parent[site] >= 0 {
			missing = append(missing, name)
		}
	}
	if len(missing) > 0 {
		p.notef("No demand is given for %d of the sites, such as %s, so they count as having none.", len(missing), missing[0])
	}
	return nil
}

func (p *Plan) notef(format string, args ...any) {
	p.Notes = append(p.Notes, fmt.Sprintf(format, args...))
}

// start returns the network as it is today.
func (p *Plan) start(m *model) *placement {
	now := m.empty()
	for _, site := range p.existing {
		now.add(change{site: site})
	}
	return now
}

func (p *Plan) saving(cost float64) float64 {
	if p.CostBefore == 0 {
		return 0
	}
	return rounded(1 - cost/p.CostBefore)
}

// rounded drops the noise of floating-point sums.
func rounded(share float64) float64 { return math.Round(share*1e9) / 1e9 }

func (p *Plan) place(m *model, c Config, usages map[int]usage) {
	p.final = p.start(m)
	p.CostBefore, p.Cost = p.final.cost(), p.final.cost()
	short := func() bool { return c.Target == 0 || p.Saving < rounded(float64(c.Target)) }
	for short() && (c.Caches == 0 || len(p.Steps) < c.Caches) {
		next := p.final.best(c.Mirrors)
		if next.site < 0 {
			p.notef("No further %s would save anything.", p.kind())
			break
		}
		p.final.add(next)
		p.Cost = p.final.cost()
		p.Saving = p.saving(p.Cost)
		step := Step{Site: p.network.names[next.site], Cost: p.Cost, Saving: p.Saving, ByteHitRatio: 1}
		if !c.Mirrors {
			step.ByteHitRatio, step.Policy = m.hitRatio[next.site], usages[next.site].policy
		}
		p.chosen, p.Sites, p.Steps = append(p.chosen, next.site), append(p.Sites, step.Site), append(p.Steps, step)
	}
	if c.Target > 0 && short() {
		p.notef("The target saving of %s is not reached.", percent(float64(c.Target)))
	}
}

// compare places as many at the busiest sites, and at random ones.
func (p *Plan) compare(m *model) {
	now := p.start(m)
	sites := slices.DeleteFunc(slices.Clone(m.toOrigin.order), func(site int) bool { return !now.free(site) })
	follow := func(record func(step *Step, site int, saving float64)) {
		trial := p.start(m)
		for i := range p.Steps {
			trial.add(change{sites[i], p.Mirrors})
			record(&p.Steps[i], sites[i], p.saving(trial.cost()))
		}
	}
	slices.SortFunc(sites, func(a, b int) int { return cmp.Or(cmp.Compare(m.demand[b], m.demand[a]), a-b) })
	follow(func(step *Step, site int, saving float64) {
		step.BusiestSite, step.BusiestSaving = p.network.names[site], saving
	})
	random := rand.New(rand.NewPCG(1, 1))
	for range randomDraws {
		random.Shuffle(len(sites), func(i, j int) { sites[i], sites[j] = sites[j], sites[i] })
		follow(func(step *Step, _ int, saving float64) {
			step.RandomSaving = rounded(step.RandomSaving + saving/randomDraws)
		})
	}
}
