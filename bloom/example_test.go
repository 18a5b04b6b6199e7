package bloom_test

import (
	"fmt"

	"github.com/varve/varve/bloom"
)

func Example() {
	filter := bloom.Append(nil, []bloom.Hash{bloom.Sum([]byte("clay")), bloom.Sum([]byte("silt"))})

	for _, key := range []string{"clay", "sand"} {
		h := bloom.Sum([]byte(key))
		line := h.Line(len(filter) / bloom.LineBytes)
		fmt.Println(key, h.MayBeIn(filter[line*bloom.LineBytes:]))
	}
	// Output:
	// clay true
	// sand false
}
