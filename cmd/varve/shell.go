package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"strings"

	"github.com/peterh/liner"
	"github.com/spf13/cobra"
)

const (
	maxLineBytes = 64 << 20
	// The line editor stops reading its history at a longer line.
	maxHistoryLineBytes = 4000
)

func (s *session) shellCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "shell",
		Short: "Run commands at a prompt, or from standard input",
		Long: `Run commands at a prompt, or from standard input, where any error but a missing key stops them.

Words may be in 'single quotes', or in "double quotes" with Go's escapes, as scan prints them.
The history is kept in the file VARVE_HISTORY, or in your cache directory; set it empty for none.`,
		Example: `  varve shell --db data
  echo 'put "two words" "a\tb"' | varve shell --db data`,
	}
	return command(cmd, 0, func(context.Context, []string) error {
		if s.dir == "" {
			return errNoStore
		}
		if isTerminal(s.stdin) && isTerminal(s.stdout) {
			return s.prompt()
		}
		return s.script()
	})
}

// shellRoot returns the commands of the shell. Each line gets a new set, so that no flag
// keeps its value from an earlier line.
func (s *session) shellRoot() *cobra.Command {
	root := s.newRoot()
	root.CompletionOptions.DisableDefaultCmd = true
	root.AddCommand(&cobra.Command{Use: "exit", Short: "Leave the shell", Run: func(*cobra.Command, []string) {}})
	return root
}

// runLine runs one line. It returns the exit status, and whether the shell should
// continue.
func (s *session) runLine(ctx context.Context, line string) (code int, more bool) {
	words, err := splitWords(line)
	// The examples in the help start with the program's name, and may be pasted as they
	// are.
	if len(words) > 0 && words[0] == "varve" {
		words = words[1:]
	}
	switch {
	case err != nil || len(words) == 0:
		return s.report(err), true
	case words[0] == "exit" || words[0] == "quit":
		return 0, false
	}
	return s.execute(ctx, s.shellRoot(), words), true
}

// script runs the lines of standard input. A missing key only sets the exit status, and
// any other error stops the script.
func (s *session) script() error {
	ctx, stop := untilSignal()
	defer stop()
	in, _, err := s.input(ctx, "-")
	if err != nil {
		return err
	}
	s.inShell = true
	lines := bufio.NewScanner(in)
	lines.Buffer(nil, maxLineBytes)
	worst := 0
	n := 1
	for ; lines.Scan(); n++ {
		if ctx.Err() != nil {
			return fmt.Errorf("interrupted before line %d", n)
		}
		code, more := s.runLine(ctx, strings.TrimPrefix(lines.Text(), "\ufeff"))
		if code == exitError {
			return fmt.Errorf("stopped at line %d", n)
		}
		worst = max(worst, code)
		if !more {
			break
		}
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return fmt.Errorf("line %d is over 64 MiB", n)
	}
	return cmp.Or(lines.Err(), error(status(worst)))
}

// prompt runs the interactive shell. The terminal is in raw mode while a line is edited,
// and in its original, cooked mode while a command runs.
func (s *session) prompt() error {
	s.inShell = true
	cooked, modeErr := liner.TerminalMode()
	editor := liner.NewLiner()
	defer func() { _ = editor.Close() }() // Close only restores the terminal.
	raw, _ := liner.TerminalMode()
	editor.SetCtrlCAborts(true)
	editor.SetCompleter(s.completions)
	saveHistory := s.loadHistory(editor)
	defer saveHistory()
	// The editor reads Ctrl-C as a key only once it has shown the prompt. Before that it
	// is a signal, which must be caught or it would kill the shell. It stays caught on the
	// way out, while the history is saved and the store is closed.
	strayInterrupts := make(chan os.Signal, 1)
	signal.Notify(strayInterrupts, os.Interrupt)
	s.say("Type help for the commands, and exit or Ctrl-D to leave.")
	for more := true; more; {
		line, err := editor.Prompt("varve> ")
		if errors.Is(err, io.EOF) {
			s.say("")
			return nil
		} else if err != nil && !errors.Is(err, liner.ErrPromptAborted) {
			return err
		}
		if strings.TrimSpace(line) != "" && len(line) < maxHistoryLineBytes {
			editor.AppendHistory(line)
		}
		if modeErr == nil {
			// If this fails the command still runs, though in raw mode.
			_ = cooked.ApplyMode()
		}
		ctx, stop := untilSignal()
		// While the signal is caught here too, a second Ctrl-C could not end the process.
		signal.Stop(strayInterrupts)
		_, more = s.runLine(ctx, line)
		signal.Notify(strayInterrupts, os.Interrupt)
		stop()
		if modeErr == nil {
			_ = raw.ApplyMode()
		}
	}
	return nil
}

// completions returns the commands whose names start with line.
func (s *session) completions(line string) (lines []string) {
	for _, cmd := range s.shellRoot().Commands() {
		if strings.HasPrefix(cmd.Name(), line) {
			lines = append(lines, cmd.Name()+" ")
		}
	}
	return lines
}

// loadHistory loads the history into the editor, and returns a function that saves it.
func (s *session) loadHistory(editor *liner.State) (save func()) {
	path, named := os.LookupEnv("VARVE_HISTORY")
	if !named {
		if dir, err := os.UserCacheDir(); err == nil {
			path = filepath.Join(dir, "varve", "history")
		}
	}
	if path == "" {
		return func() {}
	}
	if f, err := os.Open(path); err == nil {
		// After an error the editor keeps the lines that it has read, which is good enough.
		_, _ = editor.ReadHistory(io.LimitReader(f, maxLineBytes))
		_ = f.Close()
	}
	return func() {
		var text strings.Builder
		_, err := editor.WriteHistory(&text)
		err = cmp.Or(err, os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text.String()), 0o600))
		if err != nil {
			s.say("the history was not saved: %v", err)
		}
	}
}
