package lsm_test

import (
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

func TestAVerifyThatIsStuckInALogHoldsUpNoWriter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := simfs.New()
		db := openTiny(t, sim, lsm.SyncNever)
		fill(t, db, 0, 10, 100)
		release := make(chan struct{})
		sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if op.Kind == "read" && strings.HasSuffix(op.Path, ".wal") {
				<-release
			}
		}})
		verified := make(chan error, 1)
		go func() { verified <- db.Verify(t.Context()) }()
		synctest.Wait()

		fill(t, db, 10, 1000, 100)
		flush(t, db)
		require.Empty(t, verified)
		close(release)
		require.NoError(t, <-verified)
		synctest.Wait()
		require.Len(t, filesEndingIn(sim, ".wal"), 1, "the logs that Verify held are gone")
		require.Empty(t, sim.Misuse())
	})
}
