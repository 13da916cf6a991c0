// Package workload makes up a proxy log from a seed and a few statistics.
package workload

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

const (
	startMillis = 1_700_000_000_000
	hosts       = 200
	recentDepth = 32 // how far back temporal locality reaches
	maxObjects  = 50_000_000
	maxClients  = 1_000_000
)

// Config describes a workload.
type Config struct {
	Seed                       uint64
	Requests, Objects, Clients int
	Rate                       float64 // requests a second
	// Zipf holds the exponent of popularity in each of as many equal phases.
	Zipf []float64
	// Sizes are lognormal, but for the share TailShare of the largest, which are Pareto.
	MedianSize, MaxSize         int64
	Sigma, TailShare, TailShape float64
	// Locality is the chance that a client repeats one of its latest requests.
	Locality float64
	// Common is the share of objects that all clients ask for. Of the others, each client has its own.
	Common float64
	// Crowds is the number of times that every client asks for one new object at nearly the same moment.
	Crowds    int
	CrowdSize int64
}

// Default returns a workload of web objects with nothing but popularity to it.
func Default() Config {
	return Config{
		Seed: 1, Requests: 100_000, Objects: 10_000, Clients: 10, Rate: 10, Zipf: []float64{0.8},
		MedianSize: 8 << 10, MaxSize: 64 << 20, Sigma: 1.3, TailShare: 0.03, TailShape: 1.2, Common: 1, CrowdSize: 4 << 20,
	}
}

// Check reports what is wrong with a Config.
func (c Config) Check() error {
	within := func(v, low, high float64) bool { return v >= low && v <= high }
	switch {
	case c.Requests < 1 || c.Objects < 1 || c.Clients < 1 || c.Objects > maxObjects || c.Clients > maxClients:
		return fmt.Errorf("give at least 1 for --requests, 1 to %d for --objects and 1 to %d for --clients", maxObjects, maxClients)
	case len(c.Zipf) == 0 || slices.ContainsFunc(c.Zipf, func(a float64) bool { return !within(a, 0, 5) }):
		return errors.New("--zipf takes exponents from 0 to 5; write them like 0.6,0.8,0.9")
	case !within(c.Locality, 0, 1) || !within(c.Common, 0, 1) || !within(c.TailShare, 0, 0.5):
		return errors.New("a share is out of range; give 0 to 1 for --locality and --common, and 0 to 0.5 for --tail-share")
	case !within(c.Sigma, 0, 10) || !within(c.TailShape, 0.1, 100):
		return errors.New("the sizes have no such shape; give 0 to 10 for --size-sigma and 0.1 to 100 for --tail-shape")
	case c.MedianSize < 1 || c.MaxSize < c.MedianSize || c.CrowdSize < 1 || max(c.MaxSize, c.CrowdSize) > 1<<40:
		return errors.New("a size is out of range; give 1 byte to 1TiB, and a --max-size no less than --median-size")
	case !within(c.Rate, float64(c.Requests)/3e9, 1e9):
		return errors.New("--rate is out of range; give requests a second, like 10")
	case c.Crowds < 0 || c.Crowds > c.Requests/c.Clients/2:
		return fmt.Errorf("--flash-crowds %d does not fit these requests and clients; give 0 to %d", c.Crowds, c.Requests/c.Clients/2)
	}
	return nil
}

// The streams of random numbers. An object's traits depend on the seed and its number alone.
const (
	streamRequests = iota << 56
	streamObjects
	streamHosts
)

type generator struct {
	Config
	random     *rand.Rand
	traits     *rand.PCG
	cumulative []float64 // of popularity, by rank
	recent     [][]int   // by client, the latest last
}

// Write writes the log in Squid's native format.
func Write(w io.Writer, c Config) error {
	if err := c.Check(); err != nil {
		return err
	}
	g := &generator{
		Config: c, random: rand.New(rand.NewPCG(c.Seed, streamRequests)), traits: new(rand.PCG),
		cumulative: make([]float64, c.Objects), recent: make([][]int, c.Clients),
	}
	out, millis, phase, crowds := bufio.NewWriterSize(w, 64<<10), 0.0, -1, 0
	var waiting []int // the clients yet to join the current crowd
	for i := range c.Requests {
		if now := i * len(c.Zipf) / c.Requests; now != phase {
			phase = now
			g.setExponent(c.Zipf[phase])
		}
		if crowds < c.Crowds && len(waiting) == 0 && i >= (crowds+1)*c.Requests/(c.Crowds+1) {
			crowds, waiting = crowds+1, g.random.Perm(c.Clients)
		}
		gap := g.random.ExpFloat64() * 1000 / c.Rate
		var client, object int
		if len(waiting) > 0 {
			client, object, waiting, gap = waiting[0], c.Objects+crowds, waiting[1:], gap/100
		} else {
			client = g.random.IntN(c.Clients)
			object = g.pick(client)
		}
		millis += gap
		if err := g.writeLine(out, startMillis+int64(millis), client, object); err != nil {
			return err
		}
	}
	return out.Flush()
}

func (g *generator) setExponent(exponent float64) {
	sum := 0.0
	for rank := range g.cumulative {
		sum += math.Pow(float64(rank+1), -exponent)
		g.cumulative[rank] = sum
	}
}

func (g *generator) pick(client int) (object int) {
	recent := g.recent[client]
	if len(recent) > 0 && g.random.Float64() < g.Locality {
		// The chance falls as one over the distance.
		back := int(math.Pow(float64(len(recent)+1), g.random.Float64()))
		return recent[len(recent)-min(back, len(recent))]
	}
	object, _ = slices.BinarySearch(g.cumulative, g.random.Float64()*g.cumulative[g.Objects-1])
	g.recent[client] = append(recent[max(0, len(recent)+1-recentDepth):], object)
	return object
}

// draw returns the random numbers that belong to one thing.
func (g *generator) draw(stream uint64, number int) *rand.Rand {
	g.traits.Seed(g.Seed, stream|uint64(number))
	g.traits.Seed(g.traits.Uint64(), g.traits.Uint64()) // neighbouring seeds start out alike
	return rand.New(g.traits)
}

// sizeAt returns the size that the share q of objects are below.
func (g *generator) sizeAt(q float64) int64 {
	size := float64(g.MedianSize) * math.Exp(g.Sigma*math.Sqrt2*math.Erfinv(2*min(max(q, 1e-12), 1-g.TailShare)-1))
	if q > 1-g.TailShare {
		size *= math.Pow(g.TailShare/(1-q), 1/g.TailShape)
	}
	return max(1, int64(math.Round(min(size, float64(g.MaxSize)))))
}

func (g *generator) writeLine(w io.Writer, millis int64, client, object int) error {
	traits := g.draw(streamObjects, object)
	size, host, folder := g.sizeAt(traits.Float64()), traits.IntN(hosts), "common"
	if object >= g.Objects {
		size, folder = g.CrowdSize, "crowd"
	} else if traits.Float64() >= g.Common {
		folder = fmt.Sprint("client", client)
	}
	// Each host has its own delay, around 100 ms, and its own speed, around 1 MB/s.
	traits = g.draw(streamHosts, host)
	elapsed := time.Duration(1e8*math.Exp(traits.NormFloat64()) + float64(size)*1e3*math.Exp(traits.NormFloat64()/2))
	address := client + 1
	_, err := fmt.Fprintf(w, "%d.%03d %6d 10.%d.%d.%d TCP_MISS/200 %d GET http://host%d.example/%s/%d - HIER_DIRECT/- -\n",
		millis/1000, millis%1000, max(1, elapsed.Milliseconds()), address>>16, address>>8&255, address&255, size, host, folder, object)
	return err
}
