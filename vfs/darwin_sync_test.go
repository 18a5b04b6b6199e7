package vfs_test

import (
	"go/build"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func darwinSource(t *testing.T, path string) (source string) {
	darwin := build.Default
	darwin.GOOS, darwin.GOARCH = "darwin", "arm64"
	pkg, err := darwin.Import(path, ".", 0)
	require.NoError(t, err)
	for _, name := range pkg.GoFiles {
		text, err := os.ReadFile(filepath.Join(pkg.Dir, name))
		require.NoError(t, err)
		source += string(text)
	}
	return source
}

// CI has no Mac, so this reads what one would compile.
func TestOnMacOSASyncIsThatOfPackageOSWhichReachesTheDrive(t *testing.T) {
	if build.Default.GOROOT == "" {
		t.Skip("needs the source of the standard library")
	}
	if _, err := exec.LookPath("go"); err != nil {
		t.Skip("needs the go command")
	}
	ours := darwinSource(t, ".")
	require.Contains(t, ours, "type diskFile struct{ *os.File }")
	require.NotContains(t, ours, "diskFile) Sync(")
	require.Contains(t, darwinSource(t, "internal/poll"), "syscall.F_FULLFSYNC")
}
