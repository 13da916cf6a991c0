package chart

import (
	"encoding/xml"
	"math"
	"slices"
	"strings"
	"testing"
)

func TestChartsAreWellFormedWhateverTheData(t *testing.T) {
	const odd = `<b>&"%d`
	points := []Point{{0, 0}, {1, math.NaN()}, {10, 5}, {1e6, math.Inf(1)}}
	for _, part := range []Part{
		Lines{}, Bars{}, Table{Rows: [][]string{{odd}, {odd}}}, Figures{{odd, odd}},
		Lines{Title: odd, X: Axis{Label: odd, Log: true}, Series: []Series{{odd, points}}},
		Bars{Title: odd, Parts: []string{odd}, Bars: []Bar{{odd, []float64{0}}}},
	} {
		markup := part.HTML()
		if err := xml.Unmarshal([]byte(markup), new(struct{})); err != nil || strings.Contains(markup, "NaN") || strings.Contains(markup, "%!") {
			t.Errorf("%v in %s", err, markup)
		}
	}
}

func TestTicksAreRound(t *testing.T) {
	ticks, place := Axis{}.scale([]float64{3, 87})
	if !slices.Equal(ticks, []float64{0, 20, 40, 60, 80, 100}) || place(50) != 0.5 {
		t.Errorf("linear: %v, with 50 at %v", ticks, place(50))
	}
	if ticks, _ = (Axis{Log: true}).scale([]float64{2, 870}); !slices.Equal(ticks, []float64{1, 10, 100, 1000}) {
		t.Errorf("logarithmic: %v", ticks)
	}
}
