package main

import (
	"bytes"
	"encoding/hex"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/varve/varve/internal/tool/human"
	"github.com/varve/varve/lsm"
)

// A notation is how a command's keys and values are written.
type notation struct{ hex bool }

func (n *notation) addFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&n.hex, "hex", false, "keys and values, given and shown, are in hexadecimal")
	return cmd
}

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

func (n *notation) append(dst, data []byte) []byte {
	if n.hex {
		return hex.AppendEncode(dst, data)
	}
	return human.AppendData(dst, data)
}

// A selection is the flags that choose a range of keys.
type selection struct {
	notation
	prefix, from, to optional
}

// An optional is a flag that tells an empty value from none.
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

func (s *selection) keys() (r lsm.Range, err error) {
	var prefix, from, to []byte
	for _, flag := range []struct {
		text optional
		data *[]byte
	}{{s.prefix, &prefix}, {s.from, &from}, {s.to, &to}} {
		if *flag.data, err = s.parse(flag.text); err != nil {
			return r, err
		}
	}
	if s.to != nil && bytes.Compare(from, to) > 0 {
		return r, fmt.Errorf("--from %q is after --to %q; --from is the lower key, with --reverse too", s.from, s.to)
	}
	if r = lsm.Prefix(prefix); bytes.Compare(from, r.Start) > 0 {
		r.Start = from
	}
	if s.to != nil && (r.End == nil || bytes.Compare(to, r.End) < 0) {
		r.End = to
	}
	return r, nil
}
