package values

import (
	"context"
	"errors"

	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// Verify reads every byte of f. It gives report the start of each damaged region,
// and stops only for an error of another kind.
func (f *File) Verify(ctx context.Context, report func(error)) error {
	_, err := format.ReadHeader(f.Source, f.ID)
	if err := wire.ReportDamage(err, report); err != nil {
		return err
	}
	if err := wire.ReportDamage(f.checkFooter(), report); err != nil {
		return err
	}
	return f.verifyFrames(ctx, report)
}

func (f *File) checkFooter() error {
	footer, err := format.ReadFooter(f.Source, f.Size, f.ID)
	if err == nil && decodeFileHeader(footer).size != f.Size {
		return f.Corrupt(f.Size, "the file has the wrong length")
	}
	return err
}

// verifyFrames checks all that lies between the header and the footer. In a damaged
// region it tries every offset, until it comes to an intact frame.
func (f *File) verifyFrames(ctx context.Context, report func(error)) error {
	w := wire.Window{Source: f.Source, Size: f.Size - wire.FooterBytes}
	inDamage := false
	for offset := int64(wire.HeaderBytes); offset < w.Size && w.Err == nil && ctx.Err() == nil; {
		stored, err := frameAt(&w, offset)
		if err == nil {
			err = f.Check(stored, offset)
		}
		if err == nil {
			inDamage = false
			offset += int64(len(stored))
			continue
		}
		if !inDamage {
			if err := wire.ReportDamage(err, report); err != nil {
				return err
			}
		}
		inDamage = true
		offset++
	}
	if errors.Is(w.Err, kv.ErrCorrupt) {
		return nil // The file is cut short, which the check of the footer has reported.
	}
	return errors.Join(w.Err, ctx.Err())
}

// frameAt returns the frame at offset. It checks the length, but not the checksum.
func frameAt(w *wire.Window, offset int64) ([]byte, error) {
	if header := w.From(offset, frame.HeaderBytes); len(header) >= frame.HeaderBytes && w.Err == nil {
		if n, _, _ := frame.Header(header); n <= min(w.Size-offset, maxFrameBytes) {
			stored := w.From(offset, int(n))[:n]
			return stored, w.Err
		}
	}
	if w.Err != nil {
		return nil, w.Err
	}
	return nil, w.Corrupt(offset, wrongLength)
}
