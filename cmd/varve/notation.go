package main

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/varve/varve/internal/tool/human"
	"github.com/varve/varve/lsm"
)

// A notation says how a command's keys and values are written: as text or in
// hexadecimal.
type notation struct{ hex bool }

func (n *notation) addFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&n.hex, "hex", false, "keys and values, given and shown, are in hexadecimal")
	return cmd
}

// parse returns the bytes that text spells. Hexadecimal may have spaces and a leading
// 0x.
func (n *notation) parse(text []byte) ([]byte, error) {
	if !n.hex {
		return text, nil
	}
	data, err := hex.AppendDecode([]byte{}, bytes.TrimPrefix(bytes.Join(bytes.Fields(text), nil), []byte("0x")))
	if err != nil {
		return nil, fmt.Errorf("--hex wants pairs of the digits 0-9 and a-f, not %.40q", text)
	}
	return data, nil
}

// append appends data in a form that is safe to print.
func (n *notation) append(dst, data []byte) []byte {
	if n.hex {
		return hex.AppendEncode(dst, data)
	}
	return human.AppendData(dst, data)
}

// A selection holds the flags that choose a range of keys.
type selection struct {
	notation
	prefix, from, to optional
}

// An optional is the value of a string flag. It is nil if the flag was not given, which
// distinguishes that from an empty value.
type optional []byte

func (o *optional) Set(text string) error {
	*o = append([]byte{}, text...)
	return nil
}

func (o *optional) String() string { return string(*o) }
func (*optional) Type() string     { return "string" }

func (s *selection) addFlags(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Var(&s.prefix, "prefix", "only the keys that start with `P`")
	cmd.Flags().Var(&s.from, "from", "only the keys from `A` on")
	cmd.Flags().Var(&s.to, "to", "only the keys before `B`")
	return cmd
}

// keyRange returns the intersection of the ranges that the flags select.
func (s *selection) keyRange() (r lsm.Range, err error) {
	prefix, prefixErr := s.parse(s.prefix)
	from, fromErr := s.parse(s.from)
	to, toErr := s.parse(s.to)
	if err := cmp.Or(prefixErr, fromErr, toErr); err != nil {
		return r, err
	}
	if s.to != nil && bytes.Compare(from, to) > 0 {
		return r, fmt.Errorf("--from %q is after --to %q; --from is the lower key, with --reverse too", s.from, s.to)
	}
	r = lsm.Prefix(prefix)
	if bytes.Compare(from, r.Start) > 0 {
		r.Start = from
	}
	if s.to != nil && (r.End == nil || bytes.Compare(to, r.End) < 0) {
		r.End = to
	}
	return r, nil
}
