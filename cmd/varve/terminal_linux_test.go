package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// A terminal is the program at a pseudo-terminal.
type terminal struct {
	*testing.T
	cmd    *exec.Cmd
	master *os.File
	unseen []byte
}

func atTerminal(t *testing.T, dir string, stdin *os.File, args ...string) *terminal {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	require.NoError(t, err)
	raw, err := master.SyscallConn()
	require.NoError(t, err)
	var n uint32
	require.NoError(t, raw.Control(func(fd uintptr) {
		require.NoError(t, unix.IoctlSetPointerInt(int(fd), unix.TIOCSPTLCK, 0))
		require.NoError(t, unix.IoctlSetWinsize(int(fd), unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: 200}))
		n, err = unix.IoctlGetUint32(int(fd), unix.TIOCGPTN)
	}))
	require.NoError(t, err)
	slave, err := os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|syscall.O_NOCTTY, 0)
	require.NoError(t, err)
	cmd := exec.CommandContext(t.Context(), "varve", args...)
	cmd.Env = append(os.Environ(), "TERM=xterm", "VARVE_DB="+filepath.Join(dir, "db"), "VARVE_HISTORY="+filepath.Join(dir, "history"))
	if cmd.Stdin, cmd.Stdout, cmd.Stderr = slave, slave, slave; stdin != nil {
		cmd.Stdin = stdin
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true, Ctty: 1}
	require.NoError(t, cmd.Start())
	require.NoError(t, slave.Close())
	t.Cleanup(func() { _, _ = cmd.Wait(), master.Close() })
	return &terminal{T: t, cmd: cmd, master: master}
}

// expect returns what was shown before text.
func (t *terminal) expect(text string) string {
	require.NoError(t, t.master.SetReadDeadline(time.Now().Add(time.Minute)))
	for buf := make([]byte, 4096); ; {
		if before, after, found := bytes.Cut(t.unseen, []byte(text)); found {
			t.unseen = after
			return string(before)
		}
		n, err := t.master.Read(buf)
		require.NoError(t, err, "waiting for %q after %q", text, t.unseen)
		t.unseen = append(t.unseen, buf[:n]...)
	}
}

func (t *terminal) press(keys string) {
	_, err := t.master.WriteString(keys)
	require.NoError(t, err)
}

// expectPrompt also waits until Ctrl-C is a key. As a signal it discards what was typed.
func (t *terminal) expectPrompt() {
	t.expect("varve> ")
	raw, err := t.master.SyscallConn()
	require.NoError(t, err)
	require.Eventually(t, func() (isKey bool) {
		_ = raw.Control(func(fd uintptr) {
			mode, err := unix.IoctlGetTermios(int(fd), unix.TCGETS)
			isKey = err == nil && mode.Lflag&unix.ISIG == 0
		})
		return isKey
	}, time.Minute, time.Millisecond)
}

func (t *terminal) exitStatus() int {
	_ = t.cmd.Wait()
	return t.cmd.ProcessState.ExitCode()
}

func TestTerminalNeverGetsStoredControlBytes(t *testing.T) {
	dir := t.TempDir()
	require.Zero(t, atTerminal(t, dir, nil, "put", "k\x1b", "\x1b[2J\u009bend").exitStatus())
	for _, args := range [][]string{{"get", "k\x1b"}, {"scan"}, {"export"}, {"get", "\x1bend"}} {
		shown := atTerminal(t, dir, nil, args...).expect("end")
		assert.NotContains(t, shown, "\x1b")
		assert.NotContains(t, shown, "\u009b")
		assert.Contains(t, shown, "1b")
	}
}

func TestPromptRemembersAcrossRunsAndOutlivesMistakes(t *testing.T) {
	dir := t.TempDir()
	term := atTerminal(t, dir, nil, "shell")
	for _, step := range [][2]string{{"put a 'moo'\r", "\n"}, {"half a line\x03", "\n"}, {"get \"a\r", "not closed\r\n"}, {"ge\ta\r", "\nmoo\r\n"}} {
		term.expectPrompt()
		term.press(step[0])
		term.expect(step[1])
	}
	term.expectPrompt()
	require.NoError(t, term.cmd.Process.Signal(os.Interrupt)) // as Ctrl-C is, just before a prompt
	term.press("\x04")
	for range 500 { // and on the way out
		require.NoError(t, term.cmd.Process.Signal(os.Interrupt))
		time.Sleep(50 * time.Microsecond)
	}
	require.Zero(t, term.exitStatus())

	term = atTerminal(t, dir, nil, "shell")
	term.expectPrompt()
	term.press("\x1b[A\r")
	term.expect("\nmoo\r\n")
}

func TestCtrlCStopsAnImportAndLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	r, w, err := os.Pipe()
	require.NoError(t, err)
	defer func() { _, _ = r.Close(), w.Close() }()
	term := atTerminal(t, dir, r, "import", "--key", "id", "-")
	_, err = w.Write(bytes.Repeat([]byte(`{"id":1}`+"\n"), 300_000))
	require.NoError(t, err)
	term.expect("importing: 2.")
	term.press("\x03")
	term.expect("varve: interrupted")
	assert.Equal(t, exitError, term.exitStatus())
	assert.Equal(t, exitMissing, atTerminal(t, dir, nil, "get", "1").exitStatus())
}

func TestCtrlCStopsAScriptBetweenItsLines(t *testing.T) {
	r, w, err := os.Pipe()
	require.NoError(t, err)
	defer func() { _, _ = r.Close(), w.Close() }()
	term := atTerminal(t, t.TempDir(), r, "shell")
	_, err = w.WriteString("put a moo\nget a\n")
	require.NoError(t, err)
	term.expect("moo")
	term.press("\x03")
	term.expect("varve: interrupted")
	assert.Equal(t, exitError, term.exitStatus())
}
