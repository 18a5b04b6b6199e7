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

// These are the exit statuses other than zero.
const (
	exitMissing = 1 // a key was not found
	exitError   = 2
)

func main() {
	s := &session{dir: os.Getenv("VARVE_DB"), stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}
	commandStatus := s.executeAlone(s.rootCommand(), os.Args[1:])
	closeStatus := s.report(s.close())
	os.Exit(max(commandStatus, closeStatus))
}

// rootCommand returns all the commands of the program.
func (s *session) rootCommand() *cobra.Command {
	root := s.newRoot()
	root.Long = `varve reads, writes, checks and serves a store, which is a directory.

The exit status is 0, 1 for a missing key, and 2 for any error.`
	root.Example = `  export VARVE_DB=data
  varve put user/ada Lovelace
  varve scan --prefix user/
  varve import --key id cows.csv`
	root.Version = human.Version()
	// Left to define this flag itself, cobra would take -v for it as well.
	root.Flags().Bool("version", false, "print the version")
	root.PersistentFlags().StringVar(&s.dir, "db", s.dir, "the store's `DIR` (or set VARVE_DB)")
	root.PersistentFlags().Lookup("db").DefValue = ""
	// This call fails only for an unknown flag.
	_ = root.MarkPersistentFlagDirname("db")
	root.AddCommand(s.shellCommand(), s.serveCommand(), s.clusterCommand())
	root.InitDefaultCompletionCmd()
	// Without a RunE, cobra would not treat the name of an unknown shell as an error.
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		completion.Example = "  source <(varve completion bash)"
		completion.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	}
	return root
}

// newRoot returns the commands that the program and its shell share.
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

// explainFlag rewrites an error of the flag parser so that it says what to type instead.
func explainFlag(cmd *cobra.Command, err error) error {
	help := fmt.Sprintf("see %q", cmd.CommandPath()+" --help")
	if bad, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		if bad.GetFlag().Value.Type() == "duration" {
			return fmt.Errorf("--%s cannot be %q; use a time such as 90s, 10m or 48h", bad.GetFlag().Name, bad.GetValue())
		}
		if number, ok := errors.AsType[*strconv.NumError](err); ok {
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

// anyArgs is the argument count of a command that checks its arguments itself.
const anyArgs = -1

// command makes c check that it has argCount arguments and then call run. It returns c.
func command(c *cobra.Command, argCount int, run func(ctx context.Context, args []string) error) *cobra.Command {
	c.Args = func(_ *cobra.Command, args []string) error {
		if argCount != anyArgs && len(args) != argCount {
			return fmt.Errorf("%s takes %s, not %d; usage: %s\nfor example: %s",
				c.Name(), human.Plural(int64(argCount), "argument"), len(args), c.UseLine(), strings.TrimSpace(strings.Split(c.Example, "\n")[0]))
		}
		return nil
	}
	c.RunE = func(_ *cobra.Command, args []string) error { return run(c.Context(), args) }
	if !strings.Contains(c.Use, "FILE") && c.ValidArgsFunction == nil {
		c.ValidArgsFunction = cobra.NoFileCompletions
	}
	return c
}

// untilSignal returns a context that SIGINT, SIGHUP or SIGTERM cancels. If either of the
// first two is being ignored, as under nohup, it stays ignored.
func untilSignal() (context.Context, context.CancelFunc) {
	signals := append(slices.DeleteFunc([]os.Signal{os.Interrupt, syscall.SIGHUP}, signal.Ignored), syscall.SIGTERM)
	ctx, stop := signal.NotifyContext(context.Background(), signals...)
	// The first signal removes the handler, so that a second Ctrl-C ends the process at
	// once.
	context.AfterFunc(ctx, stop)
	return ctx, stop
}

// executeAlone runs one command, which a signal cancels, and returns its exit status.
func (s *session) executeAlone(root *cobra.Command, args []string) int {
	// The shell handles signals itself, so that Ctrl-C cancels only its current command.
	if cmd, _, _ := root.Find(args); cmd != nil && cmd.Name() == "shell" {
		return s.execute(context.Background(), root, args)
	}
	ctx, stop := untilSignal()
	defer stop()
	return s.execute(ctx, root, args)
}

// execute runs one command, prints its error if it fails, and returns its exit status.
func (s *session) execute(ctx context.Context, root *cobra.Command, args []string) int {
	root.SetArgs(args)
	err := root.ExecuteContext(ctx)
	if errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	} else if err != nil && strings.HasPrefix(err.Error(), "unknown command") { // Cobra has no type for this error.
		err = fmt.Errorf("%w\nvarve help lists the commands and flags", err)
	}
	return s.report(err)
}

// A status is the exit status of an error that has already been printed.
type status int

func (status) Error() string { return "failed" }

// report prints err, if there is one, and returns the exit status for it.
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

// say writes a line to standard error. It ignores a failure, since there is nowhere left
// to report one.
func (s *session) say(format string, args ...any) {
	_, _ = io.WriteString(s.stderr, human.Printable(fmt.Sprintf(format, args...))+"\n")
}
