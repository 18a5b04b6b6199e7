package kv_test

import (
	"errors"
	"fmt"

	"github.com/varve/varve/kv"
)

// Any error that reports damage can be asked where the damage is.
func Example() {
	err := fmt.Errorf("loading a user: %w", &kv.CorruptError{File: "varve-000214.sst", Offset: 81920, Reason: "checksum mismatch"})

	fmt.Println(errors.Is(err, kv.ErrCorrupt))
	if damage, ok := errors.AsType[*kv.CorruptError](err); ok {
		fmt.Println(damage.File, damage.Offset)
	}
	// Output:
	// true
	// varve-000214.sst 81920
}
