package lsm

// A pausePoint is a place where a test can stop a goroutine and change the store
// under it. Readers, checkpoints and compactions each take a view and something
// else, in an order that matters only if the store changes between the two
// steps. The points lie on both sides of loading the view, so that one of them
// falls between the steps whichever comes first.
type pausePoint uint8

const (
	beforeViewLoad pausePoint = iota
	afterViewLoad
)

// pauseAt does nothing outside tests.
func (c *config) pauseAt(point pausePoint) {
	if c.pause != nil {
		c.pause(point)
	}
}
