package simfs

import (
	"errors"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// outcomes returns what the file /f may hold after a power cut: "absent" if none.
func outcomes(f *FS) map[string]bool {
	seen := map[string]bool{}
	for seed := range uint64(500) {
		data, ok := f.PowerCut(rand.New(rand.NewPCG(seed, 0))).Files()["/f"]
		if !ok {
			data = []byte("absent")
		}
		seen[string(data)] = true
	}
	return seen
}

func TestAPowerCutKeepsWhatWasSyncedAndAnyPartOfTheRest(t *testing.T) {
	sectors := func(s string) string { return strings.Repeat(s[:1], sectorBytes) + strings.Repeat(s[1:], sectorBytes) }
	f := New()
	file, err := f.Create("/f")
	require.NoError(t, err)
	_, err = file.WriteAt([]byte(sectors("aa")), 0)
	require.NoError(t, errors.Join(err, file.Sync()))
	require.Equal(t, map[string]bool{"absent": true, sectors("aa"): true}, outcomes(f), "its name is not synced")

	require.NoError(t, f.SyncDir("/"))
	mapping, err := file.Map(0, 2*sectorBytes, true)
	require.NoError(t, err)
	_, err = mapping.WriteAt([]byte(sectors("bb")), 0)
	require.NoError(t, err)
	anyPart := map[string]bool{sectors("aa"): true, sectors("ab"): true, sectors("ba"): true, sectors("bb"): true}
	require.Equal(t, anyPart, outcomes(f))
	require.Equal(t, anyPart, outcomes(f.Kill()), "a kill syncs nothing")

	f.SetHooks(Hooks{Fail: func(Op) error { return syscall.EIO }})
	require.Error(t, file.Sync())
	f.SetHooks(Hooks{})
	require.NoError(t, file.Sync())
	require.Equal(t, sectors("bb"), string(f.Files()["/f"]))
	require.Equal(t, map[string]bool{sectors("aa"): true}, outcomes(f), "a failed sync drops its pages")
}
