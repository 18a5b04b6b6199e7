package compaction_test

import (
	"fmt"
	"log"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/memtable"
)

// A printer is a compaction.Sink.
type printer struct{}

func (printer) Add(e *kv.Entry, _ bool) error {
	_, err := fmt.Printf("%s at %d is %s\n", e.Key, e.Seq, e.Value)
	return err
}

func (printer) AddFragment(f kv.Fragment) error {
	_, err := fmt.Printf("%s to %s is deleted at %v\n", f.Start, f.End, f.Seqs)
	return err
}

// Of three versions of a key, a merge keeps the newest and the one that a
// snapshot reads.
func Example() {
	table, err := memtable.New(memtable.Options{Reserve: memtable.Load{Entries: 3, Bytes: 100}})
	if err != nil {
		log.Fatal(err)
	}
	defer table.Free()
	for i, colour := range []string{"green", "yellow", "brown"} {
		table.Add(&kv.Entry{Key: []byte("pear"), Value: []byte(colour), Seq: uint64(i + 1), Kind: kv.Put})
	}

	m := compaction.Merge{Snapshots: []uint64{1}}
	m.AddMemtable(table, kv.AllVersions)
	fmt.Println(m.Run(printer{}))
	// Output:
	// pear at 3 is brown
	// pear at 1 is green
	// <nil>
}
