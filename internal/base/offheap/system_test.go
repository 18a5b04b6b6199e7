package offheap

import (
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTheMachinesMemoryIsKnown(t *testing.T) {
	if !slices.Contains([]string{"linux", "darwin", "windows"}, runtime.GOOS) {
		t.Skip("this platform is not asked")
	}
	physical := ReadSystem().PhysicalBytes
	require.Greater(t, physical, int64(64<<20))
	require.Less(t, physical, int64(Unlimited))
}
