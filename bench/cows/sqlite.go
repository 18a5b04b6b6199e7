package main

import (
	"cmp"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	_ "github.com/mattn/go-sqlite3"
)

type sqliteHerd struct {
	db                                     *sql.DB
	inserts, updates, deletes, gets, finds *sql.Stmt
}

// openSQLite uses synchronous=NORMAL for unsynced commits. Like SyncNever, that loses
// nothing to a kill, and only the last commits to a power cut.
//
// SQLite is tuned as its users would tune it for heavy writes: the file is mapped, and
// checkpoints are ten times rarer than by default. The mapping serves as its cache. A
// large page cache of its own halves the speed of commits, and does nothing for reads.
func openSQLite(dir string, synced bool) (herd, error) {
	db, err := sql.Open("sqlite3", filepath.Join(dir, "cows.db")+"?_mutex=no")
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(1)
	mode := "NORMAL"
	if synced {
		mode = "FULL"
	}
	_, err = db.Exec(fmt.Sprintf(`
		PRAGMA page_size = 4096; PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = %s;
		PRAGMA mmap_size = 17179869184; PRAGMA wal_autocheckpoint = 10000;
		CREATE TABLE IF NOT EXISTS cows (id INTEGER PRIMARY KEY, breed TEXT, age INTEGER, name TEXT, dna BLOB);
		CREATE INDEX IF NOT EXISTS breed_age ON cows (breed, age)`, mode))
	var mapped int64
	err = cmp.Or(err, db.QueryRow("PRAGMA mmap_size").Scan(&mapped))
	if err == nil && mapped < 16<<30 {
		fmt.Fprintln(os.Stderr, `cows: SQLite maps only 2 GiB; to be fair to it, build with CGO_CFLAGS="-O2 -DSQLITE_MAX_MMAP_SIZE=17179869184"`)
	}
	prepare := func(query string) (stmt *sql.Stmt) {
		if err == nil {
			stmt, err = db.Prepare(query)
		}
		return stmt
	}
	s := sqliteHerd{
		db:      db,
		inserts: prepare("INSERT INTO cows (breed, age, name, dna, id) VALUES (?, ?, ?, ?, ?)"),
		updates: prepare("UPDATE cows SET breed = ?, age = ?, name = ?, dna = ? WHERE id = ?"),
		deletes: prepare("DELETE FROM cows WHERE id = ?"),
		gets:    prepare("SELECT * FROM cows WHERE id = ?"),
		finds:   prepare("SELECT * FROM cows WHERE breed = ? AND age >= ? ORDER BY age, id LIMIT ?+0"), // With a bare ?, SQLite would recompile it for each call.
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return s, nil
}

// changedOne checks that a statement succeeded and changed exactly one row.
func changedOne(result sql.Result, err error) error {
	if err != nil {
		return err
	}
	n, err := result.RowsAffected()
	if err == nil && n != 1 {
		err = fmt.Errorf("%d rows changed", n)
	}
	return err
}

func (s sqliteHerd) insert(c cow) error {
	return changedOne(s.inserts.Exec(c.Breed, c.Age, c.Name, c.DNA, c.ID))
}

func (s sqliteHerd) update(c cow) error {
	return changedOne(s.updates.Exec(c.Breed, c.Age, c.Name, c.DNA, c.ID))
}

func (s sqliteHerd) remove(id int64) error { return changedOne(s.deletes.Exec(id)) }

func (s sqliteHerd) get(id int64) (c cow, err error) {
	err = s.gets.QueryRow(id).Scan(&c.ID, &c.Breed, &c.Age, &c.Name, &c.DNA)
	return c, err
}

func (s sqliteHerd) find(breed string, age, limit int, fn func(cow) error) error {
	rows, err := s.finds.Query(breed, age, limit)
	if err != nil {
		return err
	}
	for err == nil && rows.Next() {
		var c cow
		if err = rows.Scan(&c.ID, &c.Breed, &c.Age, &c.Name, &c.DNA); err == nil {
			err = fn(c)
		}
	}
	return cmp.Or(err, rows.Err(), rows.Close())
}

func (sqliteHerd) settle() error  { return nil }
func (s sqliteHerd) close() error { return s.db.Close() }
