package cluster

import (
	"errors"
	"fmt"

	"github.com/varve/varve/internal/server/commands"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/lsm"
)

const entryVersion = 1

// An entry is what the leader proposes: a time and a batch of requests. An entry with no
// requests is a tick, which only moves the clock.
type entry struct {
	time int64 // the leader's, in Unix milliseconds
	// watchTerm, unless it is zero, is the term in which the leader found the watch of
	// the first request intact. If the entry is of any other term, that request is
	// aborted.
	watchTerm uint64
	requests  []*commands.Request
}

// encodeEntry returns the version, the time and the watch term as varints, followed by
// the requests, which are already encoded.
func encodeEntry(time int64, watchTerm uint64, requests [][]byte) []byte {
	const maxHeaderBytes = 32
	size := maxHeaderBytes
	for _, r := range requests {
		size += len(r)
	}
	data := wire.AppendUvarints(make([]byte, 0, size), entryVersion, uint64(time), watchTerm)
	for _, r := range requests {
		data = append(data, r...)
	}
	return data
}

func decodeEntry(data []byte) (e entry, err error) {
	d := wire.Decoder{Rest: data}
	version := d.Uvarint()
	if version > entryVersion {
		return e, fmt.Errorf("%w (the leader runs a later version)", lsm.ErrNewerFormat)
	}
	e.time = int64(d.Uvarint())
	e.watchTerm = d.Uvarint()
	for len(d.Rest) > 0 && err == nil {
		var r *commands.Request
		r, err = commands.DecodeRequest(&d)
		e.requests = append(e.requests, r)
	}
	if d.Failed || version == 0 || e.watchTerm != 0 && len(e.requests) == 0 {
		err = errors.New("an entry of the log is malformed")
	}
	return e, err
}
