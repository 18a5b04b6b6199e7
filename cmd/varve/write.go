package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm"
)

func (s *session) putCommand() *cobra.Command {
	var n notation
	var ttl time.Duration
	cmd := &cobra.Command{
		Use:   "put KEY VALUE",
		Short: "Set a key; a VALUE of - is read from standard input",
		Example: `  varve put user/ada Lovelace
  varve put --ttl 10m session/42 token
  varve put photo/1 - < cow.jpg`,
	}
	cmd.Flags().DurationVar(&ttl, "ttl", 0, "expire after this long, such as 90s, 10m or 48h")
	return command(n.addFlag(cmd), 2, func(ctx context.Context, args []string) error {
		if cmd.Flags().Changed("ttl") && ttl <= 0 {
			return fmt.Errorf("--ttl is %v; use a positive time, or leave it out", ttl)
		}
		key, err := n.parse([]byte(args[0]))
		if err != nil {
			return err
		}
		value, err := s.readValue(ctx, &n, args[1])
		if err != nil {
			return err
		}
		db, err := s.open(create)
		if err != nil {
			return err
		}
		var expiry time.Time
		if ttl > 0 {
			expiry = time.Now().Add(ttl)
		}
		// A Ctrl-C may also have killed the program that was piping the value in, and so cut
		// it short.
		if err := ctx.Err(); err != nil {
			return err
		}
		return db.PutExpiring(key, value, expiry)
	})
}

// readValue returns the value that arg spells, or reads it from standard input if arg is
// "-".
func (s *session) readValue(ctx context.Context, n *notation, arg string) ([]byte, error) {
	if arg != "-" {
		return n.parse([]byte(arg))
	}
	in, _, err := s.input(ctx, arg)
	if err != nil {
		return nil, err
	}
	limit := int64(kv.MaxValueBytes)
	if n.hex {
		limit *= 3 // A byte may take two digits and a space.
	}
	text, err := io.ReadAll(io.LimitReader(in, limit+1))
	if err = cmp.Or(err, in.Close()); err != nil {
		return nil, err
	}
	if int64(len(text)) > limit {
		return nil, errors.New("standard input holds more than the 512 MiB that a value may have")
	}
	return n.parse(text)
}

func (s *session) deleteCommand() *cobra.Command {
	var sel selection
	var all bool
	cmd := &cobra.Command{
		Use:   "delete KEY... | --prefix P | --all",
		Short: "Remove keys, all at once",
		Long:  "Remove keys, all at once. If some are missing, the others are removed and the exit status is 1.",
		Example: `  varve delete user/ada user/bob
  varve delete --prefix log/2025/`,
	}
	cmd.Flags().Var(&sel.prefix, "prefix", "remove every key that starts with `P`")
	cmd.Flags().BoolVar(&all, "all", false, "remove every key")
	return command(sel.addFlag(cmd), anyArgs, func(_ context.Context, args []string) error {
		byKey, byPrefix := len(args) > 0, sel.prefix != nil
		if byKey == (byPrefix || all) || byPrefix && all {
			return errors.New("delete takes either keys, or --prefix, or --all")
		}
		r, err := sel.keyRange()
		if err != nil {
			return err
		}
		if byPrefix && len(r.Start) == 0 {
			return errors.New("the prefix is empty; to remove every key, use --all")
		}
		db, err := s.open(change)
		if err != nil {
			return err
		}
		if byKey {
			return deleteKeys(db, &sel.notation, args)
		}
		return db.DeleteRange(r)
	})
}

// deleteKeys deletes the keys in one batch, and then reports those that did not exist.
func deleteKeys(db *lsm.DB, n *notation, args []string) error {
	var b lsm.Batch
	var missing []error
	for _, arg := range args {
		key, err := n.parse([]byte(arg))
		if err != nil {
			return err
		}
		// If the lookup fails, as it does in a damaged table, the key may exist. It gets a
		// tombstone all the same.
		if found, err := db.Has(key); found || err != nil {
			b.Delete(key)
		} else {
			missing = append(missing, errMissing(arg))
		}
	}
	return cmp.Or(db.Write(&b), errors.Join(missing...))
}

func errMissing(key string) error { return fmt.Errorf("%w: %.100q", lsm.ErrNotFound, key) }
