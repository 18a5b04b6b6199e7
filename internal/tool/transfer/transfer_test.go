package transfer

import (
	"bytes"
	"context"
	"encoding/csv"
	"encoding/json"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"
	"time"
	"unicode"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/lsm"
)

func newStore(t *testing.T) *lsm.DB {
	db, err := lsm.Open("", &lsm.Options{InMemory: true, MemoryBudget: 4 << 20})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, db.Close()) })
	return db
}

func contents(t *testing.T, db *lsm.DB) map[string]string {
	all := map[string]string{}
	it := db.Iter(lsm.Range{})
	for key, value := range it.All() {
		all[string(key)] = string(value)
	}
	require.NoError(t, it.Close())
	return all
}

func load(t *testing.T, db *lsm.DB, file io.Reader, opts Options) (Report, error) {
	s, err := Open(file, opts)
	if err != nil {
		return Report{}, err
	}
	return s.Load(t.Context(), db)
}

func imported(t *testing.T, file string, opts Options) (map[string]string, string) {
	t.Helper()
	db := newStore(t)
	report, err := load(t, db, strings.NewReader(file), opts)
	require.NoError(t, err, "%q", file)
	return contents(t, db), strings.Join(report.Notes, "\n")
}

func TestExportReadsBackWithoutLoss(t *testing.T) {
	from, to := newStore(t), newStore(t)
	data := []string{"", " ", "plain", `"\`, "\x00", "\xff\xfe", "é🐄\ufffd", "\x1b[2J\x7f\u009b\u202e\U000e0001", "a\r\nb\t", strings.Repeat("\x01", 5000)}
	times := []time.Time{{}, time.Now().Add(time.Hour), time.UnixMilli(math.MaxInt64)}
	for i, key := range data {
		require.NoError(t, from.PutExpiring([]byte(key), []byte(data[(i+3)%len(data)]), times[i%len(times)]))
	}
	var file bytes.Buffer
	require.NoError(t, Export(t.Context(), &file, from.Iter(lsm.Range{}), 0))
	assert.Less(t, file.Len(), 16000)
	for line := range strings.Lines(file.String()) {
		assert.True(t, json.Valid([]byte(line)), line)
		assert.NotContains(t, strings.Map(func(r rune) rune { return map[bool]rune{true: ' '}[unicode.IsGraphic(r)] }, line[:len(line)-1]), "\x00")
	}

	report, err := load(t, to, &file, Options{})
	require.NoError(t, err)
	assert.Empty(t, report.Notes)
	assert.Equal(t, contents(t, from), contents(t, to))
	for _, key := range data {
		want, err1 := from.Expiry([]byte(key))
		got, err2 := to.Expiry([]byte(key))
		require.NoError(t, errors.Join(err1, err2))
		assert.Equal(t, want, got)
	}
}

func TestExportThatStoppedEarlyIsNotImported(t *testing.T) {
	db := newStore(t)
	require.NoError(t, errors.Join(db.Put([]byte("a"), nil), db.Put([]byte("b"), nil)))
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	var file bytes.Buffer
	require.ErrorIs(t, Export(ctx, &file, db.Iter(lsm.Range{}), 0), context.Canceled)
	_, err := load(t, newStore(t), &file, Options{})
	assert.ErrorContains(t, err, "line 2: the export stopped here")
}

func TestTablesAsPeopleSaveThemGiveTheCleanResult(t *testing.T) {
	const clean = "id,name,price\n007,\"Zoë, \"\"Z\"\"\",1.10\n8,\"two\nlines\",\n"
	want := map[string]string{
		"007": `{"id":"007","name":"Zoë, \"Z\"","price":"1.10"}`,
		"8":   `{"id":"8","name":"two\nlines","price":""}`,
	}
	with := func(delimiter string) string { return strings.NewReplacer(", ", ", ", ",", delimiter).Replace(clean) }
	for _, c := range []struct{ file, note string }{
		{clean, ""},
		{"\ufeff" + clean, ""},
		{strings.TrimSpace(clean), ""},
		{strings.ReplaceAll(clean, "\n", "\r\n") + "\x1a", ""},
		{strings.ReplaceAll(clean, "\n", "\r"), ""},
		{strings.ReplaceAll(clean, "ë", "\xeb"), "Windows-1252"},
		{with(";"), ""},
		{with("\t"), ""},
		{with("|"), ""},
		{"sep=:\n" + with(":"), ""},
		{"\n,,\n" + strings.Replace(clean, "\n8", "\n\n , ,\n8", 1) + ",,\n\n", ""},
		{"Herd \"2026, by id\n\n" + clean, "line 3 for the header"},
		{"ID,,\nPrinted,today,\n" + clean, "line 3 for the header"},
		{"Herd, by id\n" + with(";"), "line 2 for the header"},
		{strings.Replace(clean, "id,name", "\u00a0ID ,\tname ", 1), ""},
		{strings.Replace(clean, "price\n", "price,,\n", 1), ""},
		{strings.Replace(clean, "1.10", "1.10,,", 1), ""},
		{strings.Replace(clean, `,"Zoë, ""Z""",`, `, "Zoë, ""Z""" ,`, 1), ""},
		{strings.Replace(clean, "\n8", "\n\ufeffid,name,price\n8", 1), "1 repeat of the header"},
		{strings.Replace(clean, "\n8", "\n\ufeff\"ID\",\"Name\",\"price\"\n8", 1), "1 repeat of the header"},
		{",id,name,price\n,007,\"Zoë, \"\"Z\"\"\",1.10\n,8,\"two\nlines\",\n", ""},
		{strings.Replace(clean, "\n007", "\n8,old,0\n007", 1), "1 duplicate key"},
	} {
		got, notes := imported(t, c.file, Options{Key: "id"})
		assert.Equal(t, want, got, "%q", c.file)
		assert.Contains(t, notes, c.note)
		assert.Equal(t, c.note == "", notes == "", notes)
	}
}

func TestOddCellsAreKeptAsTyped(t *testing.T) {
	for file, want := range map[string]map[string]string{
		"id,size\na,5\" nail\n":           {"a": `{"id":"a","size":"5\" nail"}`},
		"id\tsaid\na\t\"Moo\" she said\n": {"a": `{"id":"a","said":"\"Moo\" she said"}`},
		",id\n0, a\n":                     {" a": `{"column 1":"0","id":" a"}`},
		"id\nid\nb c\n":                   {"id": `{"id":"id"}`, "b c": `{"id":"b c"}`},
		"id,ID\n1,2\n":                    {"1": `{"id":"1","ID":"2"}`},
		"id,kind\n1,id\n":                 {"1": `{"id":"1","kind":"id"}`},
		"id,kind\n":                       {},
	} {
		got, _ := imported(t, file, Options{Key: "id"})
		assert.Equal(t, want, got)
	}
}

func TestJSONIsKeptAsTyped(t *testing.T) {
	const a, b = `{"n":1.10,"id":12345678901234567890,"x":[{"id":1e400},"}\"<"]}`, `{"id":"caf\u00e9"}`
	var pretty bytes.Buffer
	require.NoError(t, json.Indent(&pretty, []byte("["+a+","+b+"]"), "", "\t"))
	for _, file := range []string{
		a + "\n" + b, "\ufeff\r\n" + a + "\r\n\r\n\ufeff" + b + "\r\n", pretty.String(), "[" + a + "," + b + ",]",
		a + strings.Replace(b, "id", " ID", 1),
	} {
		got, _ := imported(t, file, Options{Key: "id"})
		assert.Equal(t, map[string]string{"12345678901234567890": a, "café": b}, got)
	}
}

func TestBadFileNamesTheLineAndLoadsNothing(t *testing.T) {
	const good = `{"id":1}` + "\n"
	db := newStore(t)
	for _, c := range []struct{ key, file, want string }{
		{"id", "id,a\n1,\"x\ny\"\n2\n", "line 4: the row has 1 cell, but the header on line 1 has 2"},
		{"id", "id,a\r1,x\r2,x,y\r", "line 3: the row has 3 cells"},
		{"id", "id,a\n1,x\n ,y\n", `line 3: the key "id" is empty`},
		{"id", "id\ta\n1\t\"Big\n2\tBo\n3\tnail 5\"\n", "line 2: this could be one row"},
		{"id", "id\ta\n1\t\"\n2\t\"\n", "line 2: this could be one row"},
		{"id", "id,name,age\n1,a,3\nid,age,name\n2,4,b\n", "line 3: this is the header of line 1 in another order"},
		{"id", " \n", "line 1: the file is empty"},
		{"id", `{"cows":[{"id":1}]}`, "must be at the top"},
		{"id", `{"id":1,"a":NaN}`, "line 1: this is not JSON"},
		{"id", "id,a\n1,\"x\n2,y\n", "line 2: a quote is never closed"},
		{"id", "id,a\n1,\"x\n2,\"y\"\n", "line 2: text follows a quoted cell"},
		{"id", "id,a\n1,x\x00\n", "line 2: a zero byte"},
		{"id", "id,a\n1,é\n2,\xe9\n", "line 3: byte 0xe9"},
		{"id", "id,a,a\n", `line 1: two columns are named "a"`},
		{"id", "ID,Id\n", `line 1: 2 columns could be "id"`},
		{"id", "id,a;id\n", "--delimiter"},
		{"id", "Sorted by,ID\nid,name\n1,x\n", "line 2: this line and line 1 both name"},
		{"id", "1,2\n3,id\n", "line 1: this looks like a row"},
		{"id", "Title\nno;name\n1;x\n", `line 2: no column is named "id"; the columns are "no", "name"`},
		{"id", "id\n" + strings.Repeat("k", 70000), "line 2: too large: a key"},
		{"id", "id\n" + strings.Repeat(",", 70000), "line 2: the row has over"},
		{"", "id,a\n", `--key; the columns are "id", "a"`},
		{"", good, `name the field of the keys with --key; the fields are "id"`},
		{"", `{"key":"a","value":"b","expires":1}`, `line 1: this is not a line of an export, which has only "key", "value" and perhaps "expires_ms"`},
		{"", `{"key":"a"}`, "not a line of an export"},
		{"", `{"key":"a","value":"b","value":"c"}`, "not a line of an export"},
		{"", `{"key":"a","value":1}`, `"value" is not a string`},
		{"", `{"key_base64":"?","value":""}`, "is not base64"},
		{"", `{"key":"a","value":"","expires_ms":"soon"}`, "not a whole number"},
		{"id", good + `{"id":2,"a":"x` + "\n" + good, "line 2: this is not JSON: invalid character"},
		{"id", good + `{"id":2` + "\n" + good, "in the object that starts on line 2"},
		{"id", good + `{"id":2`, "line 2: this is not JSON: unexpected end"},
		{"id", "[\n" + good, "line 3: the array is never closed"},
		{"id", "[\n" + good + good + "]", "line 3: found '{' where a comma"},
		{"id", "[1]", "must be a JSON object"},
		{"id", good + `{}`, `line 2: no field is named "id"; the fields are none`},
		{"id", good + `{"id":null}`, `line 2: the key "id" is empty`},
		{"id", good + `{"id":[1]}`, "neither a string nor a number"},
		{"id", good + `{"id":1,"id":2}`, `2 fields could be "id"`},
		{"id", good + `{"id":"\ud800"}`, "half of a surrogate pair"},
	} {
		_, err := load(t, db, strings.NewReader(c.file), Options{Key: c.key})
		assert.ErrorContains(t, err, c.want, "%.60q", c.file)
	}
	failing := io.MultiReader(strings.NewReader(strings.Repeat(good, 300_000)), iotest.ErrReader(io.ErrNoProgress))
	_, err := load(t, db, failing, Options{Key: "id"})
	assert.ErrorIs(t, err, io.ErrNoProgress)
	assert.Empty(t, contents(t, db))
}

func TestOptionsSettleAnAmbiguousFile(t *testing.T) {
	got, _ := imported(t, "1,2\n3,id\nx,y\n", Options{Key: "id", HeaderLine: 2})
	assert.Equal(t, map[string]string{"y": `{"3":"x","id":"y"}`}, got)
	got, _ = imported(t, "id,a;id\n1;2\n", Options{Key: "id", Delimiter: ';'})
	assert.Equal(t, map[string]string{"2": `{"id,a":"1","id":"2"}`}, got)
}

func TestCellsAgreeWithTheStandardWriter(t *testing.T) {
	seeds.Each(t, 8, func(t *testing.T, rng *rand.Rand) {
		rows := [][]string{{"a", "id", "b"}}
		cell := func() (s string) {
			for range rng.IntN(5) {
				s += seeds.Pick(rng, "x", " ", `"`, ",", ";", "\t", "\n", "é", `\`)
			}
			return s
		}
		for i := range 200 {
			rows = append(rows, []string{cell(), strconv.Itoa(i), cell()})
		}
		var file strings.Builder
		w := csv.NewWriter(&file)
		w.Comma, w.UseCRLF = seeds.Pick(rng, ',', ';', '\t'), rng.IntN(2) == 0
		require.NoError(t, w.WriteAll(rows))
		got, _ := imported(t, file.String(), Options{Key: "id", Format: "csv"})
		require.Len(t, got, len(rows)-1)
		for _, row := range rows[1:] {
			var object map[string]string
			require.NoError(t, json.Unmarshal([]byte(got[row[1]]), &object))
			require.Equal(t, map[string]string{"a": row[0], "id": row[1], "b": row[2]}, object)
		}
	})
}

func FuzzRows(f *testing.F) {
	f.Add("Title\nid;a\n1;\"x\"\n", "id")
	f.Add(`[{"id":1,"a":[{}]}]`, "id")
	f.Add(`{"key":"a","value_base64":"AA=="}`, "")
	f.Fuzz(func(t *testing.T, file, key string) {
		s, err := Open(strings.NewReader(file), Options{Key: key})
		if err != nil {
			return
		}
		for r, err := s.first, s.firstErr; err == nil; err = s.rows.read(&r) {
			require.True(t, key == "" || json.Valid(r.value), "%q", r.value)
		}
	})
}
