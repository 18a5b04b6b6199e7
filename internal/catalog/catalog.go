package catalog

import (
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/manifest"
)

// A Catalog is the directory of an open store. It is safe for any number of
// goroutines.
type Catalog struct {
	Dir
	// Orphans are the files, found at Load, that the manifest does not name.
	Orphans []string

	next    atomic.Uint64
	version atomic.Pointer[manifest.Version]

	mu       sync.Mutex // held while the manifest is written
	inDoubt  bool
	unneeded []string // to remove once there is no doubt
}

// Load reads the manifest, and checks that the files that it names are there.
// If the directory has no store, it starts one or, unless create, fails with
// fs.ErrNotExist. It changes nothing else.
func Load(d Dir, create bool) (*Catalog, error) {
	names, err := d.FS.List(d.Path)
	if err != nil {
		return nil, err
	}
	c := &Catalog{Dir: d}
	numbered := map[string]bool{}
	next := uint64(1)
	for _, name := range names {
		if _, number, ok := Parse(name); ok {
			numbered[name], next = true, max(next, number+1)
		}
	}
	v := new(manifest.Version)
	switch {
	case slices.ContainsFunc(names, ofStore):
		v, err = d.ReadManifest()
	case !create:
		err = errNoStore
	default:
		// The manifest comes before any other file, so its absence is damage.
		if err = d.SyncParents(); err == nil {
			_, err = d.WriteManifest(v)
		}
	}
	if err != nil {
		return nil, err
	}
	for _, name := range Names(v) {
		if !numbered[name] {
			return nil, d.Missing(name)
		}
		delete(numbered, name)
	}
	c.Orphans = slices.DeleteFunc(names, func(name string) bool { return !numbered[name] })
	c.next.Store(max(next, v.NextNumber))
	c.version.Store(v)
	return c, nil
}

var errNoStore = fmt.Errorf("no store there: %w", fs.ErrNotExist)

func ofStore(name string) bool {
	_, _, numbered := Parse(name)
	return numbered || name == ManifestName
}

// CheckExists fails with fs.ErrNotExist unless d has a store, whole or not.
func (d Dir) CheckExists() error {
	names, err := d.FS.List(d.Path)
	if err == nil && !slices.ContainsFunc(names, ofStore) {
		err = errNoStore
	}
	return err
}

// Names returns the names of v's files.
func Names(v *manifest.Version) (names []string) {
	for _, log := range v.Logs {
		names = append(names, Log.Name(log.Number))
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

func (c *Catalog) write(v *manifest.Version) error {
	inDoubt, err := c.WriteManifest(v)
	c.inDoubt = inDoubt || c.inDoubt && err != nil
	return err
}

// Discard removes closed files that the current version does not name. Those
// that cannot go yet are tried again by each later call.
func (c *Catalog) Discard(names ...string) {
	c.mu.Lock()
	names, c.unneeded = slices.Concat(c.unneeded, names), nil
	safe := !c.inDoubt || c.write(c.Version()) == nil
	c.mu.Unlock()
	names = slices.DeleteFunc(names, func(name string) bool { return safe && c.Remove(name) == nil })
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unneeded = append(c.unneeded, names...)
}
