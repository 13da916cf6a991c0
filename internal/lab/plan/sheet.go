package plan

import (
	"cmp"
	"encoding/csv"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"
)

// column is one that a sheet must have, as the headings that it may go by.
type column []string

// row is the wanted cells of one row, the number last.
type row struct {
	number int // as a spreadsheet shows it
	cells  []string
}

// sheet is a CSV file as a spreadsheet or a person saves it.
type sheet struct {
	name      string
	delimiter rune
	rows      []row
	// above holds the rows that were taken for titles or for a heading in other
	// words. Callers check that they are not faulty data.
	above []row
}

func (s *sheet) errorf(r row, format string, args ...any) error {
	return fmt.Errorf("%s row %d: %s", s.name, r.number, fmt.Sprintf(format, args...))
}

// fold makes the spellings of a name equal that look or read the same.
func fold(name string) string {
	return strings.ToLower(strings.TrimSuffix(norm.NFKC.String(tidy(name)), "."))
}

func tidy(cell string) string {
	return norm.NFC.String(strings.Join(strings.Fields(strings.Trim(cell, "\ufeff\u200b\x1a")), " "))
}

// parseSheet finds the delimiter, the heading if there is one, and the columns.
func parseSheet(name, text string, columns ...column) (*sheet, error) {
	s := &sheet{name: name}
	if strings.HasPrefix(text, "PK\x03\x04") {
		return nil, fmt.Errorf("%s is a workbook; save it as CSV", name)
	}
	all := s.split(text, len(columns))
	places, width, body := s.layout(all, columns)
	for _, r := range body {
		if len(r.cells) > width && !strings.HasPrefix(r.cells[width], "#") {
			return nil, s.errorf(r, "it has an extra cell, %q; put quotes around a value with %q in it, or give the column a heading", r.cells[len(r.cells)-1], s.delimiter)
		}
		wanted := row{number: r.number}
		for i, place := range places {
			if place >= len(r.cells) || r.cells[place] == "" {
				return nil, s.errorf(r, "%q is missing; fill it in, or remove the row", columns[i][0])
			}
			if strings.ContainsRune(r.cells[place], '\ufffd') {
				return nil, s.errorf(r, "%q is in an unknown encoding; save the file as CSV UTF-8", r.cells[place])
			}
			wanted.cells = append(wanted.cells, r.cells[place])
		}
		if headingPlaces(r, columns) == nil { // joined files repeat it
			s.rows = append(s.rows, wanted)
		}
	}
	if len(s.rows) == 0 {
		var names []string
		for _, c := range columns {
			names = append(names, c[0])
		}
		return nil, fmt.Errorf("%s has no usable rows; write them as %s", name, strings.Join(names, ","))
	}
	return s, nil
}

// split returns the rows that are not blank, by the delimiter that makes the
// most of them data. A comma is tried last, since it may be a decimal mark.
func (s *sheet) split(text string, width int) (best []row) {
	most := -1
	for _, delimiter := range ";\t|," {
		rows, data := splitAt(text, delimiter), 0
		for _, r := range rows {
			if len(filled(r)) >= width {
				data++
			}
		}
		if data > most {
			most, best, s.delimiter = data, rows, delimiter
		}
	}
	return best
}

func splitAt(text string, delimiter rune) (rows []row) {
	reader := csv.NewReader(strings.NewReader(text))
	reader.Comma, reader.FieldsPerRecord, reader.LazyQuotes, reader.TrimLeadingSpace = delimiter, -1, true, delimiter != '\t'
	for wrapped := 0; ; {
		cells, err := reader.Read()
		if err != nil { // with lazy quotes, only the end
			return rows
		}
		line, _ := reader.FieldPos(0)
		r := row{number: line - wrapped}
		for i, cell := range cells {
			wrapped += strings.Count(cell, "\n")
			if cells[i] = tidy(cell); cells[i] != "" {
				r.cells = cells[:i+1]
			}
		}
		// A site may be called "#1".
		if comment := len(r.cells) == 0 || strings.HasPrefix(cells[0], "#") && !startsNumber(r.cells[len(r.cells)-1]); !comment {
			rows = append(rows, r)
		}
	}
}

// filled returns the places of a row's cells that are not empty.
func filled(r row) (places []int) {
	for i, cell := range r.cells {
		if cell != "" {
			places = append(places, i)
		}
	}
	return places
}

// layout returns where the columns are, how wide a row may be, and the rows of data.
func (s *sheet) layout(all []row, columns []column) (places []int, width int, body []row) {
	for i, r := range all {
		if places = headingPlaces(r, columns); places != nil {
			return places, len(r.cells), all[i+1:]
		}
		places = filled(r)
		if n := len(columns); len(places) >= n && startsNumber(r.cells[places[n-1]]) && !headingFollows(all[i+1:], columns) {
			return places[:n], max(width, places[n-1]+1), all[i:]
		}
		if len(places) >= len(columns) {
			width = len(r.cells)
		}
		s.above = append(s.above, r)
	}
	return nil, 0, nil
}

// headingFollows tells a title with a number in it, such as a date, from data.
func headingFollows(rows []row, columns []column) bool {
	return slices.ContainsFunc(rows[:min(len(rows), 5)], func(r row) bool { return headingPlaces(r, columns) != nil })
}

// headingPlaces returns where r names the columns, or nil if it does not name them all.
func headingPlaces(r row, columns []column) (places []int) {
	for _, c := range columns {
		place := -1
		for _, word := range c {
			place = cmp.Or(place+1, 1+slices.IndexFunc(r.cells, func(cell string) bool {
				heading, _, _ := strings.Cut(strings.ToLower(cell), "(") // a unit may follow
				return strings.TrimSpace(heading) == word
			})) - 1
		}
		if place < 0 {
			return nil
		}
		places = append(places, place)
	}
	return places
}

// checkAbove fails if a row that was passed over starts with a site's name.
func (s *sheet) checkAbove(n *Network, width int) error {
	for _, r := range s.above {
		places := filled(r)
		for _, place := range places[:min(len(places), width-1)] {
			if _, known := n.index[fold(r.cells[place])]; known && len(places) >= width-1 {
				return s.errorf(r, "it names the site %q but is not a whole row of data; correct it, or remove it", r.cells[place])
			}
		}
	}
	return nil
}
