package catalog

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// A Catalog owns the directory of an open store: its manifest, its file numbers and the
// removal of its files. It is safe for any number of goroutines.
//
// Invariants:
//   - The current version is durable, and so are the files that it names.
//   - A file is removed only if no manifest that could be found after a crash names it.
//     A write of the manifest that fails at or after the rename may leave either the
//     old one or the new. The manifest is then in doubt, and nothing is removed until a
//     later write succeeds.
//
// Apply calls install with mu held, so mu comes before any lock that install takes.
type Catalog struct {
	Dir
	// Orphans are the files, found at Load, that the manifest does not name.
	Orphans []string
	// Beside names another engine whose files Load found beside a store that has
	// never been written, or is "".
	Beside string

	format    wire.Format   // of the manifests that it writes
	next      atomic.Uint64 // the next file number
	version   atomic.Pointer[manifest.Version]
	oldFormat atomic.Bool // the manifest on disk may be of an older release

	mu       sync.Mutex // held while the manifest is written
	inDoubt  bool       // the manifest on disk may not be the current version
	unneeded []string   // to remove once there is no doubt
}

// New returns a catalog that takes v for the state of d.
func New(d Dir, v *manifest.Version) *Catalog {
	c := &Catalog{Dir: d, format: wire.ManifestFormat}
	c.next.Store(max(v.NextNumber, 1))
	c.version.Store(v)
	return c
}

// Access is what the caller of Load may do.
type Access int

// The kinds of access, each with more rights than the last.
const (
	ReadOnly Access = iota
	ReadWrite
	Create
)

// Load reads the manifest, and checks that the files that it names are there.
// If the directory has no store, it starts one or fails with fs.ErrNotExist.
func Load(d Dir, access Access) (*Catalog, error) {
	all, err := d.List()
	if err != nil {
		return nil, err
	}
	v := new(manifest.Version)
	hasManifest := slices.Contains(all, ManifestName)
	oldFormat := false
	if hasManifest {
		if v, oldFormat, err = d.readManifest(); err != nil {
			return nil, err
		}
	}
	names, err := d.Own(all, v)
	if err != nil {
		return nil, err
	}
	hasStore := slices.ContainsFunc(names, ofStore)
	switch {
	case !hasStore && access != Create:
		err = d.errNoStore(all)
	case !hasStore:
		err = d.startStore(v)
	case !hasManifest:
		// A store writes its manifest before any other file, so no crash explains this.
		err = d.Missing(ManifestName)
	case len(v.Logs) == 0 && access != ReadOnly:
		// Whoever wrote a manifest with no log may have died before it was durable.
		err = d.FS.SyncDir(d.Path)
	}
	if err != nil {
		return nil, err
	}
	if err := d.CheckCurrent(v, names); err != nil {
		return nil, err
	}

	c := New(d, v)
	c.oldFormat.Store(oldFormat)
	c.next.Store(max(c.next.Load(), NumberAfter(all)))
	if c.Orphans, err = d.findOrphans(v, names); err != nil {
		return nil, err
	}
	if v.FlushedSeq == 0 {
		c.Beside = d.OtherEngine(all)
	}
	return c, nil
}

// startStore makes the directory durable, and writes its first manifest.
func (d Dir) startStore(v *manifest.Version) error {
	if err := d.syncParents(); err != nil {
		return err
	}
	_, err := d.writeManifest(v, wire.ManifestFormat)
	return err
}

// findOrphans returns the numbered files among names that v does not list. It fails if
// v lists a file that is not among them.
func (d Dir) findOrphans(v *manifest.Version, names []string) ([]string, error) {
	orphans := map[string]bool{}
	for _, name := range names {
		if _, _, ok := Parse(name); ok {
			orphans[name] = true
		}
	}
	for _, name := range Names(v) {
		if !orphans[name] {
			return nil, d.Missing(name)
		}
		delete(orphans, name)
	}
	return slices.Sorted(maps.Keys(orphans)), nil
}

// NumberAfter returns a number above that of every numbered file among names.
func NumberAfter(names []string) (next uint64) {
	for _, name := range names {
		if _, number, ok := Parse(name); ok {
			next = max(next, number+1)
		}
	}
	return next
}

// BranchNumber returns the first file number for a line of files that branches off
// from a store whose next number is given: a checkpoint, or the store itself after
// its counter was lost.
//
// A name must stand for one content in a store and all its checkpoints, or copying
// only the new names of a backup would give a broken store. A branch cannot reserve
// numbers, since the store may be read-only or on a full disk. So it starts at a
// random number, at first between 2^35 and 2^36, which the store will never count
// up to and another branch is very unlikely to come near. The step is a share of the
// numbers that are left, so that checkpoints of checkpoints never run out of them.
func BranchNumber(next uint64) uint64 {
	const limit = 1 << numberBits
	const stepsInLimit = 4096
	step := (limit - min(next, limit)) / stepsInLimit
	return next + step + rand.Uint64N(step+1)
}

// List returns the names in d, unless it is an unfinished checkpoint.
func (d Dir) List() ([]string, error) {
	names, err := d.FS.List(d.Path)
	if err == nil && slices.Contains(names, incompleteName) {
		// The empty verb wraps the damage without its advice to run Repair.
		err = fmt.Errorf("varve: %s is a checkpoint that was never finished; delete it and make another%.0w", d.Path,
			&kv.CorruptError{File: d.Join(incompleteName), Reason: "the checkpoint was never finished"})
	}
	return names, err
}

// CheckCurrent fails if the files show v to be from an old copy of the manifest. A log
// is listed in the manifest before any commit is written to it. So no crash leaves a log
// that has more than its header and is newer than all of v's.
func (d Dir) CheckCurrent(v *manifest.Version, names []string) error {
	newest := v.NextNumber
	if len(v.Logs) > 0 {
		newest = v.Logs[len(v.Logs)-1].Number + 1
	}
	for _, name := range names {
		if kind, number, ok := Parse(name); ok && kind == Log && number >= newest {
			f, size, err := d.Open(name)
			if err != nil {
				return err
			}
			_ = f.Close() // Only its size was needed.
			if size > wire.HeaderBytes {
				return &kv.CorruptError{File: d.Join(ManifestName), Reason: "it is older than " + name}
			}
		}
	}
	return nil
}

// ofStore reports whether a file of this name shows that its directory holds a store.
func ofStore(name string) bool {
	_, _, numbered := Parse(name)
	return numbered || name == ManifestName || name == incompleteName
}

// Names returns the names of v's files.
func Names(v *manifest.Version) (names []string) {
	for _, log := range v.Logs {
		names = append(names, Log.Name(log.Number))
	}
	return append(names, FinishedNames(v)...)
}

// FinishedNames returns the names of those of v's files that never change.
func FinishedNames(v *manifest.Version) (names []string) {
	for _, f := range v.ValueFiles() {
		names = append(names, Values.Name(f.Number))
	}
	for _, f := range v.Receipts() {
		names = append(names, IngestRecord.Name(f.Number))
	}
	for _, t := range v.Tables {
		names = append(names, Table.Name(t.Number))
	}
	return names
}

// Version returns the latest version known to be durable.
func (c *Catalog) Version() *manifest.Version { return c.version.Load() }

// NewFile returns the number and the id for a new file.
func (c *Catalog) NewFile() manifest.File {
	return manifest.File{Number: c.next.Add(1) - 1, ID: wire.NewID()}
}

// Apply makes an edit durable, and then calls install, before any later edit.
// If it fails, the caller discards the files that the edit would have added.
func (c *Catalog) Apply(e manifest.Edit, install func(*manifest.Version)) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	v, err := c.Version().Apply(e)
	if err != nil {
		return fmt.Errorf("varve: refusing to write a manifest: %w", err)
	}
	v.NextNumber = max(v.NextNumber, c.next.Load())
	if err := c.write(v); err != nil {
		return err
	}
	c.version.Store(v)
	install(v)
	return nil
}

// Replace makes v, which nothing else is using yet, the durable version.
func (c *Catalog) Replace(v *manifest.Version) error {
	v.NextNumber = max(v.NextNumber, c.next.Load())
	c.version.Store(v)
	return c.Apply(manifest.Edit{}, func(*manifest.Version) {})
}

// Verify reads the manifest again, and checks that it lists the files of the current
// version.
func (c *Catalog) Verify() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	v, err := c.ReadManifest()
	if err == nil && !c.inDoubt && !slices.Equal(Names(v), Names(c.Version())) {
		err = &kv.CorruptError{File: c.Join(ManifestName), Reason: "another file has taken its place"}
	}
	return err
}

// write replaces the manifest, and keeps inDoubt up to date. The caller holds c.mu.
func (c *Catalog) write(v *manifest.Version) error {
	// A user's FS may panic, even after the rename, and the caller may recover.
	wasInDoubt := c.inDoubt
	c.inDoubt = true
	inDoubt, err := c.writeManifest(v, c.format)
	c.inDoubt = inDoubt || (wasInDoubt && err != nil)
	if err == nil {
		c.oldFormat.Store(false)
	}
	return err
}

// Discard removes closed files that the current version does not name. Those
// that cannot go yet are tried again by each later call.
func (c *Catalog) Discard(names ...string) {
	var failed []string
	for _, name := range c.takeRemovable(names) {
		if c.Remove(name) != nil {
			failed = append(failed, name)
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unneeded = append(c.unneeded, failed...)
}

// takeRemovable adds names to the unneeded files, and takes them all, unless a
// manifest that names some of them might still be found after a crash.
func (c *Catalog) takeRemovable(names []string) []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unneeded = append(c.unneeded, names...)
	if c.inDoubt && c.write(c.Version()) != nil {
		return nil
	}
	removable := c.unneeded
	c.unneeded = nil
	return removable
}
