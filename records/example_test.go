package records_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/varve/varve/lsm"
	"github.com/varve/varve/records"
)

type Cow struct {
	ID    int64
	Breed string
	Age   int
	Name  string
	DNA   []byte
}

var byBreedAge = records.NewIndex2("breed-age", func(c Cow) (string, int) { return c.Breed, c.Age })

var herd = records.Schema[Cow, int64]{
	Name:    "cows",
	ID:      func(c Cow) int64 { return c.ID },
	Indexes: []records.Index[Cow]{byBreedAge},
}

func Example() {
	db, err := lsm.Open("", &lsm.Options{InMemory: true})
	check(err)
	defer func() { check(db.Close()) }()

	cows, err := records.Open(context.Background(), db, herd)
	check(err)
	check(cows.Insert(Cow{ID: 1, Breed: "Jersey", Age: 7, Name: "Daisy"}))
	check(cows.Insert(Cow{ID: 2, Breed: "Angus", Age: 5, Name: "Bess"}))
	check(cows.Insert(Cow{ID: 3, Breed: "Jersey", Age: 4, Name: "Clover"}))

	bess, err := cows.Get(2)
	check(err)
	fmt.Println(bess.Name)

	for cow, err := range cows.Find(byBreedAge.Is("Jersey").AtLeast(3)) {
		check(err)
		fmt.Println(cow.Name, cow.Age)
	}
	// Output:
	// Bess
	// Clover 4
	// Daisy 7
}

func ExampleCollection_Page() {
	db, cows := openHerd()
	defer func() { check(db.Close()) }()
	for id := range int64(5) {
		check(cows.Insert(Cow{ID: id, Breed: "Angus", Age: int(id)}))
	}

	oldestFirst := byBreedAge.Is("Angus").Descending().Limit(2)
	var cursor records.Cursor
	for {
		page, next, err := cows.Page(oldestFirst.After(cursor))
		check(err)
		fmt.Println(len(page), "from age", page[0].Age)
		if cursor = next; cursor == "" {
			break
		}
	}
	// Output:
	// 2 from age 4
	// 2 from age 2
	// 1 from age 0
}

func ExampleCollection_In() {
	db, cows := openHerd()
	defer func() { check(db.Close()) }()
	soldHerd := herd
	soldHerd.Name = "sold"
	sold, err := records.Open(context.Background(), db, soldHerd)
	check(err)
	check(cows.Insert(Cow{ID: 1, Name: "Daisy"}))

	check(db.Update(func(txn *lsm.Txn) error {
		cow, err := cows.In(txn).Get(1)
		if err != nil {
			return err
		}
		return errors.Join(cows.In(txn).Delete(1), sold.In(txn).Insert(cow))
	}))

	_, err = cows.Get(1)
	fmt.Println(err)
	// Output: varve: record not found (id 1 in "cows")
}

func openHerd() (*lsm.DB, *records.Collection[Cow, int64]) {
	db, err := lsm.Open("", &lsm.Options{InMemory: true})
	check(err)
	cows, err := records.Open(context.Background(), db, herd)
	check(err)
	return db, cows
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
