package glob

import (
	"bytes"
	"math/rand/v2"
	"path"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
)

func TestMatchAgreesWithPackagePath(t *testing.T) {
	seeds.Each(t, 4, func(t *testing.T, rng *rand.Rand) {
		text := func(least int, parts ...string) (s string) {
			for range least + rng.IntN(6) {
				s += seeds.Pick(rng, parts...)
			}
			return s
		}
		for range 20_000 {
			pattern, key := text(0, "a", "b", "*", "*", "?", "[ab]", "[^a]", "[a-c]", `\*`), text(1, "a", "b", "c", "*")
			want, err := path.Match(pattern, key)
			require.NoError(t, err)
			p := Compile([]byte(pattern))
			require.Equal(t, want, p.Match([]byte(key)), "%s against %s", key, pattern)
			require.True(t, !want || bytes.HasPrefix([]byte(key), p.Prefix()))
		}
	})
}

func TestPrefixIsAllTheLeadingLetters(t *testing.T) {
	for pattern, want := range map[string]string{"user:*:name": "user:", `a\*b?c`: "a*b", "*a": "", "ab[c]d": "ab", `a\`: `a\`} {
		assert.Equal(t, want, string(Compile([]byte(pattern)).Prefix()))
	}
}

// A matcher that backtracks at every star would not finish this.
func TestManyStarsAreCheap(t *testing.T) {
	assert.False(t, Compile([]byte(strings.Repeat("a*", 500)+"b")).Match(bytes.Repeat([]byte("a"), 5000)))
}
