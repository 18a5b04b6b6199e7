package compaction_test

import (
	"fmt"
	"log"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/memtable"
)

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
	var input memtable.Cursor
	input.Reset(table, kv.AllVersions)

	m := compaction.Merge{Inputs: []kv.Cursor{&input}, Snapshots: []uint64{1}}
	err = m.Run(func(e *kv.Entry, _ bool) error {
		fmt.Printf("%s at %d is %s\n", e.Key, e.Seq, e.Value)
		return nil
	})
	fmt.Println(err)
	// Output:
	// pear at 3 is brown
	// pear at 1 is green
	// <nil>
}
