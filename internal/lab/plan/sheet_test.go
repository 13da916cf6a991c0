package plan

import (
	"encoding/csv"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestLinksAsSpreadsheetsSaveThem(t *testing.T) {
	for _, text := range []string{
		"a,b,1.5\nb,c,1200",
		"from,to,cost\na,b,1.5\nb,c,\"1,200\"\n",
		"\ufeffLinks of 2026;;\r\n;;\r\nVon;Nach;Kosten\r\na;b;1,5\r\nb;c;1.200\r\n;;\r\n",
		"sep=;\nfrom;to;cost\na;b;1,50 €\nb;c;1 200,00 €\n",
		"Links,as of,2026\n,Cost (ms),To,From,Note\n,1.5,b,a,\"two\nlines\"\n,1.2E+03,c,B\n",
		"# by hand\na , b , 1.5\n\nＢ.,\"c\", 1200 \n",
		"source\ttarget\tweight\na\tb\t1,5\nsource\ttarget\tweight\nb\tc\t1200\n",
	} {
		n, err := ReadNetwork(write(t, text))
		if err != nil {
			t.Errorf("%q: %v", text, err)
		} else if got := n.paths(byCost, 0).distance; !slices.Equal(got, []float64{0, 1.5, 1201.5}) || strings.Join(n.names, "") != "abc" {
			t.Errorf("%q: %q are at %v", text, n.names, got)
		}
	}
}

func TestMistakesAreNamedWithTheirRows(t *testing.T) {
	for _, test := range []struct{ links, demand, origin, want string }{
		{"Title\nfrom,to,cost\n\na,b,-2", "", "a", "row 4: the cost -2 is negative"},
		{"a,b,1\nc,d,1", "", "a", `row 2: the network is disconnected: "c"`},
		{"a,b,1", "", "x", `--origin: the site "x" is not in`},
		{"a,b,1", "site,demand\na,1\nx,2", "a", `row 3: the site "x" is not in`},
		{"a,b,1", "a,1\nA,2", "a", `row 2: the site "A" has a row already`},
		{"a,b,1", "a,1 GB\nb,2", "a", "row 2: the demand 2 has no unit"},
		{"a,b,1", "a,lots\nb,2", "a", `row 1: it names the site "a"`},
		{"a,b,far\nb,c,1", "", "b", `row 1: it names the site "b"`},
		{"a,b,1\nb,c,NaN", "", "a", `row 2: the cost "NaN" is not a number`},
		{"a,b,1\nb,c,1e999", "", "a", "row 2: the cost"},
		{"a,b,1\nb,c,01.02.2026", "", "a", "row 2: the cost"},
		{"a,b,1\nb,,1", "", "a", `row 2: "to" is missing`},
		{"a,b,1,5", "", "a", `row 1: it has an extra cell, "5"`},
		{"a;b;1.200", "", "a", "row 1: the cost \"1.200\" could be in thousands"},
		{"a,b,1\nb,K\xf6ln,1", "", "a", "row 2: \"K\ufffdln\" is in an unknown encoding"},
		{"from,to,cost\n", "", "a", "no usable rows"},
	} {
		c := Config{Origins: []string{test.origin}, Caches: 1}
		if test.demand != "" {
			c.DemandFile = write(t, test.demand)
		}
		n, err := ReadNetwork(write(t, test.links))
		if err == nil {
			_, err = Make(n, c)
		}
		if err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("%+v: got %v", test, err)
		}
	}
}

func TestWhatIsWrittenIsRead(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var text strings.Builder
		w, mark := csv.NewWriter(&text), rapid.SampledFrom([]string{".", ","}).Draw(t, "mark")
		w.Comma = rapid.SampledFrom([]rune(",;\t")).Draw(t, "delimiter")
		rows, costs := [][]string{{"from", "to", "cost"}}, rapid.SliceOfN(rapid.IntRange(0, 1e8), 1, 8).Draw(t, "cents")
		for i, cents := range costs {
			name := fmt.Sprint(rapid.StringMatching(`[a-zé",;]{0,3}`).Draw(t, "name"), i)
			rows = append(rows, []string{"hub", name, strings.Replace(strconv.FormatFloat(float64(cents)/100, 'f', 2, 64), ".", mark, 1)})
		}
		_ = w.WriteAll(rows)
		n, err := parseNetwork("links.csv", text.String())
		if err != nil {
			t.Fatal(err)
		}
		for i, l := range n.links[0] {
			if n.names[l.to] != rows[i+1][1] || l.cost != float64(costs[i])/100 || len(n.links[0]) != len(costs) {
				t.Fatalf("%q gave %q, %v", text.String(), n.names, n.links[0])
			}
		}
	})
}

func FuzzSheets(f *testing.F) {
	f.Add("Title;;\nfrom;to;cost\na;b;1,5\n", "a,2 GB")
	f.Add("\"a,b\n,c,-1e3", "site\tdemand\n")
	f.Fuzz(func(t *testing.T, links, demand string) {
		n, err := parseNetwork("links.csv", links)
		if err != nil {
			return
		}
		values, _ := n.parseDemand("demand.csv", demand)
		for site, list := range n.links {
			for _, v := range []float64{list[0].cost, values[site]} {
				if v < 0 || math.IsNaN(v) || v > maxValue {
					t.Errorf("accepted %v", v)
				}
			}
		}
	})
}
