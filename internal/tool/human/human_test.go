package human

import (
	"errors"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestSizesParseWithOrWithoutAUnit(t *testing.T) {
	var s Size
	for text, want := range map[string]Size{"0": 0, "100": 100, "7B": 7, "4k": 4096, "4 KiB": 4096, "64MB": 64 << 20, "3GiB": 3 << 30} {
		require.NoError(t, s.Set(text))
		assert.Equal(t, want, s)
	}
	for _, text := range []string{"", "k", "-1", "1.5k", "4kk", "4i", "1TiB", "99999999999G"} {
		assert.Error(t, s.Set(text), text)
	}
}

func TestANumberHasThreeFiguresOrIsWhole(t *testing.T) {
	for x, want := range map[float64]string{0: "0.00", 9.996: "10.0", 1234.5: "1,235", 1e19: "1e+19", math.Inf(1): "+Inf"} {
		assert.Equal(t, want, Number(x))
	}
}

func TestDataIsQuotedUnlessItIsPlainText(t *testing.T) {
	for data, want := range map[string]string{
		"":               "",
		`{"a":"b\"é 🐄"}`: `{"a":"b\"é 🐄"}`,
		`"a"`:            `"\"a\""`,
		"a\tb\n":         `"a\tb\n"`,
		"\x1b[2J\x7f":    `"\x1b[2J\x7f"`,
		"👩\u200d💻":       "👩\u200d💻",
		"a\u200db":       `"a\u200db"`,
		"é\xff":          `"é\xff"`,
		"\u009b\u202e":   `"\u009b\u202e"`,
	} {
		assert.Equal(t, want, string(AppendData(nil, []byte(data))))
	}
}

func TestMessageDropsTheLibrarysNameAndNoPath(t *testing.T) {
	assert.Equal(t, "load: open /srv/varve: denied\nclosed", Message(errors.New("varve: load: varve: open /srv/varve: denied\nvarve: closed")))
}
