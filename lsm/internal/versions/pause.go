package versions

// A PausePoint is a place where a test can stop a goroutine and change the store under
// it. The points lie on both sides of loading the view, so that one of them falls
// between that and the caller's other step, whichever comes first.
type PausePoint uint8

// The pause points.
const (
	BeforeViewLoad PausePoint = iota
	AfterViewLoad
)

// pauseAt does nothing outside tests.
func (s *Set) pauseAt(point PausePoint) {
	if s.options.Pause != nil {
		s.options.Pause(point)
	}
}
