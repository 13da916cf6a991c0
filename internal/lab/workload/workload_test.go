package workload

import (
	"bytes"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/kadcache/kadcache/internal/lab/trace"
)

func generate(t *testing.T, adjust func(*Config)) (string, []trace.Request, trace.Summary) {
	c := Default()
	c.Requests, c.Objects = 40_000, 2000
	adjust(&c)
	var log bytes.Buffer
	if err := Write(&log, c); err != nil {
		t.Fatal(err)
	}
	text := log.String()
	r, _ := trace.Open([]string{"-"}, trace.Options{Stdin: &log})
	requests := slices.Collect(r.All())
	if s := r.Summary(); r.Err() != nil || len(requests) != c.Requests || len(s.Doubtful) > 0 {
		t.Fatalf("%v, %+v", r.Err(), s)
	}
	return text, requests, r.Summary()
}

func TestTheSeedDecides(t *testing.T) {
	a, _, _ := generate(t, func(*Config) {})
	b, _, _ := generate(t, func(*Config) {})
	other, _, _ := generate(t, func(c *Config) { c.Seed++ })
	if a != b || a == other {
		t.Error("the log is not a function of the seed")
	}
}

func TestTheExponentIsRecovered(t *testing.T) {
	for _, want := range []float64{0.6, 0.8, 1.1} {
		if _, _, s := generate(t, func(c *Config) { c.Zipf = []float64{want} }); math.Abs(s.Zipf-want) > 0.05 {
			t.Errorf("estimated %v, want %v", s.Zipf, want)
		}
	}
	_, requests, _ := generate(t, func(c *Config) { c.Zipf = []float64{0, 5} })
	distinct := func(part []trace.Request) int {
		seen := map[int32]bool{}
		for _, r := range part {
			seen[r.Object] = true
		}
		return len(seen)
	}
	if flat, steep := distinct(requests[:20_000]), distinct(requests[20_000:]); flat < 1990 || steep > 20 {
		t.Errorf("the phases ask for %d and %d objects", flat, steep)
	}
}

func TestSizes(t *testing.T) {
	_, requests, _ := generate(t, func(c *Config) { c.Zipf, c.Objects = []float64{0}, 1_000_000 })
	slices.SortFunc(requests, func(a, b trace.Request) int { return int(a.Bytes - b.Bytes) })
	quantile := func(q float64) float64 { return float64(requests[int(q*float64(len(requests)))].Bytes) }
	median, shape := quantile(0.5), math.Log(10)/math.Log(quantile(0.998)/quantile(0.98))
	if c := Default(); math.Abs(median/float64(c.MedianSize)-1) > 0.05 || math.Abs(shape-c.TailShape) > 0.2 {
		t.Errorf("median %v, tail exponent %v", median, shape)
	}
}

func TestLocalityCommonShareAndCrowds(t *testing.T) {
	_, _, s := generate(t, func(c *Config) { c.Zipf, c.Objects, c.Locality = []float64{0}, 1_000_000, 0.75 })
	if s.Objects < 9500 || s.Objects > 10_500 {
		t.Errorf("%d objects, want a quarter of the requests", s.Objects)
	}
	text, _, _ := generate(t, func(c *Config) { c.Zipf, c.Common, c.Crowds = []float64{0}, 0.3, 4 })
	if common, crowd := strings.Count(text, "/common/"), strings.Count(text, "/crowd/"); common < 11_000 || common > 13_000 || crowd != 40 {
		t.Errorf("%d requests for common objects and %d in crowds", common, crowd)
	}
}
