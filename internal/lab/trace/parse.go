package trace

import (
	"bytes"
	"time"
)

// These bounds keep sums and nanoseconds far from overflow.
const (
	maxBytes   = 1 << 42
	maxSeconds = 1 << 33
	maxMillis  = 1 << 32
)

// entry is one line. Its slices point into the line.
type entry struct {
	format                      string
	time, bytes                 int64
	elapsed                     time.Duration // negative if not logged
	status                      int
	client, result, method, url []byte
}

// parser remembers the latest date, which most lines share with the one before.
type parser struct {
	date string
	time int64
}

func (p *parser) parse(line []byte) (entry, bool) {
	if e, ok := parseSquid(line); ok {
		return e, true
	}
	if e, ok := p.parseCommon(line); ok {
		return e, true
	}
	// Syslog puts "date host squid[pid]: " in front.
	_, rest, _ := bytes.Cut(line, []byte(": "))
	return parseSquid(rest)
}

// parseSquid reads: time elapsed client result/status bytes method URL, and ignores the rest.
func parseSquid(line []byte) (e entry, ok bool) {
	var f [7][]byte
	for i := range f {
		f[i], line = field(line)
	}
	result, code, _ := bytes.Cut(f[3], []byte("/"))
	at, okTime := parseEpoch(f[0])
	millis, okElapsed := number(bytes.TrimPrefix(f[1], []byte("-")), maxMillis)
	status, okStatus := number(code, 999)
	size, okSize := parseSize(f[4])
	e = entry{
		format: "squid", time: at, elapsed: time.Duration(millis) * time.Millisecond, status: int(status), bytes: size,
		client: f[2], result: result, method: f[5], url: f[6],
	}
	if bytes.HasPrefix(f[1], []byte("-")) { // not known, or the clock was set back
		e.elapsed, okElapsed = -1, okElapsed || len(f[1]) == 1
	}
	return e, okTime && okElapsed && okStatus && okSize && len(e.url) > 0
}

// parseCommon reads: client ident user [date] "method URL version" status bytes, and what may follow.
func (p *parser) parseCommon(line []byte) (e entry, ok bool) {
	who, rest, _ := bytes.Cut(line, []byte("["))
	if len(who) == 0 { // an IPv6 client in brackets
		who, rest, _ = bytes.Cut(rest, []byte("["))
		who = bytes.Replace(who, []byte("]"), nil, 1)
	}
	date, rest, _ := bytes.Cut(rest, []byte("]"))
	request, rest, ok := quoted(rest)
	if !ok || !p.parseDate(date) {
		return e, false
	}
	e = entry{format: "common", time: p.time, elapsed: -1}
	e.client, who = field(who)
	e.method, request = field(request)
	if i := bytes.LastIndex(request, []byte(" HTTP/")); i >= 0 {
		request = request[:i]
	}
	e.url = bytes.TrimSpace(request)
	// Apache's vhost_combined starts with HOST:PORT, before the client.
	if bytes.Count(e.client, []byte(":")) == 1 && len(bytes.Fields(who)) == 3 {
		if bytes.HasPrefix(e.url, []byte("/")) {
			e.url = append(bytes.Clone(e.client), e.url...)
		}
		e.client, _ = field(who)
	}
	code, rest := field(rest)
	size, rest := field(rest)
	if _, _, more := quoted(rest); more {
		e.format = "combined"
	}
	if last := rest[bytes.LastIndexByte(rest, ' ')+1:]; bytes.HasPrefix(last, []byte("TCP_")) {
		e.result, _, _ = bytes.Cut(last, []byte(":")) // Squid adds its result code to both formats
	}
	status, okStatus := number(code, 999)
	e.status = int(status)
	e.bytes, ok = parseSize(size)
	return e, ok && (okStatus || string(code) == "-") && len(e.client) > 0
}

func (p *parser) parseDate(date []byte) bool {
	if string(date) == p.date {
		return p.date != ""
	}
	for _, layout := range [...]string{"2/Jan/2006:15:04:05 -0700", "2/Jan/2006:15:04:05", time.RFC3339} {
		if t, err := time.Parse(layout, string(date)); err == nil && t.Unix() >= 0 && t.Unix() <= maxSeconds {
			p.date, p.time = string(date), t.UnixNano()
			return true
		}
	}
	return false
}

func parseEpoch(text []byte) (nanos int64, ok bool) {
	whole, fraction, _ := bytes.Cut(text, []byte("."))
	seconds, ok := number(whole, maxSeconds)
	nanos, unit := seconds*1e9, int64(1e8)
	for _, c := range fraction {
		ok = ok && '0' <= c && c <= '9'
		nanos, unit = nanos+int64(c-'0')*unit, unit/10
	}
	return nanos, ok
}

func parseSize(text []byte) (int64, bool) {
	if string(text) == "-" {
		return 0, true
	}
	return number(text, maxBytes)
}

func number(text []byte, limit int64) (n int64, ok bool) {
	for _, c := range text {
		if n = n*10 + int64(c-'0'); c < '0' || c > '9' || n > limit {
			return 0, false
		}
	}
	return n, len(text) > 0
}

func field(text []byte) (first, rest []byte) {
	start := 0
	for start < len(text) && text[start] <= ' ' {
		start++
	}
	end := start
	for end < len(text) && text[end] > ' ' {
		end++
	}
	return text[start:end], text[end:]
}

// quoted ends at a quote before a space, since not every server escapes those in a URL.
func quoted(text []byte) (inside, rest []byte, ok bool) {
	text, ok = bytes.CutPrefix(bytes.TrimLeft(text, " \t"), []byte(`"`))
	for i := 0; ok && i < len(text); i++ {
		if text[i] == '\\' {
			i++
		} else if text[i] == '"' && (i+1 == len(text) || text[i+1] <= ' ') {
			return text[:i], text[i+1:], true
		}
	}
	return nil, nil, false
}
