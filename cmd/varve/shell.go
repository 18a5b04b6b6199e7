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
	maxLineBytes        = 64 << 20
	maxHistoryLineBytes = 4000 // the editor stops reading its history at a longer line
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

func (s *session) shellRoot() *cobra.Command {
	root := s.newRoot()
	root.CompletionOptions.DisableDefaultCmd = true
	root.AddCommand(&cobra.Command{Use: "exit", Short: "Leave the shell", Run: func(*cobra.Command, []string) {}})
	return root
}

// runLine returns the exit status of a line, and whether the shell goes on.
func (s *session) runLine(ctx context.Context, line string) (code int, more bool) {
	words, err := splitWords(line)
	if len(words) > 0 && words[0] == "varve" { // as in the examples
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
	worst, n := 0, 1
	for ; lines.Scan(); n++ {
		if ctx.Err() != nil {
			return fmt.Errorf("interrupted before line %d", n)
		}
		code, more := s.runLine(ctx, strings.TrimPrefix(lines.Text(), "\ufeff"))
		if code == exitError {
			return fmt.Errorf("stopped at line %d", n)
		}
		if worst = max(worst, code); !more {
			break
		}
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return fmt.Errorf("line %d is over 64 MiB", n)
	}
	return cmp.Or(lines.Err(), error(status(worst)))
}

func (s *session) prompt() error {
	s.inShell = true
	cooked, modeErr := liner.TerminalMode()
	editor := liner.NewLiner()
	defer func() { _ = editor.Close() }() // it only restores the terminal
	raw, _ := liner.TerminalMode()
	editor.SetCtrlCAborts(true)
	editor.SetCompleter(s.completions)
	defer s.keepHistory(editor)()
	// The editor takes Ctrl-C as a key only from just after it has shown the prompt.
	// The signal stays caught on the way out, while the history and the store are saved.
	early := make(chan os.Signal, 1)
	signal.Notify(early, os.Interrupt)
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
			_ = cooked.ApplyMode() // without it, the command's terminal is only less handy
		}
		ctx, stop := untilSignal()
		signal.Stop(early) // or a second Ctrl-C would wait for the command
		_, more = s.runLine(ctx, line)
		signal.Notify(early, os.Interrupt)
		if stop(); modeErr == nil {
			_ = raw.ApplyMode()
		}
	}
	return nil
}

func (s *session) completions(line string) (lines []string) {
	for _, cmd := range s.shellRoot().Commands() {
		if strings.HasPrefix(cmd.Name(), line) {
			lines = append(lines, cmd.Name()+" ")
		}
	}
	return lines
}

// keepHistory loads the history, and returns what saves it.
func (s *session) keepHistory(editor *liner.State) (save func()) {
	path, named := os.LookupEnv("VARVE_HISTORY")
	if dir, err := os.UserCacheDir(); !named && err == nil {
		path = filepath.Join(dir, "varve", "history")
	}
	if path == "" {
		return func() {}
	}
	if f, err := os.Open(path); err == nil {
		_, _ = editor.ReadHistory(io.LimitReader(f, maxLineBytes)) // what it has read so far will do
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
