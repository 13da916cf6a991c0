package lookup

import (
	"encoding/csv"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/kadcache/kadcache/internal/lab/chart"
	"github.com/kadcache/kadcache/internal/lab/trace"
)

// Report is a comparison, with what it was made from.
type Report struct {
	Trace   trace.Summary `json:"trace"`
	Results []Result      `json:"results"`
}

type measure struct {
	title, unit string
	log         bool
	format      func(float64) string
	of          func(Result) float64
}

func measures() []measure {
	percent := func(v float64) string { return fmt.Sprintf("%.1f%%", 100*v) }
	return []measure{
		{"Hit ratio", "Percent of requests", false, percent, func(r Result) float64 { return r.HitRatio }},
		{"Cost of finding", "Messages for each request", true, number, func(r Result) float64 { return r.Messages }},
		{"Load on the busiest node", "Messages for each request to any node", true, number, func(r Result) float64 { return r.BusiestLoad }},
		{"Wait for a lookup", "Milliseconds", true, number, func(r Result) float64 { return r.LookupLatency }},
		{"Mean latency", "Milliseconds", false, number, func(r Result) float64 { return r.Latency }},
	}
}

// number keeps three significant digits.
func number(v float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'g', 3, 64), 64)
	return humanize.Commaf(rounded)
}

const waysKey = `kadcache: a directory at two homes for each key.  carp: hash routing.  icp: ask every sibling.
multicast: one query that only holders answer.  central: one directory server.  digests: Bloom filters, sent every 5 minutes.
hints: carried on replies.  kademlia, chord: a walk through a plain DHT.`

func (r Report) about() string {
	return fmt.Sprintf("The log's %s lines have %s usable requests for %s objects. They are spread over the nodes, so more nodes means fewer for each.",
		humanize.Comma(r.Trace.Lines), humanize.Comma(r.Trace.Requests), humanize.Comma(int64(r.Trace.Objects)))
}

func (r Report) series(m measure) (all []chart.Series) {
	for _, result := range r.Results {
		i := slices.IndexFunc(all, func(s chart.Series) bool { return s.Name == result.Way })
		if i < 0 {
			i, all = len(all), append(all, chart.Series{Name: result.Way})
		}
		all[i].Points = append(all[i].Points, chart.Point{X: float64(result.Nodes), Y: m.of(result)})
	}
	return all
}

func (r Report) table(m measure) chart.Table {
	t := chart.Table{Labels: 1, Rows: [][]string{{"Nodes"}}}
	for i, s := range r.series(m) {
		cells := []string{s.Name}
		for _, p := range s.Points {
			if cells = append(cells, m.format(p.Y)); i == 0 {
				t.Rows[0] = append(t.Rows[0], humanize.Commaf(p.X))
			}
		}
		t.Rows = append(t.Rows, cells)
	}
	return t
}

// WriteText writes tables for a terminal.
func (r Report) WriteText(w io.Writer) error {
	blocks := []string{r.about() + "\n"}
	for _, m := range measures() {
		blocks = append(blocks, fmt.Sprintf("%s, in %s\n%s", m.title, strings.ToLower(m.unit), r.table(m)))
	}
	_, err := io.WriteString(w, strings.Join(append(blocks, waysKey), "\n")+"\n")
	return err
}

// WriteHTML writes a page with a chart and a table for each measure.
func (r Report) WriteHTML(w io.Writer) error {
	parts := []chart.Part{chart.Text(r.about()), chart.Text(waysKey)}
	for _, m := range measures() {
		parts = append(parts, chart.Lines{
			Title: m.title, Series: r.series(m),
			X: chart.Axis{Label: "Nodes", Log: true, Format: humanize.Commaf}, Y: chart.Axis{Label: m.unit, Log: m.log, Format: m.format},
		}, r.table(m))
	}
	return chart.WritePage(w, "Ways of finding an object", parts...)
}

// WriteCSV writes a row for each way and number of nodes.
func (r Report) WriteCSV(w io.Writer) error {
	rows := [][]string{strings.Fields("way nodes hit_ratio local_hit_ratio messages_per_request peer_requests busiest_node_load false_hits lookup_ms latency_ms")}
	for _, x := range r.Results {
		rows = append(rows, strings.Fields(fmt.Sprintf("%s %d %.6f %.6f %.6f %d %.6f %d %.3f %.3f",
			x.Way, x.Nodes, x.HitRatio, x.LocalHitRatio, x.Messages, x.PeerRequests, x.BusiestLoad, x.FalseHits, x.LookupLatency, x.Latency)))
	}
	return csv.NewWriter(w).WriteAll(rows)
}
