package lsm_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/varve/varve/lsm"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// exampleStore returns a store that holds the keys, with empty values.
func exampleStore(keys ...string) *lsm.DB {
	db, err := lsm.Open("", &lsm.Options{InMemory: true})
	check(err)
	for _, key := range keys {
		check(db.Put([]byte(key), nil))
	}
	return db
}

func printKeys(r lsm.Reader) {
	it := r.Iter(lsm.Range{})
	for it.Next() {
		fmt.Printf("%s\n", it.Key())
	}
	check(it.Close())
}

func Example() {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	db, err := lsm.Open(dir, nil)
	check(err)

	check(db.Put([]byte("user/ada"), []byte("Lovelace")))
	value, err := db.Get([]byte("user/ada"))
	fmt.Println(string(value), err)
	_, err = db.Get([]byte("user/bob"))
	fmt.Println(errors.Is(err, lsm.ErrNotFound))

	check(errors.Join(db.Close(), os.RemoveAll(dir)))
	// Output:
	// Lovelace <nil>
	// true
}

func ExampleDB_Iter() {
	db := exampleStore("log/1", "log/2", "log/3", "user/ada")
	it := db.Iter(lsm.Range{Start: lsm.After([]byte("log/1")), End: lsm.Prefix([]byte("log/")).End})
	for key := range it.Backward() {
		fmt.Printf("%s\n", key)
	}
	check(errors.Join(it.Close(), db.Close()))
	// Output:
	// log/3
	// log/2
}

func ExampleDB_Write() {
	db := exampleStore("draft")
	before := db.Snapshot()
	var b lsm.Batch
	b.Delete([]byte("draft"))
	b.Put([]byte("final"), nil)
	check(db.Write(&b))
	printKeys(before)
	printKeys(db)
	check(errors.Join(before.Close(), db.Close()))
	// Output:
	// draft
	// final
}

func ExampleDB_Update() {
	db := exampleStore()
	for range 3 {
		check(db.Update(func(txn *lsm.Txn) error {
			value, err := txn.Get([]byte("visits"))
			if err != nil && !errors.Is(err, lsm.ErrNotFound) {
				return err
			}
			n, _ := strconv.Atoi(string(value))
			return txn.Put([]byte("visits"), []byte(strconv.Itoa(n+1)))
		}))
	}
	value, err := db.Get([]byte("visits"))
	fmt.Println(string(value), errors.Join(err, db.Close()))
	// Output: 3 <nil>
}

func ExampleDB_PutExpiring() {
	db := exampleStore()
	check(db.PutExpiring([]byte("current"), nil, time.Now().Add(time.Hour)))
	check(db.PutExpiring([]byte("lapsed"), nil, time.Now()))
	printKeys(db)
	check(db.Close())
	// Output: current
}

func ExampleDB_DeleteRange() {
	db := exampleStore("log/1", "log/2", "user/ada")
	check(db.DeleteRange(lsm.Prefix([]byte("log/"))))
	printKeys(db)
	check(db.Close())
	// Output: user/ada
}

// A large value needs no option, and is read only when it is asked for.
func ExampleIterator_Value() {
	db := exampleStore()
	check(db.Put([]byte("photo"), make([]byte, 5<<20)))
	check(db.Compact(context.Background(), lsm.Range{}))
	it := db.Iter(lsm.Range{})
	for it.Next() {
		fmt.Println(string(it.Key()), len(it.Value()), db.Stats().ValueFiles)
	}
	check(errors.Join(it.Close(), db.Close()))
	// Output: photo 5242880 1
}

func ExampleDB_NewLoader() {
	db := exampleStore()
	loader := db.NewLoader()
	for _, key := range []string{"pear", "apple", "pear"} {
		check(loader.Put([]byte(key), nil))
	}
	report, err := loader.Commit(context.Background())
	fmt.Printf("%+v %v\n", report, err)
	printKeys(db)
	check(db.Close())
	// Output:
	// {Keys:2 Duplicates:1} <nil>
	// apple
	// pear
}

func ExampleDB_Estimate() {
	db := exampleStore("log/1", "log/2", "user/ada")
	estimate, err := db.Estimate(lsm.Prefix([]byte("log/")))
	fmt.Printf("%+v %v\n", estimate, errors.Join(err, db.Close()))
	// Output: {Keys:2 Bytes:10} <nil>
}

func ExampleDB_Checkpoint() {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	db := exampleStore("kept")
	check(db.Checkpoint(context.Background(), filepath.Join(dir, "backup")))

	backup, err := lsm.Open(filepath.Join(dir, "backup"), &lsm.Options{ReadOnly: true})
	check(err)
	check(backup.Verify(context.Background()))
	printKeys(backup)
	check(errors.Join(backup.Close(), db.Close(), os.RemoveAll(dir)))
	// Output: kept
}

// A queue: keys in order at the tail, and First and Delete at the head.
func ExampleIterator_First() {
	db := exampleStore("job/001", "job/002")
	for more := true; more; {
		it := db.Iter(lsm.Prefix([]byte("job/")))
		if more = it.First(); more {
			fmt.Printf("%s\n", it.Key())
			check(db.Delete(it.Key()))
		}
		check(it.Close())
	}
	check(db.Close())
	// Output:
	// job/001
	// job/002
}

func ExampleDB_View() {
	db := exampleStore("old")
	check(db.View(func(r lsm.Reader) error {
		check(db.Put([]byte("new"), nil))
		printKeys(r)
		fmt.Println(db.Stats().Snapshots, "snapshot is open")
		return nil
	}))
	check(db.Close())
	// Output:
	// old
	// 1 snapshot is open
}

// Space comes back by itself within seconds. Compact gives it back at once.
func ExampleDB_Compact() {
	db := exampleStore("gone")
	check(db.Delete([]byte("gone")))
	check(db.Compact(context.Background(), lsm.Range{}))
	fmt.Println(db.Stats().DiskBytes < 1000, db.Close())
	// Output: true <nil>
}

func ExampleRepair() {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	db, err := lsm.Open(dir, nil)
	check(errors.Join(err, db.Put([]byte("kept"), nil), db.Close(), os.Remove(filepath.Join(dir, "varve.MANIFEST"))))

	if _, err := lsm.Open(dir, nil); errors.Is(err, lsm.ErrCorrupt) {
		report, err := lsm.Repair(context.Background(), dir, nil)
		fmt.Println(report, err)
	}
	db, err = lsm.Open(dir, nil)
	printKeys(db)
	check(errors.Join(err, db.Close(), os.RemoveAll(dir)))
	// Output:
	// rebuilt the manifest from the files that were there <nil>
	// kept
}
