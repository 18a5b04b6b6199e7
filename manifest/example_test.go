package manifest_test

import (
	"bytes"
	"fmt"
	"log"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// A flush replaces a log with a table, in one step.
func Example() {
	v := &manifest.Version{NextNumber: 2, Logs: []manifest.File{{Number: 1, ID: 11}}}
	v, err := v.Apply(manifest.Edit{
		FlushedSeq: 2,
		Remove:     []uint64{1},
		Tables: []*manifest.Table{{
			File: manifest.File{Number: 2, ID: 22, Size: 300},
			Properties: kv.Properties{
				Smallest: []byte("clay"), Largest: []byte("silt"), MinSeq: 1, MaxSeq: 2, Entries: 2, Keys: 2,
			},
		}},
	})
	if err != nil {
		log.Fatal(err)
	}

	data := v.Encode()
	if v, err = manifest.Read(bytes.NewReader(data), int64(len(data)), "varve.MANIFEST"); err != nil {
		log.Fatal(err)
	}
	for level, t := range v.Tables {
		fmt.Printf("table %d, in level %d, holds %s to %s\n", t.Number, level, t.Smallest, t.Largest)
	}
	// Output: table 2, in level 0, holds clay to silt
}
