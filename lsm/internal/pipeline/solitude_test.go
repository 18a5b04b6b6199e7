package pipeline

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAWriterThatComesSeldomIsHeldUpOnlyAFewTimes(t *testing.T) {
	for _, period := range []int{1, 5, 100} {
		var s Solitude
		var seq uint64
		heldUp := 0
		for i := 1; i <= 10_000; i++ {
			alone := s.Alone(seq, 50)
			seq += 50
			if i%period == 0 {
				seq++
				if alone {
					heldUp++
				}
			}
		}
		require.LessOrEqual(t, heldUp, 3, "a small write after every %d large ones", period)
		for range maxStreak + 1 {
			s.Alone(seq, 50)
			seq += 50
		}
		require.True(t, s.Alone(seq, 50), "once the small writes have ended")
	}
}
