package memtable_test

import (
	"fmt"
	"log"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/memtable"
)

func Example() {
	table, err := memtable.New(memtable.Options{Bytes: 1 << 20})
	if err != nil {
		log.Fatal(err)
	}
	defer table.Free()

	for i, pair := range [][2]string{{"pear", "green"}, {"apple", "red"}, {"pear", "yellow"}} {
		e := kv.Entry{Key: []byte(pair[0]), Value: []byte(pair[1]), Seq: uint64(i + 1), Kind: kv.Put}
		if table.Fits(memtable.Load{Entries: 1, Bytes: int64(len(e.Key) + len(e.Value))}) {
			table.Add(&e)
		}
	}

	var c memtable.Cursor
	for _, seq := range []uint64{2, 3} {
		c.Reset(table, seq)
		for e := c.SeekGE(nil); e != nil; e = c.Next() {
			fmt.Printf("at %d, %s is %s\n", seq, e.Key, e.Value)
		}
	}
	// Output:
	// at 2, apple is red
	// at 2, pear is green
	// at 3, apple is red
	// at 3, pear is yellow
}
