package chart

import (
	"fmt"
	"strings"
)

// Width is that of every chart, in pixels.
const Width = 760

// Color returns the colour of the i-th series. The first six are Okabe and
// Ito's, which stay apart for colour-blind readers.
func Color(i int) string {
	colors := [...]string{"#0072b2", "#56b4e9", "#009e73", "#e69f00", "#cc79a7", "#d55e00", "#8c8c8c", "#8e5bd6", "#a6761d", "#b5b800"}
	return colors[i%len(colors)]
}

// Canvas is an SVG drawing. Its HTML is also a valid .svg file.
type Canvas struct {
	Title  string
	Height float64
	body   strings.Builder
}

// Draw adds markup. Arguments that are strings are escaped.
func (c *Canvas) Draw(format string, args ...any) {
	for i, arg := range args {
		if text, ok := arg.(string); ok {
			args[i] = escape(text)
		}
	}
	fmt.Fprintf(&c.body, format+"\n", args...)
}

// Label draws text; anchor is start, middle or end.
func (c *Canvas) Label(x, y float64, anchor, text string) {
	c.Draw(`<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`, x, y, anchor, text)
}

// Legend names the series in rows under the title, and returns the y below it.
func (c *Canvas) Legend(names []string) float64 {
	x, y := 0.0, 40.0
	for i, name := range names {
		width := 34 + 7*float64(len([]rune(name)))
		if x > 0 && x+width > Width {
			x, y = 0, y+18
		}
		c.Draw(`<rect x="%.1f" y="%.1f" width="12" height="12" rx="2" fill="%s"/>`, x, y-10, Color(i))
		c.Label(x+17, y, "start", name)
		x += width
	}
	return y + 18
}

// HTML implements Part.
func (c *Canvas) HTML() string {
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" role="img" aria-label="%s" width="%d" height="%d" viewBox="0 0 %[2]d %[3]d" `+
		`font-family="system-ui,sans-serif" font-size="12" fill="currentColor">`+"\n"+
		`<text y="16" font-size="15" font-weight="600">%[1]s</text>`+"\n%[4]s</svg>", escape(c.Title), Width, int(c.Height), c.body.String())
}
