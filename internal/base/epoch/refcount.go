package epoch

import "sync/atomic"

// A RefCount is a reference count that hot paths can also borrow without
// writing to a shared cache line. Unlike a reader inside a Gate, a borrower
// keeps only this one object alive, so it may wait for the disk.
//
// A borrower writes the count's id into a hazard slot. When the last reference
// is dropped, the count is retired: new borrowers are refused, and each slot
// that still has the id is turned into a counted loan. Whoever ends the last of
// those frees the object. Nobody ever waits.
//
// A borrower writes its slot and then reads retired, and retire writes retired
// and then reads the slots, so at least one of the two sees the other.
type RefCount struct {
	id      uint64
	retired atomic.Bool
	free    func()
	_       [64]byte // Keeps changes of refs off the line that borrowers read.

	refs  atomic.Int64
	loans atomic.Int64 // those that were outstanding at retirement, and have not ended
}

// countedLoan marks a slot whose loan is counted in RefCount.loans. Ids are even.
const countedLoan = 1

// lastID is the id of the newest RefCount. Slots hold ids, which are never reused, so a
// slot cannot be mistaken for a loan of another object.
var lastID atomic.Uint64

// hazardSlots has a cache line of slots for each stripe. A free slot is zero.
var hazardSlots [Stripes]struct {
	slots [8]atomic.Uint64
	_     [64]byte
}

// Init gives c one reference. Once all references and loans have ended, free is
// called, on the goroutine that ended the last.
func (c *RefCount) Init(free func()) {
	c.id = lastID.Add(2)
	c.free = free
	c.refs.Store(1)
}

// TryRef adds a reference, unless the last one has already been dropped.
func (c *RefCount) TryRef() bool {
	for {
		n := c.refs.Load()
		if n == 0 {
			return false
		}
		if c.refs.CompareAndSwap(n, n+1) {
			return true
		}
	}
}

// Ref adds a reference. The caller must know that there is another.
func (c *RefCount) Ref() { c.refs.Add(1) }

// Unref drops a reference.
func (c *RefCount) Unref() {
	if c.refs.Add(-1) == 0 {
		c.retire()
	}
}

// retire refuses new borrowers, counts the loans that are outstanding, and frees the
// object if there are none.
func (c *RefCount) retire() {
	// The search counts as a loan itself, so that no borrower frees the object before
	// all the slots have been seen.
	c.loans.Store(1)
	c.retired.Store(true)
	for stripe := range hazardSlots {
		slots := &hazardSlots[stripe].slots
		for i := range slots {
			if slots[i].Load() != c.id {
				continue
			}
			// The loan is counted before it is marked, since the borrower may end it as
			// soon as the mark is there. If the swap fails, it has ended already.
			c.loans.Add(1)
			if !slots[i].CompareAndSwap(c.id, c.id|countedLoan) {
				c.loans.Add(-1)
			}
		}
	}
	c.endCountedLoan()
}

func (c *RefCount) endCountedLoan() {
	if c.loans.Add(-1) == 0 {
		c.free()
	}
}

// A Loan keeps the object of a RefCount alive until Return.
type Loan struct {
	count *RefCount
	slot  *atomic.Uint64 // nil if no slot was free, and the loan is a plain reference
}

// Borrow is a cheaper TryRef for a short use. If all the slots of the goroutine's
// stripe are taken, it falls back on a plain reference.
func (c *RefCount) Borrow() (_ Loan, ok bool) {
	slots := &hazardSlots[Stripe()].slots
	for i := range slots {
		if slots[i].Load() != 0 || !slots[i].CompareAndSwap(0, c.id) {
			continue
		}
		loan := Loan{c, &slots[i]}
		if c.retired.Load() {
			loan.Return()
			return Loan{}, false
		}
		return loan, true
	}
	return Loan{count: c}, c.TryRef()
}

// Return ends the loan.
func (l *Loan) Return() {
	if l.slot == nil {
		l.count.Unref()
	} else if l.slot.Swap(0)&countedLoan != 0 {
		l.count.endCountedLoan()
	}
}

// MoveTo turns l into a loan of part, and lets go of the rest. The object that
// l has borrowed must hold a reference to part until it is freed.
func (l *Loan) MoveTo(part *RefCount) {
	// The loan takes hold of part before it lets go of the whole, which keeps part
	// alive until then. So part cannot have been retired, and needs no check.
	whole := l.count
	l.count = part
	if l.slot == nil {
		part.Ref()
		whole.Unref()
	} else if l.slot.Swap(part.id)&countedLoan != 0 {
		whole.endCountedLoan()
	}
}
