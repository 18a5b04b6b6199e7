package main

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/varve/varve/internal/server"
	"github.com/varve/varve/internal/tool/human"
	"github.com/varve/varve/internal/tool/textfile"
	"github.com/varve/varve/internal/tool/transfer"
)

func (s *session) exportCommand() *cobra.Command {
	var sel selection
	cmd := &cobra.Command{
		Use:   "export",
		Short: "Print keys as JSON Lines, which import reads back without loss",
		Example: `  varve export > all.jsonl
  varve --db old export --prefix user/ | varve --db new import -`,
	}
	cmd.Flags().BoolVar(&sel.hex, "hex", false, "--prefix, --from and --to are in hexadecimal")
	return command(sel.addFlags(cmd), 0, func(ctx context.Context, _ []string) error {
		r, err := sel.keyRange()
		if err != nil {
			return err
		}
		db, err := s.open(read)
		if err != nil {
			return err
		}
		var written atomic.Int64
		if !isTerminal(s.stdout) {
			defer s.progress("exporting", &written, 0)()
		}
		return transfer.Export(ctx, countingWriter{s.stdout, &written}, db.Iter(server.Within(s.prefix, r)), len(s.prefix))
	})
}

func (s *session) importCommand() *cobra.Command {
	var opts transfer.Options
	var delimiter string
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Load an export, or CSV, TSV or JSON, whole or not at all",
		Long: `Load a file, or standard input for -, whole or not at all.

With no --key it is an export. With --key it is CSV, TSV, a JSON array or JSON Lines,
and each row is stored as a JSON object. The other flags are for files that import
cannot make out by itself.`,
		Example: `  varve import all.jsonl
  varve import --key id cows.csv
  zcat cows.json.gz | varve import --key id -`,
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&opts.Key, "key", "", "the `FIELD` that holds each row's key")
	f.StringVar(&opts.Format, "format", "", "csv, tsv or json")
	f.StringVar(&opts.Encoding, "encoding", "", "such as utf-8, utf-16le, windows-1251 or shift_jis")
	f.StringVar(&delimiter, "delimiter", "", "the `CHARACTER` between cells, or tab")
	f.Int64Var(&opts.HeaderLine, "header-line", 0, "the `LINE` that names the columns")
	// This call fails only for an unknown flag.
	_ = cmd.RegisterFlagCompletionFunc("format", cobra.FixedCompletions([]string{"csv", "tsv", "json"}, cobra.ShellCompDirectiveNoFileComp))
	return command(cmd, 1, func(ctx context.Context, args []string) error {
		switch {
		case delimiter == "tab" || delimiter == `\t`:
			opts.Delimiter = '\t'
		case len(delimiter) == 1 && delimiter != `"` && delimiter != "\n" && delimiter != "\r":
			opts.Delimiter = delimiter[0]
		case delimiter != "":
			return fmt.Errorf("--delimiter is %q; use one ASCII character other than a quote, or tab", delimiter)
		}
		if s.dir == "" {
			return errNoStore
		}
		opts.Name = args[0]
		report, err := s.importFile(ctx, opts)
		if _, ok := errors.AsType[*textfile.Error](err); ok {
			return fmt.Errorf("%s: %w\nnothing was imported", opts.Name, err)
		} else if errors.Is(err, context.Canceled) {
			return errors.New("interrupted; nothing was imported")
		} else if err != nil {
			return err
		}
		for _, note := range report.Notes {
			s.say("note: %s", note)
		}
		s.say("imported %s", human.Plural(report.Keys, "key"))
		return nil
	})
}

// importFile reads the file as far as its first row before it opens the store, so that a
// file in the wrong format does not leave a new, empty store behind.
func (s *session) importFile(ctx context.Context, opts transfer.Options) (report transfer.Report, err error) {
	in, size, err := s.input(ctx, opts.Name)
	if err != nil {
		return report, err
	}
	defer func() { _ = in.Close() }() // The file is only read.
	var read atomic.Int64
	if opts.Name != "-" || !isTerminal(s.stdin) {
		defer s.progress("importing", &read, size)()
	}
	source, err := transfer.Open(countingReader{in, &read}, opts)
	if err != nil {
		return report, err
	}
	db, err := s.open(create)
	if err != nil {
		return report, err
	}
	return source.Load(ctx, db)
}
