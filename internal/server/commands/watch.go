package commands

import (
	"github.com/varve/varve/kv"
)

// A Watch is the set of keys that a client has given to WATCH. It is lost once one of
// them is written or expires. Its Store's lock guards it.
type Watch struct {
	store   *Store
	keys    []string
	expiry  int64 // when the first of the keys expires
	changed bool
}

// NewWatch returns a watch of no keys, which must be closed.
func (s *Store) NewWatch() *Watch { return &Watch{store: s, expiry: kv.Never} }

// Add watches more keys.
func (w *Watch) Add(keys [][]byte) error {
	s := w.store
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.newCall(s.db, nil)
	defer c.release()
	for _, key := range keys {
		watches := s.watched[string(key)]
		if _, there := watches[w]; there {
			continue
		}
		if watches == nil {
			watches = map[*Watch]struct{}{}
			s.watched[string(key)] = watches
		}
		watches[w] = struct{}{}
		w.keys = append(w.keys, string(key))
		at, _ := c.expiry(key)
		w.expiry = min(w.expiry, at)
	}
	// If a key's expiry could not be read, the watch cannot vouch for it.
	w.changed = w.changed || c.err != nil
	return c.err
}

// Lost reports whether a key has been written, or has expired by now.
func (w *Watch) Lost(now int64) bool {
	w.store.mu.Lock()
	defer w.store.mu.Unlock()
	return w.lost(now)
}

func (w *Watch) lost(now int64) bool { return w.changed || now >= w.expiry }

// Close ends the watch, which may be nil. It counts as lost from then on.
func (w *Watch) Close() {
	if w == nil {
		return
	}
	s := w.store
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, key := range w.keys {
		delete(s.watched[key], w)
		if len(s.watched[key]) == 0 {
			delete(s.watched, key)
		}
	}
	w.keys = nil
	w.changed = true
}
