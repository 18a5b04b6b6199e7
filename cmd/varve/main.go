// Command varve reads, writes, checks and serves a store. Run it with --help.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/varve/varve/internal/tool/human"
	"github.com/varve/varve/lsm"
)

const (
	exitMissing = 1
	exitError   = 2
)

func main() {
	s := &session{dir: os.Getenv("VARVE_DB"), stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}
	os.Exit(max(s.executeAlone(s.rootCommand(), os.Args[1:]), s.report(s.close())))
}

func (s *session) rootCommand() *cobra.Command {
	root := s.newRoot()
	root.Long = `varve reads, writes, checks and serves a store, which is a directory.

The exit status is 0, 1 for a missing key, and 2 for any error.`
	root.Example = `  export VARVE_DB=data
  varve put user/ada Lovelace
  varve scan --prefix user/
  varve import --key id cows.csv`
	root.Version = human.Version()
	root.Flags().Bool("version", false, "print the version") // or cobra would take -v as well
	root.PersistentFlags().StringVar(&s.dir, "db", s.dir, "the store's `DIR` (or set VARVE_DB)")
	root.PersistentFlags().Lookup("db").DefValue = ""
	_ = root.MarkPersistentFlagDirname("db") // it fails only for an unknown flag
	root.AddCommand(s.shellCommand(), s.serveCommand(), s.clusterCommand())
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil { // or an unknown shell would be no error
		completion.Example = "  source <(varve completion bash)"
		completion.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	}
	return root
}

// newRoot has the commands that the shell has too.
func (s *session) newRoot() *cobra.Command {
	root := &cobra.Command{Use: "varve", SilenceErrors: true, SilenceUsage: true}
	root.SetOut(s.stdout)
	root.SetErr(s.stderr)
	root.SetFlagErrorFunc(explainFlag)
	root.AddCommand(
		s.putCommand(), s.getCommand(), s.deleteCommand(), s.scanCommand(), s.importCommand(), s.exportCommand(),
		s.statsCommand(), s.verifyCommand(), s.repairCommand(), s.compactCommand(), s.backupCommand(), s.dumpCommand(),
	)
	root.InitDefaultHelpCmd()
	if help, _, err := root.Find([]string{"help"}); err == nil {
		help.Example = "  varve help import"
		help.Args = func(_ *cobra.Command, args []string) error {
			_, _, err := root.Find(args)
			return err
		}
	}
	return root
}

func explainFlag(cmd *cobra.Command, err error) error {
	help := fmt.Sprintf("see %q", cmd.CommandPath()+" --help")
	if bad, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		if kind := bad.GetFlag().Value.Type(); kind == "duration" {
			return fmt.Errorf("--%s cannot be %q; use a time such as 90s, 10m or 48h", bad.GetFlag().Name, bad.GetValue())
		} else if number, ok := errors.AsType[*strconv.NumError](err); ok {
			return fmt.Errorf("--%s cannot be %q (%w); %s", bad.GetFlag().Name, bad.GetValue(), number.Err, help)
		}
		return err
	}
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok {
		if name, _, _ := strings.Cut(unknown.GetSpecifiedShortnames(), "="); cmd.Flag(name) != nil {
			return fmt.Errorf("write --%s, with two dashes", name)
		}
	}
	return fmt.Errorf("%w; %s, or put -- before arguments that start with a dash", err, help)
}

// command completes c. It takes n arguments, or any number if n is negative.
func command(c *cobra.Command, n int, run func(ctx context.Context, args []string) error) *cobra.Command {
	c.Args = func(_ *cobra.Command, args []string) error {
		if n >= 0 && len(args) != n {
			return fmt.Errorf("%s takes %s, not %d; usage: %s\nfor example: %s",
				c.Name(), human.Plural(int64(n), "argument"), len(args), c.UseLine(), strings.TrimSpace(strings.Split(c.Example, "\n")[0]))
		}
		return nil
	}
	c.RunE = func(_ *cobra.Command, args []string) error { return run(c.Context(), args) }
	if !strings.Contains(c.Use, "FILE") && c.ValidArgsFunction == nil {
		c.ValidArgsFunction = cobra.NoFileCompletions
	}
	return c
}

// untilSignal returns a context that a signal ends. It leaves alone those that are
// ignored, as under nohup.
func untilSignal() (context.Context, context.CancelFunc) {
	signals := append(slices.DeleteFunc([]os.Signal{os.Interrupt, syscall.SIGHUP}, signal.Ignored), syscall.SIGTERM)
	ctx, stop := signal.NotifyContext(context.Background(), signals...)
	context.AfterFunc(ctx, stop) // a second Ctrl-C does not wait
	return ctx, stop
}

// executeAlone runs one command, which a signal cancels, and returns its exit status.
func (s *session) executeAlone(root *cobra.Command, args []string) int {
	if cmd, _, _ := root.Find(args); cmd != nil && cmd.Name() == "shell" { // it takes the signals itself
		return s.execute(context.Background(), root, args)
	}
	ctx, stop := untilSignal()
	defer stop()
	return s.execute(ctx, root, args)
}

func (s *session) execute(ctx context.Context, root *cobra.Command, args []string) int {
	root.SetArgs(args)
	err := root.ExecuteContext(ctx)
	if errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	} else if err != nil && strings.HasPrefix(err.Error(), "unknown command") { // cobra has no type for it
		err = fmt.Errorf("%w\nvarve help lists the commands and flags", err)
	}
	return s.report(err)
}

// A status is an error that has already been reported.
type status int

func (status) Error() string { return "failed" }

func (s *session) report(err error) int {
	if code, ok := errors.AsType[status](err); ok || err == nil {
		return int(code)
	}
	for line := range strings.Lines(strings.ReplaceAll(human.Message(err), "\n\t", " ")) {
		if line = strings.TrimSpace(line); line != "" {
			s.say("varve: %s", line)
		}
	}
	if errors.Is(err, lsm.ErrNotFound) {
		return exitMissing
	}
	return exitError
}

// say writes a line to standard error, where a failure could not be reported.
func (s *session) say(format string, args ...any) {
	_, _ = io.WriteString(s.stderr, human.Printable(fmt.Sprintf(format, args...))+"\n")
}
