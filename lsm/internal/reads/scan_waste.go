package reads

import "github.com/varve/varve/lsm/internal/compactor"

// So much of each move, and of each scan, is not counted as waste. That leaves ordinary
// deletes, and the head of a queue, to ordinary compaction.
const (
	freeStepsPerMove = 4
	freeStepsPerScan = 64
)

// noteWaste counts the steps that one move has spent on dead entries between two keys.
func (s *scan) noteWaste(a, b []byte, steps int) {
	if steps <= freeStepsPerMove {
		return
	}
	s.waste.Add(a, b, int64(steps-freeStepsPerMove))
	if s.waste.Steps > 32*compactor.MinWastedSteps {
		s.reportWaste() // The iterator may stay open for long.
	}
}

// reportWaste hands what the scan has wasted to the compactor, which removes the dead
// entries once scans have spent enough on them.
func (s *scan) reportWaste() {
	if s.waste.Steps > freeStepsPerScan {
		s.store.compactor.AddWaste(&s.waste, s.version)
	}
	s.waste.Steps, s.waste.NewestSeq = 0, 0
}
