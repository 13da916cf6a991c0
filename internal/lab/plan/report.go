package plan

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/kadcache/kadcache/internal/lab/chart"
)

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

func (p *Plan) kind() string {
	if p.Mirrors {
		return "mirror"
	}
	return "cache"
}

func (p *Plan) summary() string {
	beside := ""
	if len(p.existing) > 0 {
		beside = " that the existing caches leave"
	}
	return fmt.Sprintf("%s among %s would save %s of the cost (demand times distance)%s.",
		english.Plural(len(p.Steps), p.kind(), ""), english.Plural(len(p.network.names), "site", ""), percent(p.Saving), beside)
}

func (p *Plan) table() chart.Table {
	t := chart.Table{Labels: 2, Rows: [][]string{{"", "Site", "Saving", "Busiest sites", "Random sites", "Byte hit ratio"}}}
	simulated := slices.ContainsFunc(p.Steps, func(s Step) bool { return s.Policy != "" })
	if simulated {
		t.Rows[0] = append(t.Rows[0], "Best policy")
	}
	for i, s := range p.Steps {
		cells := []string{strconv.Itoa(i + 1), s.Site, percent(s.Saving), percent(s.BusiestSaving), percent(s.RandomSaving), percent(s.ByteHitRatio)}
		if simulated {
			cells = append(cells, cmp.Or(s.Policy, "no log"))
		}
		t.Rows = append(t.Rows, cells)
	}
	return t
}

const tableKey = "Each saving includes the rows above it. Beside it is what as many would save at the busiest sites, or at random ones."

// WriteText writes a table for a terminal.
func (p *Plan) WriteText(w io.Writer) error {
	lines := []string{p.summary()}
	if len(p.Steps) > 0 {
		lines = append(lines, "", p.table().String(), tableKey)
	}
	_, err := io.WriteString(w, strings.Join(append(lines, p.Notes...), "\n")+"\n")
	return err
}

// WriteHTML writes a page that draws the network.
func (p *Plan) WriteHTML(w io.Writer) error {
	parts := []chart.Part{chart.Text(p.summary())}
	for _, note := range p.Notes {
		parts = append(parts, chart.Text(note))
	}
	parts = append(parts, p.draw(), chart.Text("A square is an origin, a number a new "+p.kind()+" and E an existing cache. "+
		"A site has the colour of where its traffic goes first, and its size shows its demand."))
	if len(p.Steps) > 0 {
		parts = append(parts, chart.Heading("Sites, in the order chosen"), p.table(), chart.Text(tableKey), p.curves())
	}
	return chart.WritePage(w, "Where to put "+p.kind()+"s", parts...)
}

func (p *Plan) curves() chart.Lines {
	series := []chart.Series{{Name: "This plan"}, {Name: "Busiest sites"}, {Name: "Random sites"}}
	for i, s := range append([]Step{{}}, p.Steps...) {
		for j, saving := range []float64{s.Saving, s.BusiestSaving, s.RandomSaving} {
			series[j].Points = append(series[j].Points, chart.Point{X: float64(i), Y: saving})
		}
	}
	whole := func(v float64) string {
		if v != float64(int(v)) {
			return ""
		}
		return strconv.Itoa(int(v))
	}
	return chart.Lines{
		Title: "Saving after each " + p.kind(), Series: series,
		X: chart.Axis{Label: "New " + p.kind() + "s", Format: whole}, Y: chart.Axis{Label: "Saving", Format: percent},
	}
}
