package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/kadcache/kadcache/internal/lab/live"
	"github.com/kadcache/kadcache/internal/lab/sim"
	"github.com/kadcache/kadcache/internal/lab/simreport"
	"github.com/kadcache/kadcache/internal/lab/trace"
	"github.com/kadcache/kadcache/node"
)

// simulation is the flags of "kadcache sim". It reads no variable and no
// config file, so that one command line gives one result on every machine.
type simulation struct {
	tiers                          node.Config
	sweep                          sim.Sweep
	replay                         live.Config
	lookup                         lookupFlags
	read                           trace.Options
	central, live, json            bool
	csv, nodesCSV, html, recordCSV string
}

func (s *simulation) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sim TRACE...",
		Short: "Tell from a proxy log what kadcache would save",
		Long: "Tell from a proxy log what kadcache would save, with one node for each client.\n\n" +
			"A TRACE is a log in Squid's native, Common or Combined Log Format, plain or gzip, or - for standard input.\nSeveral are merged by time.",
		Example: "  kadcache sim /var/log/squid/access.log*\n  kadcache sim access.log --modes all --html saving.html\n" +
			"  kadcache sim access.log --central --policies all --sizes 1%,5%,30%\n  kadcache sim access.log --live --stay --time-scale 10000",
		RunE: s.run,
	}
	s.tiers = node.DefaultConfig()
	flags := cmd.Flags()
	flags.SortFlags = false
	defineTiers(flags, &s.tiers)
	flags.BoolVar(&s.tiers.NoP2P, "no-p2p", false, "each client caches alone")
	flags.BoolVar(&s.central, "central", false, "one cache serves all clients")
	flags.StringSliceVar(&s.sweep.Modes, "modes", nil, "compare a `LIST` of alone, swarm, both and central, or all")
	flags.StringSliceVar(&s.sweep.Policies, "policies", nil, "compare a `LIST` of policies, or all")
	flags.StringSliceVar(&s.sweep.Sizes, "sizes", nil, "compare a `LIST` of cache sizes, like 100MB,5%,unlimited")
	flags.BoolVar(&s.read.DistinctQueries, "distinct-queries", false, "take each URL that the log cuts at ? for a new object")
	flags.BoolVar(&s.read.DistinctClients, "distinct-clients", false, "take the same address in two logs for two clients")
	flags.BoolVar(&s.json, "json", false, "print JSON")
	flags.StringVar(&s.csv, "csv", "", "write a row for each run to `FILE`, or - to print it")
	flags.StringVar(&s.nodesCSV, "nodes-csv", "", "write a row for each node to `FILE`")
	flags.StringVar(&s.html, "html", "", "write a page with charts to `FILE`")
	s.lookup.define(flags)
	flags.BoolVar(&s.live, "live", false, "replay the log through real processes on this machine")
	flags.Float64Var(&s.replay.TimeScale, "time-scale", 0, "with --live, run `N` times as fast as the log (default: aim for a minute)")
	flags.BoolVar(&s.replay.Stay, "stay", false, "with --live, keep a client's node after its last request")
	flags.IntVar(&s.replay.Repeats, "repeats", 1, "with --live, average `N` runs")
	flags.StringVar(&s.recordCSV, "requests-csv", "", "with --live, write each request's source and latency to `FILE`")
	return cmd
}

func (s *simulation) run(cmd *cobra.Command, paths []string) error {
	if err := cmp.Or(s.settle(cmd), s.checkOutputs(paths), s.lookup.check(cmd.Flags().Changed)); err != nil {
		return err
	}
	if s.lookup.wanted {
		return s.runLookup(cmd, paths)
	}
	logs, err := s.open(cmd, paths)
	if err != nil {
		return err
	}
	defer logs.Close()
	r := simreport.Report{Name: paths[0]}
	if paths[0] == "-" {
		r.Name = "standard input"
	}
	if len(paths) > 1 {
		r.Name += fmt.Sprintf(" and %d more", len(paths)-1)
	}
	if s.live {
		err = s.runLive(cmd, logs, &r)
	} else {
		r.Results, err = s.sweep.Run(logs)
	}
	if err != nil {
		return err
	}
	r.Trace = logs.Summary()
	if len(paths) > 1 && r.Trace.Clients == 1 {
		cmd.PrintErrln("kadcache: these logs name one client; if they come from different machines, add --distinct-clients")
	}
	return s.write(cmd, r)
}

// settle turns the flags into s.sweep, and finds mistakes before a long run does.
func (s *simulation) settle(cmd *cobra.Command) error {
	t, given := s.tiers, cmd.Flags().Changed
	base := sim.Config{
		Mode: sim.Both, MemSize: t.MemSize, MemEntries: t.MemEntries, MemAlgo: t.MemAlgo,
		DiskSize: t.DiskSize, DiskAlgo: t.DiskAlgo, Objective: cmp.Or(t.Objective, "hits"),
	}
	switch {
	case given("modes") && (s.central || t.NoP2P):
		return errors.New("--modes says what --central and --no-p2p do; give only one")
	case s.central:
		base.Mode = sim.Central
	case t.NoP2P:
		base.Mode = sim.Alone
	case t.NoMem:
		base.Mode = sim.Swarm
	}
	// The default memory tier would hide what a small swept size does.
	if t.NoMem || given("sizes") && !given("mem-size") {
		base.MemSize = 0
	}
	for _, name := range [...]string{"time-scale", "stay", "repeats", "requests-csv"} {
		if given(name) && !s.live {
			return fmt.Errorf("--%s is for real processes; add --live", name)
		}
	}
	s.sweep.Base = base
	_, err := s.sweep.Configs(0)
	return err
}

func (s *simulation) checkOutputs(logs []string) error {
	outputs := []string{s.csv, s.nodesCSV, s.html, s.recordCSV}
	for i, path := range outputs {
		if path == "" {
			continue
		}
		if slices.Contains(outputs[:i], path) || path == "-" && s.json {
			return fmt.Errorf("two reports would go to %s; give each its own file", path)
		}
		if _, err := os.Stat(filepath.Dir(path)); err != nil {
			return fmt.Errorf("cannot write %s (%w); name a file in a folder that exists", path, err)
		}
		output, _ := os.Stat(path)
		for _, log := range logs {
			if input, err := os.Stat(log); err == nil && output != nil && os.SameFile(input, output) {
				return fmt.Errorf("a report would overwrite the log %s; name another file", log)
			}
		}
	}
	return nil
}

func (s *simulation) open(cmd *cobra.Command, paths []string) (*trace.Reader, error) {
	if len(paths) == 0 {
		return nil, errors.New("name a log, as in: kadcache sim /var/log/squid/access.log")
	}
	tell := progress(cmd)
	s.read.Stdin = cmd.InOrStdin()
	s.read.Progress = func(lines int64, share float64) {
		if share > 0 {
			tell("read %d lines, %.0f%%", lines, 100*share)
		} else {
			tell("read %d lines", lines)
		}
	}
	return trace.Open(paths, s.read)
}

// progress returns a function that prints a line at most every few seconds, and none in a short run.
func progress(cmd *cobra.Command) func(format string, args ...any) {
	last := time.Now()
	return func(format string, args ...any) {
		if time.Since(last) >= 5*time.Second {
			last = time.Now()
			cmd.PrintErrf("kadcache: "+format+"\n", args...)
		}
	}
}

func (s *simulation) runLive(cmd *cobra.Command, logs *trace.Reader, r *simreport.Report) (err error) {
	requests := slices.Collect(logs.All())
	summary := logs.Summary()
	configs, err := s.sweep.Configs(summary.ObjectBytes)
	if !cmd.Flags().Changed("time-scale") {
		s.replay.TimeScale = float64(max(1, summary.End.Sub(summary.Start)/time.Minute))
	}
	if err = cmp.Or(logs.Err(), err, s.replay.Check()); err != nil {
		return err
	}
	if s.replay.Program, err = os.Executable(); err != nil {
		return err
	}
	r.Live = &simreport.Live{Config: s.replay, CentralHits: sim.MostHits(requests)}
	ctx, stop := interruptible(cmd.Context())
	defer stop()
	return writeTo(cmd, cmp.Or(s.recordCSV, os.DevNull), func(w io.Writer) error {
		record, tell, done := simreport.NewRequests(w, summary.ClientNames), progress(cmd), 0
		for _, caches := range configs {
			s.replay.Answered = func(run int, q trace.Request, a sim.Answer) {
				record.Add(caches, run, q, a)
				done++
				tell("replayed %d of %d requests", done, len(requests)*len(configs)*s.replay.Repeats)
			}
			result, err := live.Run(ctx, s.replay, caches, requests, summary.ClientNames)
			if err != nil {
				return cmp.Or(record.Flush(), err)
			}
			r.Results = append(r.Results, result)
		}
		return record.Flush()
	})
}

// write goes on after an error, so that one bad path does not lose a long run.
func (s *simulation) write(cmd *cobra.Command, r simreport.Report) (err error) {
	if s.json {
		err = r.WriteJSON(cmd.OutOrStdout())
	} else if !slices.Contains([]string{s.csv, s.nodesCSV, s.html, s.recordCSV}, "-") {
		err = r.WriteText(cmd.OutOrStdout())
	}
	file := func(path string, write func(io.Writer) error) {
		if path != "" {
			err = cmp.Or(err, writeTo(cmd, path, write))
		}
	}
	file(s.csv, r.WriteCSV)
	file(s.nodesCSV, r.WriteNodesCSV)
	file(s.html, r.WriteHTML)
	return err
}
