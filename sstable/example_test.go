package sstable_test

import (
	"bytes"
	"fmt"
	"log"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/sstable"
)

func Example() {
	var file bytes.Buffer
	w := sstable.NewWriter(&file, sstable.WriterOptions{ID: 42})
	for _, e := range []kv.Entry{ // by key, and then newest first
		{Key: []byte("clay"), Value: []byte("dark"), Seq: 3, Kind: kv.Put},
		{Key: []byte("clay"), Value: []byte("grey"), Seq: 1, Kind: kv.Put},
		{Key: []byte("silt"), Value: []byte("pale"), Seq: 2, Kind: kv.Put},
	} {
		if err := w.Add(&e); err != nil {
			log.Fatal(err)
		}
	}
	if _, err := w.Finish(); err != nil {
		log.Fatal(err)
	}

	r, err := sstable.Open(sstable.Table{File: bytes.NewReader(file.Bytes()), Size: w.Size(), ID: 42})
	if err != nil {
		log.Fatal(err)
	}
	var c sstable.Cursor
	c.Reset(r, 2) // as it was after the second write
	for e := c.SeekGE(nil); e != nil; e = c.Next() {
		fmt.Printf("%s = %s\n", e.Key, e.Value)
	}
	if err := c.Err(); err != nil {
		log.Fatal(err)
	}
	// Output:
	// clay = grey
	// silt = pale
}
