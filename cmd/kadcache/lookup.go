package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/kadcache/kadcache/internal/lab/lookup"
)

// lookupFlags is the part of "kadcache sim" that compares ways of finding objects.
type lookupFlags struct {
	wanted bool
	nodes  []int
}

func (l *lookupFlags) define(flags *pflag.FlagSet) {
	flags.BoolVar(&l.wanted, "lookup", false, "compare ways of finding an object among more and more nodes")
	flags.IntSliceVar(&l.nodes, "nodes", lookup.DefaultNodes(), "with --lookup, a `LIST` of numbers of nodes")
}

func (l *lookupFlags) check(given func(string) bool) error {
	if given("nodes") && !l.wanted {
		return errors.New("--nodes is for comparing ways of finding objects; add --lookup")
	}
	for _, name := range [...]string{"live", "no-p2p", "central", "modes", "policies", "sizes", "nodes-csv"} {
		if given(name) && l.wanted {
			return fmt.Errorf("--lookup cannot go with --%s; drop one", name)
		}
	}
	return lookup.CheckNodes(l.nodes)
}

func (s *simulation) runLookup(cmd *cobra.Command, paths []string) error {
	logs, err := s.open(cmd, paths)
	if err != nil {
		return err
	}
	defer logs.Close()
	requests := slices.Collect(logs.All())
	caches, err := s.sweep.Configs(0)
	if err = cmp.Or(logs.Err(), err); err != nil {
		return err
	}
	r := lookup.Report{Trace: logs.Summary()}
	if r.Results, err = lookup.Compare(requests, caches[0], s.lookup.nodes); err != nil {
		return err
	}
	if s.json {
		err = report(cmd, r, nil)
	} else if s.csv != "-" && s.html != "-" {
		err = r.WriteText(cmd.OutOrStdout())
	}
	if s.csv != "" {
		err = cmp.Or(err, writeTo(cmd, s.csv, r.WriteCSV))
	}
	if s.html != "" {
		err = cmp.Or(err, writeTo(cmd, s.html, r.WriteHTML))
	}
	return err
}
