//go:build !purego

package frame

import "golang.org/x/sys/cpu"

var hasFastS2 = cpu.X86.HasAVX2

// decodeUsualTags advances d over as many elements as it can, which may be none.
//
// It moves s2StepBytes for an element of any length up to that, and the next element
// overwrites the excess. So it stops when it comes that near to the end of d.dst, or to the
// capacity of d.src. If the last element is cut short, d.read may end up beyond the length
// of d.src.
func decodeUsualTags(d *s2Decoder) { decodeWithTags(d, &s2Tags) }

//go:noescape
func decodeWithTags(d *s2Decoder, tags *[256]s2Tag)

const s2StepBytes = SpareBytes

// An s2Tag is what a tag byte says. With it the assembly treats short literals and copies
// alike, and so has no branch on the kind, which the processor could not predict.
//
// The offset is offsetBase plus the bits of offsetMask in the two bytes after the tag. An
// element needs other treatment exactly when that is less than its length.
type s2Tag struct {
	length, offsetBase, offsetMask uint16
	_                              uint16 // An index can be scaled by 8, but not by 6.
}

var s2Tags = func() (tags [256]s2Tag) {
	for tag := range tags {
		code := uint16(tag >> 2)
		switch kind := tag & 3; {
		case kind == s2Literal && code < 60:
			tags[tag] = s2Tag{length: code + 1, offsetBase: s2StepBytes}
		case kind == s2Copy1:
			tags[tag] = s2Tag{length: code&7 + 4, offsetBase: code >> 3 << 8, offsetMask: 0xff}
		case kind == s2Copy2:
			tags[tag] = s2Tag{length: code + 1, offsetMask: 0xffff}
		default:
			tags[tag] = s2Tag{length: 1} // A long literal or an s2Copy4 is never usual.
		}
	}
	return tags
}()
