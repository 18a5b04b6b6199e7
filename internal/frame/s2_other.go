//go:build !amd64 || purego

package frame

const hasFastS2 = false

func decodeUsualTags(*s2Decoder) { panic("varve: this platform has no assembly for S2") }
