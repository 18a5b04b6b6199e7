package wal_test

import (
	"errors"
	"fmt"
	"log"

	"github.com/varve/varve/vfs"
	"github.com/varve/varve/wal"
)

func Example() {
	file, err := vfs.Memory().Create("commits.log")
	if err != nil {
		log.Fatal(err)
	}
	w, err := wal.Create(file, wal.Options{ID: 42})
	if err != nil {
		log.Fatal(err)
	}
	err = errors.Join(
		w.Append(wal.Frame{Seq: 1, Data: []byte("whole")}),
		w.Sync(),
		w.Append(wal.Frame{Seq: 2, Data: []byte("cut off by a crash")}),
	)
	if err != nil {
		log.Fatal(err)
	}

	summary, err := wal.Replay(wal.Log{File: file, Size: w.Size() - 1, ID: 42}, func(f wal.Frame) error {
		fmt.Printf("%d: %s\n", f.Seq, f.Data)
		return nil
	})
	fmt.Println("torn:", summary.Torn, errors.Join(err, w.Close()))
	// Output:
	// 1: whole
	// torn: true <nil>
}
