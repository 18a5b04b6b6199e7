package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/spf13/cobra"

	"github.com/varve/varve/internal/server"
	"github.com/varve/varve/lsm"
)

func (s *session) getCommand() *cobra.Command {
	var n notation
	cmd := &cobra.Command{
		Use:   "get KEY",
		Short: "Print a key's value; into a pipe or a file, the exact bytes",
		Example: `  varve get user/ada
  varve get photo/1 > cow.jpg`,
	}
	return command(n.addFlag(cmd), 1, func(_ context.Context, args []string) error {
		key, err := n.parse([]byte(args[0]))
		if err != nil {
			return err
		}
		db, err := s.open(read)
		if err != nil {
			return err
		}
		value, err := db.Get(slices.Concat(s.prefix, key))
		if errors.Is(err, lsm.ErrNotFound) {
			return errMissing(args[0])
		} else if err != nil {
			return err
		}
		if n.hex || s.inShell || isTerminal(s.stdout) {
			value = append(n.append(nil, value), '\n')
		}
		_, err = s.stdout.Write(value)
		return err
	})
}

type scanOptions struct {
	selection
	reverse, keysOnly bool
	limit             int64
}

func (s *session) scanCommand() *cobra.Command {
	var o scanOptions
	cmd := &cobra.Command{
		Use:   "scan",
		Short: "Print keys in order, each with a tab and its value",
		Long: `Print keys in order, each with a tab and its value.

A key or a value that is not plain text is put in double quotes, with Go's escapes.`,
		Example: `  varve scan --prefix user/
  varve scan --from 2026-01 --to 2026-04 --reverse --limit 10 --keys`,
	}
	cmd.Flags().BoolVar(&o.reverse, "reverse", false, "start from the last key")
	cmd.Flags().BoolVar(&o.keysOnly, "keys", false, "leave out the values")
	cmd.Flags().Int64Var(&o.limit, "limit", 0, "stop after `N` keys")
	return command(o.addFlag(o.addFlags(cmd)), 0, func(ctx context.Context, _ []string) error {
		if !cmd.Flags().Changed("limit") {
			o.limit = math.MaxInt64
		} else if o.limit < 0 {
			return fmt.Errorf("--limit is %d; leave it out for no limit", o.limit)
		}
		r, err := o.keyRange()
		if err != nil {
			return err
		}
		db, err := s.open(read)
		if err != nil {
			return err
		}
		out := bufio.NewWriterSize(s.stdout, 64<<10)
		it := db.Iter(server.Within(s.prefix, r))
		return cmp.Or(o.print(ctx, out, it, len(s.prefix)), it.Close(), out.Flush())
	})
}

// print writes a line for each key of the iterator, without the key's first strip bytes.
// The caller gets any error of the iterator from Close.
func (o *scanOptions) print(ctx context.Context, out *bufio.Writer, it *lsm.Iterator, strip int) (err error) {
	next := it.Next
	if o.reverse {
		next = it.Prev
	}
	for n := int64(0); err == nil && n < o.limit && next(); n++ {
		line := o.append(out.AvailableBuffer(), it.Key()[strip:])
		if !o.keysOnly {
			line = o.append(append(line, '\t'), it.Value())
			// Reading a value can fail, and its key must not then be printed with an empty
			// one.
			if it.Err() != nil {
				break
			}
		}
		_, err = out.Write(append(line, '\n'))
		err = cmp.Or(err, ctx.Err())
	}
	return err
}
