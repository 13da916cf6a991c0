// Package chart writes reports as one HTML file, with charts in inline SVG. A
// page has no scripts and fetches nothing, so it can be mailed or printed.
package chart

import (
	"fmt"
	"html"
	"io"
	"strings"
)

// Part is a piece of a page. Every part escapes the text that it is given.
type Part interface{ HTML() string }

// Heading starts a section.
type Heading string

// HTML implements Part.
func (h Heading) HTML() string { return "<h2>" + escape(string(h)) + "</h2>" }

// Text is a paragraph.
type Text string

// HTML implements Part.
func (t Text) HTML() string { return "<p>" + escape(string(t)) + "</p>" }

// Figure is a headline number.
type Figure struct{ Value, Label string }

// Figures is a row of headline numbers.
type Figures []Figure

// HTML implements Part.
func (figures Figures) HTML() string {
	var b strings.Builder
	for _, f := range figures {
		fmt.Fprintf(&b, "<div><b>%s</b>%s</div>", escape(f.Value), escape(f.Label))
	}
	return `<div class="figures">` + b.String() + "</div>"
}

// Table has a header row first. Its first Labels columns are words, and the rest numbers.
type Table struct {
	Rows   [][]string
	Labels int
}

// HTML implements Part.
func (t Table) HTML() string {
	var b strings.Builder
	tag := "th"
	for _, row := range t.Rows {
		b.WriteString("<tr>")
		for i, cell := range row {
			class := ""
			if i >= t.Labels {
				class = ` class="n"`
			}
			fmt.Fprintf(&b, "<%s%s>%s</%[1]s>", tag, class, escape(cell))
		}
		b.WriteString("</tr>\n")
		tag = "td"
	}
	return `<div class="scroll"><table>` + b.String() + "</table></div>"
}

// String lays the table out for a terminal.
func (t Table) String() string {
	var widths []int
	for _, row := range t.Rows {
		for i, cell := range row {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			widths[i] = max(widths[i], len([]rune(cell)))
		}
	}
	var b strings.Builder
	for _, row := range t.Rows {
		line := ""
		for i, cell := range row {
			if i < t.Labels {
				line += fmt.Sprintf("%-*s  ", widths[i], cell)
			} else {
				line += fmt.Sprintf("%*s  ", widths[i], cell)
			}
		}
		b.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	return b.String()
}

const style = `:root{color-scheme:light dark}
body{font:15px/1.5 system-ui,sans-serif;max-width:60rem;margin:2rem auto;padding:0 1rem}
h2{margin-top:2rem}svg{display:block;max-width:100%;height:auto;margin:1rem 0}
.scroll{overflow-x:auto;margin:1rem 0}table{border-collapse:collapse;font-variant-numeric:tabular-nums}
th,td{padding:.2rem .7rem;text-align:left;border-bottom:1px solid #8884}.n{text-align:right;white-space:nowrap}
.figures{display:flex;flex-wrap:wrap;gap:1rem}.figures div{padding:.7rem 1.2rem;border:1px solid #8886;border-radius:.5rem}
.figures b{display:block;font-size:1.7rem}`

// WritePage writes a whole HTML document.
func WritePage(w io.Writer, title string, parts ...Part) error {
	var b strings.Builder
	fmt.Fprintf(&b, `<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width,initial-scale=1">
<title>%s</title><link rel="icon" href="data:,"><style>%s</style></head>
<body><h1>%[1]s</h1>
`, escape(title), style)
	for _, part := range parts {
		b.WriteString(part.HTML() + "\n")
	}
	_, err := io.WriteString(w, b.String()+"</body></html>\n")
	return err
}

func escape(text string) string { return html.EscapeString(text) }
